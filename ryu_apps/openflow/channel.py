"""The connection to one switch, as calls that wait for their answers."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from flowrules.diff import Edit, rank
from netmodel.errors import SluiceError
from ryu_apps.framework import Event, ofproto, parser
from ryu_apps.openflow import encode

#: How long a switch may stay silent when it owes an answer.
ANSWER_TIMEOUT_S = 3.0
_TIME_PER_EDIT_S = 0.001
_LAST_XID = 0x7FFFFFFF


class SwitchError(SluiceError):
    """A switch did not answer, or could not."""


class Refusal(NamedTuple):
    """An OpenFlow error message."""

    type: int
    code: int

    @property
    def table_full(self) -> bool:
        """Whether the flow table had no room."""
        return self == (ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL)

    def __str__(self) -> str:
        return str(ofproto.ofp_error_code_to_str(self.type, self.code))


class Exchange:
    """Messages with consecutive xids, of which the last is owed an answer."""

    def __init__(self, xids: range, timeout_s: float) -> None:
        self.xids = xids
        self.timeout_s = timeout_s
        self.deadline = time.monotonic() + timeout_s
        self.edits: dict[int, Edit] = {}
        self.refusals: dict[int, Refusal] = {}
        self.body: list[Any] = []
        self.answered = False
        self.over = Event()


class Channel:
    """Sends to a switch, and matches what comes back to what was sent."""

    def __init__(self, datapath: Any, name: str) -> None:
        self.datapath = datapath
        self.name = name
        self.open = True
        self._exchanges: dict[int, Exchange] = {}
        self._xid = 0

    def _begin(self, messages: int) -> Exchange:
        first = self._xid + 1 if self._xid + messages < _LAST_XID else 1
        self._xid = first + messages - 1
        timeout_s = ANSWER_TIMEOUT_S + messages * _TIME_PER_EDIT_S
        exchange = Exchange(range(first, first + messages), timeout_s)
        if self.open:
            self._exchanges[self._xid] = exchange
        else:
            exchange.over.set()
        return exchange

    def send_edits(self, edits: Sequence[Edit]) -> Exchange:
        """Send edits and a barrier, without waiting. Pass the result to `confirm`."""
        phases: tuple[list[Edit], list[Edit]] = ([], [])
        for edit in edits:
            phases[rank(edit)].append(edit)
        exchange = self._begin(sum(len(phase) + 1 for phase in phases if phase))
        xids = iter(exchange.xids)
        messages = []
        for phase in filter(None, phases):
            for edit, xid in zip(phase, xids, strict=False):
                exchange.edits[xid] = edit
                messages.append(encode.message(edit, xid))
            messages.append(encode.barrier(next(xids)))
        self.datapath.send(b"".join(messages))
        return exchange

    def confirm(self, exchange: Exchange) -> list[tuple[Edit, Refusal]]:
        """Wait for the barrier, and return the edits that the switch refused."""
        self._wait(exchange)
        return [(exchange.edits[x], r) for x, r in exchange.refusals.items() if x in exchange.edits]

    def query(self, *requests: Any) -> list[list[Any]]:
        """The entries of the reply to each request; none for a request that is not supported."""
        exchanges = []
        for request in requests:
            exchanges.append(self._begin(1))
            request.set_xid(self._xid)
            self.datapath.send_msg(request)
        for exchange in exchanges:
            self._wait(exchange)
        return [exchange.body for exchange in exchanges]

    def emit(self, frame: bytes, ports: Sequence[int]) -> None:
        """Send a frame out of each of some ports."""
        actions = [parser.OFPActionOutput(port) for port in ports]
        self.datapath.send_msg(
            parser.OFPPacketOut(
                self.datapath, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, actions, frame
            )
        )

    def _wait(self, exchange: Exchange) -> None:
        while not exchange.over.is_set():
            # Even past the deadline, give the hub a turn: the answer may be waiting unread.
            exchange.over.wait(max(0.05, exchange.deadline - time.monotonic()))
            if not exchange.over.is_set() and time.monotonic() >= exchange.deadline:
                # What the switch holds is now unknown. Reconnecting it reads its tables afresh.
                self.close()
                raise SwitchError(f"{self.name} did not answer within {exchange.timeout_s:.0f} s")
        if not exchange.answered:
            raise SwitchError(f"{self.name} disconnected before it answered")

    def on_reply(self, xid: int, entries: Sequence[Any] = (), more: bool = False) -> None:
        """Take a barrier reply, or one part of a multipart reply."""
        if exchange := self._exchanges.get(xid):
            exchange.body += entries
            exchange.deadline = time.monotonic() + exchange.timeout_s
            if not more:
                del self._exchanges[xid]
                exchange.answered = True
                exchange.over.set()

    def on_error(self, xid: int, refusal: Refusal) -> bool:
        """Take an error message. False if it is about nothing that is waited for."""
        for exchange in self._exchanges.values():
            if xid in exchange.xids:
                exchange.refusals[xid] = refusal
                self.on_reply(xid)
                return True
        return False

    def close(self) -> None:
        """Drop the connection, and fail whatever waits on it."""
        if self.open:
            self.open = False
            for exchange in self._exchanges.values():
                exchange.over.set()
            self._exchanges.clear()
            self.datapath.close()
