"""Bursts that several hosts send at the same instants, and the strict requests that allow them.

Run as a program inside a host, this sends or collects them. It then imports nothing of Sluice's.
"""

import json
import select
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack
from typing import NamedTuple

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_HEADERS, _LONGEST_S, _LINGER_S = 42, 120, 0.3
_TIME = struct.Struct("d")
SMALLEST, LARGEST = 60, 1514

#: A line of four wires from s1 to s5, then a fast link for jumbo frames. s7 has no queues.
LINE = {
    "switches": [*({"name": f"s{n}"} for n in range(1, 7)), {"name": "s7", "queues": False}],
    "links": [
        *({"a": f"s{n}", "b": f"s{n + 1}", "mbps": 10, "delay_ms": 0} for n in range(1, 5)),
        {"a": "s5", "b": "s6", "mbps": 200, "delay_ms": 0, "mtu": 9000},
        {"a": "s7", "b": "s1", "mbps": 10, "delay_ms": 0},
    ],
    "hosts": [
        *({"name": f"h{n}", "switch": "s1"} for n in range(1, 5)),
        {"name": "h5", "switch": "s2"},
        {"name": "h6", "switch": "s5"},
        {"name": "h7", "switch": "s2", "mbps": 10},
        {"name": "h8", "switch": "s6"},
        {"name": "h9", "switch": "s7"},
    ],
    "servers": [{"name": "m1", "switch": "s1"}],
    "functions": [{"name": "load_balancer", "config": {"backends": ["h4", "h5", "h7"]}}],
}
#: A burst of 20,000 bits, which is more than a full frame.
STRICT = {"mbps": 0.25, "burst_ms": 80, "max_delay_ms": 30, "strict_delay": True}
_BURST_BYTES = 2500


class Volley(NamedTuple):
    """The sizes of the frames that a host sends to a port at once, and how often it does so."""

    host: str
    port: int
    sizes: list[int]
    every_s: float


class Packet(NamedTuple):
    sent: float
    arrived: float

    @property
    def delay_ms(self):
        return 1000 * (self.arrived - self.sent)


def to_port(source, sink, port, **terms):
    """A request for the datagrams to one port."""
    match = {"protocol": "udp", "dst_port": port}
    return {"source": source, "destinations": [sink], "match": match, **terms}


def fill_with_strict(bed):
    """Book the other classes, and then strict requests to h6 until one is rejected.

    Returns the host and the decision of each by its port, and the rejection.
    """
    bed.admit(to_port("h2", "h6", 5002, mbps=3, max_delay_ms=100))
    bed.admit(to_port("h3", "h6", 5002, mbps=3))
    admitted = {}
    for port in range(6000, 6100):
        host = "h5" if port % 3 == 2 else "h1"
        decision = bed.client.submit(to_port(host, "h6", port, **STRICT))
        if decision["state"] != "active":
            return admitted, decision
        admitted[port] = host, decision
    raise AssertionError("no strict request was rejected")


def whole_bursts(admitted, size, every_s):
    """Each request's whole burst, in frames of a size. One of them takes what is left over."""
    count, rest = divmod(_BURST_BYTES, size)
    sizes = [size] * count + [rest] if rest >= SMALLEST else [size] * (count - 1) + [size + rest]
    return [Volley(host, port, sizes, every_s) for port, (host, _) in admitted.items()]


def floods():
    """More than the line carries, in each class below the strict one."""
    return [Volley(host, 5002, [LARGEST] * 50, 0.05) for host in ("h2", "h3", "h4")]


def beside_express(bed):
    """Book 5 ms strictly across one wire, beside two express requests that send 80 frames at once.

    Returns the strict decision, and what all three send.
    """
    terms = {"mbps": 0.5, "max_delay_ms": 5, "burst_ms": 1, "strict_delay": True}
    decision = bed.admit(to_port("h1", "h5", 5001, **terms))
    volleys = [Volley("h1", 5001, [SMALLEST], 0.02)]
    for host, port in ("h2", 5002), ("h3", 5003):
        bed.admit(to_port(host, "h5", port, mbps=4, max_delay_ms=100))
        volleys.append(Volley(host, port, [LARGEST] * 80, 0.5))
    return decision, volleys


def fire(bed, sink, volleys, seconds):
    """Send for a time. Returns how many frames were sent to each port, and those that arrived."""
    address = bed.network.addresses[sink]
    with ExitStack() as stack:

        def start(host, *orders):
            argv = bed.lab.command(host, [sys.executable, "-IS", __file__, json.dumps(orders)])
            child = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            return stack.enter_context(child)

        sent = dict.fromkeys((volley.port for volley in volleys), 0)
        collector = start(sink, "collect", list(sent))
        senders = [
            start(host, "send", address, [v for v in volleys if v.host == host], seconds)
            for host in dict.fromkeys(volley.host for volley in volleys)
        ]
        assert all(child.stdout.readline() for child in (collector, *senders))
        instant = time.monotonic() + 0.05
        for sender in senders:
            print(instant, file=sender.stdin, flush=True)
        for sender in senders:
            for port, count in json.loads(sender.communicate()[0]):
                sent[port] += count
        arrived = json.loads(collector.communicate()[0])
    return sent, {port: [Packet(*times) for times in packets] for port, packets in arrived}


def _send(address, volleys, seconds):
    """A turn that a busy machine has made late is left out if the next would follow too soon."""
    out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    out.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 2**24)
    volleys = [Volley(*volley) for volley in volleys]
    plan = sorted(
        (turn * volley.every_s, number)
        for number, volley in enumerate(volleys)
        for turn in range(max(1, round(min(seconds, _LONGEST_S) / volley.every_s)))
    )
    print(flush=True)
    start, sent, rested = float(input()), [], {}
    for due, number in plan:
        _, port, sizes, every_s = volleys[number]
        if (ahead_s := start + due - time.monotonic()) > 0:
            time.sleep(ahead_s)
        if time.monotonic() >= rested.get(number, 0):
            for size in sizes:
                out.sendto(_TIME.pack(time.time()).ljust(size - _HEADERS), (address, port))
            sent.append((port, len(sizes)))
            rested[number] = time.monotonic() + 0.7 * every_s
    return sent


def _collect(ports):
    inboxes = {}
    for port in ports:
        inbox = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        inbox.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**27)
        inbox.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        inbox.bind(("", port))
        inboxes[inbox] = port, []
    print(flush=True)
    select.select([sys.stdin], [], [], _LONGEST_S)  # the buffers hold all, so it costs no CPU yet
    deadline = time.monotonic() + _LONGEST_S
    while time.monotonic() < deadline and (ready := select.select(inboxes, [], [], _LINGER_S)[0]):
        for inbox in ready:
            data, ((*_, stamp),), _, _ = inbox.recvmsg(_TIME.size, 64)
            whole_s, nanoseconds = struct.unpack("ll", stamp)
            inboxes[inbox][1].append((*_TIME.unpack(data), whole_s + nanoseconds / 1e9))
    return list(inboxes.values())


if __name__ == "__main__":
    role, *orders = json.loads(sys.argv[1])
    print(json.dumps({"send": _send, "collect": _collect}[role](*orders)))
