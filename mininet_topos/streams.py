"""The program behind `stations`: sends and counts many steady UDP streams inside one host.

Each line of its input is a JSON list of orders, and gets a line with a list of their answers. It
stops when its input closes, or after the seconds that its argument gives. Times are those of the
machine's monotonic clock, which all hosts share.
"""

import heapq
import json
import os
import resource
import select
import socket
import struct
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

#: Ethernet, IPv4 and UDP headers, which meters count too.
HEADER_BYTES = 42
#: A datagram begins with its stream's number, its own number and the time at which it was sent.
_START = struct.Struct("!QId")
SMALLEST_FRAME_BYTES = HEADER_BYTES + _START.size
_SO_TIMESTAMPNS, _SO_RCVBUFFORCE = 35, 33
_BUFFER_BYTES = 1 << 22
#: How many datagrams are sent, or read from one socket, before other work has a turn.
_BATCH = 64
#: How long after its stream's end a late frame is still sent.
_OVER_S = 0.02
#: Bounds the memory that a stray datagram's number can take.
_MOST_GAP = 1 << 24

#: An address and a port.
Place = tuple[str, int]


@dataclass
class _Outgoing:
    here: Place
    there: Place
    dscp: int
    frame_bytes: int
    frames: int
    start: float
    until: float
    #: A frame that is later than this is left out, since the meter would drop such a burst.
    slack_s: float
    #: Counts the frames that were left out too, which `sent` does not.
    next_frame: int = 0
    sent: int = 0

    def time_of(self, frame: int) -> float:
        return self.start + (self.until - self.start) * frame / self.frames


@dataclass
class _Incoming:
    places: list[Place]
    seen: bytearray = field(default_factory=bytearray)
    frames: int = 0
    total_delay_s: float = 0
    max_delay_s: float = 0

    def count(self, number: int, delay_s: float) -> None:
        """Count a datagram, unless it is a copy."""
        byte, bit = number >> 3, 1 << (number & 7)
        if byte - len(self.seen) > _MOST_GAP:
            return
        self.seen.extend(bytes(max(0, byte + 1 - len(self.seen))))
        if not self.seen[byte] & bit:
            self.seen[byte] |= bit
            self.frames += 1
            self.total_delay_s += delay_s
            self.max_delay_s = max(self.max_delay_s, delay_s)


class _Station:
    """The streams of one host. Each public method other than `run` is an order."""

    def __init__(self) -> None:
        self._poll = select.epoll()
        self._sockets: dict[Place, socket.socket] = {}
        self._by_descriptor: dict[int, socket.socket] = {}
        self._users = Counter[Place]()
        self._outgoing: dict[int, _Outgoing] = {}
        self._incoming: dict[int, _Incoming] = {}
        #: The time of each stream's next frame.
        self._due: list[tuple[float, int]] = []
        self._earlier_overflows = _overflows()

    def listen(self, stream: int, address: str, port: int) -> None:
        """Count a stream at the host's address or a group's."""
        self._open((address, port))
        self._incoming.setdefault(stream, _Incoming([])).places.append((address, port))

    def send(self, stream: int, here: list[Any], there: list[Any], **terms: Any) -> None:
        """Send a stream's frames at even intervals."""
        outgoing = _Outgoing((here[0], here[1]), (there[0], there[1]), **terms)
        self._open(outgoing.here)
        self._outgoing[stream] = outgoing
        heapq.heappush(self._due, (outgoing.start, stream))

    def stop(self) -> None:
        """Send no more of any stream."""
        self._due.clear()

    def close(self, stream: int) -> dict[str, float]:
        """Forget a stream, and say what this host sent or got of it."""
        counts: dict[str, float] = {}
        if outgoing := self._outgoing.pop(stream, None):
            self._let_go(outgoing.here)
            counts["sent"] = outgoing.sent
        if incoming := self._incoming.get(stream):
            for place in incoming.places:
                self._receive(self._sockets[place], most=_BUFFER_BYTES // SMALLEST_FRAME_BYTES)
                self._let_go(place)
            del self._incoming[stream]
            counts["arrived"] = incoming.frames
            counts["total_delay_s"] = incoming.total_delay_s
            counts["max_delay_s"] = incoming.max_delay_s
        return counts

    def overflows(self) -> int:
        """How many datagrams reached the host, and found their socket full."""
        return _overflows() - self._earlier_overflows

    def run(self, seconds: float) -> None:
        """Obey orders, send and count."""
        deadline, unread = time.monotonic() + seconds, b""
        self._poll.register(sys.stdin, select.EPOLLIN)
        while (now := time.monotonic()) < deadline:
            wake = self._due[0][0] if self._due else deadline
            for descriptor, _ in self._poll.poll(max(0.0, wake - now)):
                if inbox := self._by_descriptor.get(descriptor):
                    self._receive(inbox, most=_BATCH)
                elif descriptor == sys.stdin.fileno():
                    if not (data := os.read(descriptor, 1 << 16)):
                        return
                    *lines, unread = (unread + data).split(b"\n")
                    for line in lines:
                        print(json.dumps(list(map(self._obey, json.loads(line)))), flush=True)
            self._send_due()

    def _obey(self, order: dict[str, Any]) -> Any:
        try:
            return getattr(self, order.pop("do"))(**order)
        except OSError as error:
            return {"error": error.strerror}

    def _open(self, place: Place) -> None:
        if place not in self._sockets:
            opened = self._sockets[place] = _bound(*place)
            self._by_descriptor[opened.fileno()] = opened
            self._poll.register(opened, select.EPOLLIN)
        self._users[place] += 1

    def _let_go(self, place: Place) -> None:
        self._users[place] -= 1
        if not self._users[place]:
            del self._users[place]
            unused = self._sockets.pop(place)
            del self._by_descriptor[unused.fileno()]
            unused.close()

    def _send_due(self) -> None:
        for _ in range(_BATCH):
            now = time.monotonic()
            if not self._due or self._due[0][0] > now:
                return
            due, number = heapq.heappop(self._due)
            stream = self._outgoing.get(number)
            if stream is None or now > stream.until + _OVER_S:
                continue
            if now - due <= stream.slack_s:
                self._send_one(number, stream)
                stream.next_frame += 1
            else:
                missed_s = now - stream.slack_s - due
                also_missed = int(missed_s * stream.frames / (stream.until - stream.start))
                stream.next_frame += 1 + also_missed
            if stream.next_frame < stream.frames:
                heapq.heappush(self._due, (stream.time_of(stream.next_frame), number))

    def _send_one(self, number: int, stream: _Outgoing) -> None:
        data = _START.pack(number, stream.sent & 0xFFFFFFFF, time.time())
        data = data.ljust(stream.frame_bytes - HEADER_BYTES, b".")
        marking = [(socket.IPPROTO_IP, socket.IP_TOS, struct.pack("i", stream.dscp << 2))]
        with suppress(OSError):  # its queue is full, or it has no route: the frame is not sent
            self._sockets[stream.here].sendmsg([data], marking, 0, stream.there)
            stream.sent += 1

    def _receive(self, inbox: socket.socket, most: int) -> None:
        for _ in range(most):
            try:
                data, stamps, _, _ = inbox.recvmsg(_START.size, 64)
            except OSError:
                return
            if len(data) == _START.size and stamps:
                stream, number, sent_at = _START.unpack(data)
                if incoming := self._incoming.get(stream):
                    whole_s, nanoseconds = struct.unpack("ll", stamps[0][2])
                    incoming.count(number, whole_s + nanoseconds / 1e9 - sent_at)


def _bound(address: str, port: int) -> socket.socket:
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 64)  # functions are routers
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    try:
        opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except OSError:  # only the machine's root may pass its limit
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    opened.bind((address, port))
    packed = socket.inet_aton(address)
    if 224 <= packed[0] <= 239:  # a multicast group
        opened.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, packed + bytes(4))
    return opened


def _overflows() -> int:
    with suppress(OSError, ValueError, KeyError):
        lines = Path("/proc/self/net/snmp").read_text().split("\n")
        names, counts = (line.split() for line in lines if line.startswith("Udp:"))
        return int(dict(zip(names, counts, strict=True))["RcvbufErrors"])
    return 0


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with suppress(BrokenPipeError):
        _Station().run(float(sys.argv[1]))
