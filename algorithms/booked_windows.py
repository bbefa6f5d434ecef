"""Bookings as steps on the ledger's timeline.

An instance or a shared entry is *common*: it is booked from its first user to its last. So it has
a step of its own, when the last of them leaves. A reservation cannot know what it will
be able to share, and is promised all that it needs.
"""

from bisect import bisect_right, insort
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Protocol, Self

from algorithms.slots import Charge
from algorithms.timeline import PAST, Steps, Timeline, ending, steps_of
from netmodel.placement import Instance, Placement, Resource
from netmodel.sharing import SharedEntry
from netmodel.window import ALWAYS, Window

Common = Instance | SharedEntry
#: Until when one request needs each of its commons, and what each takes.
_Ends = dict[Common, tuple[float, Charge]]


class Stay(NamedTuple):
    """A placement, and the window for which it is promised."""

    placement: Placement
    window: Window


def stays_of(placement: Placement, window: Window) -> list[Stay]:
    """What a placement needs promised within a window. A transfer has a stay for each phase."""
    route = placement.route
    if len(route.phases) < 2 or len(placement.routes) > 1:
        return [Stay(placement, window)]
    stays, start = list[Stay](), window.start
    for until, kbps in route.phases:
        if start < (end := min(until, window.end)):
            same = not stays and kbps == route.phases[0].kbps
            phase = placement if same else Placement((route.at_rate(kbps),))
            stays.append(Stay(phase, Window(start, end)))
            start = end
    return stays or [Stay(placement, window)]


class Booked(Protocol):
    """What a calendar reads of a ledger."""

    @property
    def slots(self) -> Mapping[Resource, int]: ...
    @property
    def resources(self) -> Sequence[Resource]: ...
    @property
    def placements(self) -> Mapping[str, Placement]: ...
    @property
    def reserved(self) -> Mapping[str, Placement]: ...
    @property
    def stays(self) -> Mapping[str, Sequence[Stay]]: ...

    def takes(self, placement: Placement) -> Charge: ...


def hull(stays: Sequence[Stay]) -> Window:
    """From the first of some stays to the last. With none, that is for ever."""
    return reduce(Window.hull, (stay.window for stay in stays)) if stays else ALWAYS


def needs(ledger: Booked, placement: Placement) -> Charge:
    """What a placement takes if it shares nothing."""
    charge = ledger.takes(placement)
    for common in commons(ledger, placement).values():
        for slot, amount in common.items():
            charge[slot] = charge.get(slot, 0) + amount
    return charge


class Calendar(Timeline):
    """A ledger's timeline, plus when each user of an instance or a shared entry leaves."""

    def __init__(self, ledger: Booked) -> None:
        steps: dict[Hashable, Steps] = {}
        charges: dict[Common, Charge] = {}
        self._leaving: dict[Common, list[float]] = {}
        for request_id, held in ledger.placements.items():
            if stays := ledger.stays.get(request_id, ()):
                steps[request_id] = _own_steps(ledger, held, stays)
            for common, (end, charge) in _ends(ledger, held, stays).items():
                charges[common] = charge
                insort(self._leaving.setdefault(common, []), end)
        steps.update((c, ending(ends[-1], charges[c])) for c, ends in self._leaving.items())
        steps.update((r, _own_steps(ledger, None, ledger.stays[r])) for r in ledger.reserved)
        super().__init__(len(ledger.resources), steps)

    def end_of(self, common: Common) -> float:
        """When the last user of a common leaves."""
        return self._leaving[common][-1]

    def redraw(
        self, ledger: Booked, request_id: str, held: Placement | None, stays: Sequence[Stay]
    ) -> Callable[[], None]:
        """Replace a request's steps with those of `held` and `stays`. Returns an undo function.

        Call it while the ledger still has what the request held before.
        """
        old = ledger.placements.get(request_id)
        had = _ends(ledger, old, ledger.stays.get(request_id, ())) if old else {}
        has = _ends(ledger, held, stays) if held else {}
        steps = self._swap(had, has) if had or has else {}
        steps[request_id] = _own_steps(ledger, held, stays) if stays else None
        before = self.put(steps)

        def undo() -> None:
            self._swap(has, had)
            self.put(before)

        return undo

    def _swap(self, had: _Ends, has: _Ends) -> dict[Hashable, Steps | None]:
        """Replace one user's ends. Gives the steps of the commons whose last end changes."""
        steps: dict[Hashable, Steps | None] = {}
        for common, (_, charge) in (had | has).items():
            ends = self._leaving.setdefault(common, [])
            last = ends[-1:]
            if common in had:
                del ends[bisect_right(ends, had[common][0]) - 1]
            if common in has:
                insort(ends, has[common][0])
            if last != ends[-1:]:
                steps[common] = ending(ends[-1], charge) if ends else None
            if not ends:
                del self._leaving[common]
        return steps

    def copy(self, keys: Iterable[Hashable] | None = None) -> Self:
        twin = super().copy(None if keys is None else [*keys, *self._leaving])
        twin._leaving = {common: list(ends) for common, ends in self._leaving.items()}
        return twin


def commons(ledger: Booked, placement: Placement) -> dict[Common, Charge]:
    """The instances and shared entries of a placement, with what each takes."""
    if not placement.has_commons:
        return {}
    slots = ledger.slots
    instances = {i: {slots["server", i.server]: i.mhz} for i in placement.loads}
    return instances | {entry: {slots["table", entry.switch]: 1} for entry in placement.shared}


def _own_steps(ledger: Booked, held: Placement | None, stays: Sequence[Stay]) -> Steps:
    if held is None:
        return steps_of({}, ((window, needs(ledger, placement)) for placement, window in stays))
    now = ledger.takes(held)
    if len(stays) == 1 and stays[0].placement is held and not stays[0].window.ahead:
        return ending(stays[0].window.end, now)
    return steps_of(now, ((w, now if p is held else ledger.takes(p)) for p, w in stays))


def _ends(ledger: Booked, held: Placement, stays: Sequence[Stay]) -> _Ends:
    if not (mine := commons(ledger, held)):
        return {}
    ends = [(mine if p is held else commons(ledger, p), w.end) for p, w in stays]
    ends = ends or [(mine, ALWAYS.end)]
    return {
        common: (max((end for some, end in ends if common in some), default=PAST), charge)
        for common, charge in mine.items()
    }
