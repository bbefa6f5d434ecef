"""Compares the decisions of a replay with the recorded ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from netmodel.placement import Arc

#: The events that answer a call.
DECIDING = "admitted", "scheduled", "rejected", "amended"

#: A request by its tenant and the name that the tenant gave it. Its id may differ in a replay.
Key = tuple[str | None, str]


class Verdict(NamedTuple):
    """What was done for a request, or why not; and its links, if those are known."""

    answer: str | None = None
    links: frozenset[Arc] | None = None

    @classmethod
    def of(cls, kind: str, code: str | None, links: Sequence[Arc] | None) -> "Verdict":
        """The verdict of an event."""
        if kind == "rejected":
            return cls(code)
        answer = "amended" if kind == "amended" else "admitted"
        return cls(answer, None if links is None else frozenset(links))


#: A repeat, a refused change and a failed apply have no event.
_NOTHING_CHANGED = Verdict()


@dataclass(slots=True)
class _Decision:
    recorded: Verdict = _NOTHING_CHANGED
    replayed: Verdict = _NOTHING_CHANGED


class Verdicts:
    """An event answers the last call that named its request."""

    def __init__(self) -> None:
        self.decided = self.differing = self.other_routes = 0
        self._open: dict[Key, _Decision] = {}

    def expect(self, key: Key) -> None:
        """A call asks for a request, or for a change to it."""
        if key in self._open:
            self._count(self._open[key])
        self._open[key] = _Decision()

    def note_recorded(self, key: Key, verdict: Verdict) -> None:
        """The controller has decided. Its call may be in an earlier file."""
        if key in self._open:
            self._open[key].recorded = verdict

    def note_replayed(self, key: Key, verdict: Verdict) -> None:
        """The replay has decided."""
        self._open[key].replayed = verdict

    def has_asked_for(self, key: Key) -> bool:
        """Whether some call has named a request."""
        return key in self._open

    def close(self) -> None:
        """Count the decisions that are left."""
        for decision in self._open.values():
            self._count(decision)
        self._open.clear()

    def _count(self, decision: _Decision) -> None:
        recorded, replayed = decision.recorded, decision.replayed
        self.decided += 1
        if recorded.answer != replayed.answer:
            self.differing += 1
        elif recorded.links is not None and recorded.links != replayed.links:
            self.other_routes += 1
