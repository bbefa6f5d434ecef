"""The connection to one switch, as the core sees it."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from flowrules.diff import Edit
from flowrules.rules import Flow, Match, Rule
from netmodel.decision import Reason
from netmodel.errors import SluiceError
from netmodel.queues import Queue
from ryu_apps.core.loop import Future, Loop
from ryu_apps.core.topology import Features, Port, PortState

log = logging.getLogger(__name__)

#: The reply timeout, and how much each outstanding message adds to it.
_ANSWER_S, _PER_MESSAGE_S = 3.0, 0.05
#: A switch that has been silent for this long is pinged.
_IDLE_S = 2.0
_CHECK_S = 1.0

TOKEN_BYTES = 12

Refusals = list[tuple[Edit, Reason]]


class Counters(NamedTuple):
    """What has reached a rule, and for a meter what it has dropped of that."""

    packets: int = 0
    bytes: int = 0
    dropped_packets: int = 0
    dropped_bytes: int = 0


class Probe(NamedTuple):
    """A frame that the next switch hands to the controller, or with port `CONTROLLER` this one."""

    token: bytes
    port: int
    queue: Queue
    #: The bytes after its Ethernet header, for best effort. Otherwise it is as small as can be.
    size: int = 0


class SwitchError(SluiceError):
    """A switch did not answer, or could not."""


class Channel(ABC):
    """Keeps track of the answers that a switch owes, and closes if they stop coming.

    What the switch holds is unknown from then on. It is read afresh when it connects again.
    """

    def __init__(self, loop: Loop, name: str, dpid: int) -> None:
        self.loop, self.name, self.dpid = loop, name, dpid
        self.ports: dict[int, PortState] = {}
        self.features = Features()
        self.closed: Future[str] = Future()
        #: Told of where a probe has come in, and its token. Says whether it was expected.
        self.on_probe: Callable[[Port, bytes], bool] = lambda *_: False
        self.heard_at = loop.now
        self._progress_at = loop.now
        #: The reply timeout counts from no earlier than this: a slow query delays later replies.
        self._excused_until = loop.now
        self._owed: dict[int, tuple[Future[Any], int]] = {}
        loop.spawn(self._watch(), bulk=False)

    @abstractmethod
    def send(self, edits: Sequence[Edit]) -> Future[Refusals]:
        """Send edits and a barrier. With no edits, this is a ping."""

    @abstractmethod
    async def read(self, expected: Callable[[], int], gently: bool) -> list[Rule]:
        """Read Sluice's rules. `expected` gives a rough count; `gently` reads with pauses.

        Includes any other application's flow that has the match and priority of a system entry.
        """

    @abstractmethod
    async def foreign_flows(self) -> list[Flow]:
        """Other applications' flows in table 0, if their priority is not below all requests'."""

    @abstractmethod
    async def used_by_others(self) -> set[Hashable]:
        """The keys of the meters and groups that other applications need, whatever their ids."""

    @abstractmethod
    def count(self, meter_ids: Sequence[int]) -> Future[dict[int, Counters]]:
        """Read some meters, ahead of whatever is sent next."""

    @abstractmethod
    def count_flows(self, serial: int) -> Future[dict[Match, int]]:
        """The packets that have matched each of a request's entries in table 0; none on failure."""

    @abstractmethod
    async def count_all(self) -> dict[int, Counters]:
        """Read every meter."""

    @abstractmethod
    def announce(self, ports: Iterable[int]) -> None:
        """Send LLDP out of some ports."""

    @abstractmethod
    def send_probes(self, probes: Sequence[Probe]) -> None:
        """Send probes over links, in order."""

    @abstractmethod
    async def probe(self, port: int, numbers: Sequence[int]) -> set[int]:
        """Those of the instances behind a port that answer a probe sent through the switch."""

    async def answers(self) -> bool:
        """Whether the switch answers a ping."""
        try:
            await self.send(())
        except SwitchError:
            return False
        return True

    def expect(self, xid: int, messages: int) -> Future[Any]:
        """A future for the reply to `xid`. It fails with `SwitchError` if the channel closes."""
        answer: Future[Any] = Future()
        if self.closed.done:
            answer.fail(SwitchError(self.closed.result()))
        else:
            if not self._owed:
                self._progress_at = self.loop.now
            self._owed[xid] = answer, messages
        return answer

    def progress(self, xid: int, answer: Any = None) -> None:
        """The switch has sent an answer or, with None, a part of one."""
        self._progress_at = self.heard_at = self.loop.now
        if answer is not None and xid in self._owed:
            self._owed.pop(xid)[0].set(answer)

    def close(self, why: str = "disconnected before it answered") -> None:
        """Fail whatever waits on the switch."""
        self.closed.set(f"{self.name} {why}")
        owed, self._owed = self._owed, {}
        for answer, _ in owed.values():
            answer.fail(SwitchError(self.closed.result()))

    async def _watch(self) -> None:
        loop = self.loop
        while not self.closed.done:
            if self._owed:
                limit_s = _ANSWER_S + _PER_MESSAGE_S * sum(n for _, n in self._owed.values())
                if loop.now - max(self._progress_at, self._excused_until) > limit_s:
                    log.warning("%s did not answer within %.0f s", self.name, limit_s)
                    self.close(f"did not answer within {limit_s:.0f} s")
            elif loop.now - self.heard_at >= _IDLE_S:
                self.send(())
            wait_s = 0 if self._owed else self.heard_at + _IDLE_S - loop.now
            await loop.sleep(max(wait_s, _CHECK_S))
