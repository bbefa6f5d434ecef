"""A switch's socket, shared with the framework.

The framework builds an object for each message, reads it in two calls, and blocks a sender once a
switch is 16 messages behind. So Sluice takes its own messages out of the stream first, and writes
without waiting. The framework still does the handshake, and gets all that is left.
Every message passes `checks` first, and a switch that sends a malformed one is dropped.
"""

import logging
import socket
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ryu_apps.framework import CHUNK_BYTES, NOT_YET, Event, Watch, ofproto, parser
from ryu_apps.openflow import checks, decode
from ryu_apps.openflow.checks import Malformed
from ryu_apps.openflow.encode import HEADER

log = logging.getLogger(__name__)

_MOST_WAITING = 1000

#: Sees the type and the xid of a message, and all of it. Says whether it has dealt with it.
Take = Callable[[int, int, bytes], bool]


class Wire:
    """What the framework takes for the socket."""

    def __init__(
        self,
        connection: socket.socket,
        name_of: Callable[["Wire"], str],
        on_misfit: Callable[["Wire"], object],
    ) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.take: Take | None = None
        self._connection = connection
        #: What the switch says of itself: its datapath id, and whether this is a second connection.
        self.dpid: int | None = None
        self.auxiliary = False
        #: The versions of a switch that lacks OpenFlow 1.3, and who to tell once it is named.
        self.versions: set[int] | None = None
        self._on_misfit, self._name_of = on_misfit, name_of
        self._greeted = False
        self._unfinished = checks.Unfinished()
        #: The types of message that have been kept from the framework, and reported once.
        self._withheld: set[int] = set()
        self.peer: str = connection.getpeername()[0]
        self._unread, self._unsent = b"", bytearray()
        #: The messages that wait for the framework.
        self._left: deque[tuple[int, int, bytes]] = deque()
        self._arrived = Event()
        self._reading = Watch(connection.fileno(), self._read)
        self._writing = Watch(connection.fileno(), self._write, write=True)
        self._reading.set(True)

    def share(self, take: Take) -> None:
        """Give each message to a function first, beginning with those that wait."""
        self.take = take
        self._unfinished.most_bytes = checks.MOST_UNFINISHED_BYTES
        self._left = deque(message for message in self._left if not take(*message))

    def _read(self) -> None:
        if len(self._left) > _MOST_WAITING:
            return
        try:
            more = self._connection.recv(CHUNK_BYTES)
            if not more:
                raise ConnectionError
            data, at = self._unread + more, 0
            while at + HEADER.size <= len(data) and self._reading.on:
                _, kind, length, xid = HEADER.unpack_from(data, at)
                if length < HEADER.size:
                    raise Malformed(f"a message of length {length}, which is less than its header")
                if at + length > len(data):
                    break
                self._receive(kind, xid, data[at : at + length])
                at += length
            self._unread = data[at:]
        except NOT_YET:
            pass
        except OSError:
            self.close()
        except Malformed as fault:
            log.warning("dropped %s, which sent %s", self._name_of(self), fault)
            self._left.clear()
            self.close()
        except Exception:
            log.exception("a message from a switch could not be handled")
            self.close()

    def _receive(self, kind: int, xid: int, message: bytes) -> None:
        if self.versions is not None:
            # A switch of another version has been asked its id, and nothing else of it is read.
            if kind == ofproto.OFPT_FEATURES_REPLY:
                self.dpid = int.from_bytes(message[8:16])
                self.close()
            return
        can_follow = checks.check(message)
        if kind == ofproto.OFPT_MULTIPART_REPLY:
            self._unfinished.count(xid, message)
        take = self.take or self._greet
        if take(kind, xid, message):
            return
        if can_follow:
            self._leave(kind, xid, message)
        else:
            self._withhold(kind)

    def _greet(self, kind: int, xid: int, message: bytes) -> bool:
        """Watch the handshake, whose order the framework relies on."""
        if kind == ofproto.OFPT_HELLO:
            self._on_hello(xid, message)
            return True
        if kind == ofproto.OFPT_FEATURES_REPLY:
            if not self._greeted:
                raise Malformed("its features before its hello")
            self.dpid, self.auxiliary = struct.unpack_from("!Q5x?", message, HEADER.size)
        elif kind == ofproto.OFPT_MULTIPART_REPLY and self.dpid is None:
            raise Malformed("a multipart reply before its features")
        return False

    def _on_hello(self, xid: int, message: bytes) -> None:
        self._greeted = True
        offered = decode.versions(message)
        if ofproto.OFP_VERSION in offered:
            # The version is settled, so the framework is spared the elements.
            plain = HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_HELLO, HEADER.size, xid)
            self._leave(ofproto.OFPT_HELLO, xid, plain)
            return
        self.versions = offered
        version = min(message[0], ofproto.OFP_VERSION)
        # It is asked its id, to be named by. The framework may not have sent its hello yet, and a
        # second one does no harm.
        for ask in ofproto.OFPT_HELLO, ofproto.OFPT_FEATURES_REQUEST:
            self.sendall(HEADER.pack(version, ask, HEADER.size, 0))

    def _leave(self, kind: int, xid: int, message: bytes) -> None:
        self._left.append((kind, xid, message))
        self._arrived.set()

    def _withhold(self, kind: int) -> None:
        if kind not in self._withheld:
            self._withheld.add(kind)
            text = "%s sent a message of type %d that the framework cannot read; such are ignored"
            log.warning(text, self._name_of(self), kind)

    def recv(self, _: int) -> bytes:
        """The next message that is not Sluice's own; nothing once the connection has ended."""
        while self._reading.on or self._left:
            if not self._left:
                self._arrived.clear()
                self._arrived.wait()
                continue
            kind, xid, message = self._left.popleft()
            if _parses(kind, xid, message):
                return message
            self._withhold(kind)
        return b""

    def sendall(self, data: bytes) -> None:
        """Send now, or once the switch has read what is ahead."""
        if len(data) == HEADER.size and data[1] == ofproto.OFPT_HELLO:
            # Mininet probes the port with telnet, and crashes if a random xid is not UTF-8.
            data = HEADER.pack(data[0], ofproto.OFPT_HELLO, HEADER.size, 0)
        if data and self._reading.on:
            self._unsent += data
            if not self._writing.on:
                self._write()

    def _write(self) -> None:
        try:
            with suppress(*NOT_YET):
                del self._unsent[: self._connection.send(self._unsent)]
        except OSError:
            self.close()
        self._writing.set(bool(self._unsent))

    def close(self, *_: Any) -> None:
        """End the connection."""
        if self._reading.on and self.versions is not None:
            self._on_misfit(self)
        self._reading.set(False)
        self._writing.set(False)
        self._unsent = bytearray()
        self._arrived.set()

    shutdown = close

    def settimeout(self, *_: Any) -> None:
        """Ignored: the channel decides when a switch is silent."""

    setsockopt = settimeout


def _parses(kind: int, xid: int, message: bytes) -> bool:
    """Where its parser fails, the framework prints a traceback or ends the connection."""
    try:
        parser.msg_parser(None, ofproto.OFP_VERSION, kind, len(message), xid, message)
    except Exception:  # the parser raises many kinds of error
        return False
    return True
