"""Bookings as steps on the ledger's timeline.

An instance or a shared entry is *common*: it is booked from its first user to its last. So it has
a step of its own, when the last promise to any user ends. A reservation cannot know what it will
be able to share, and is promised all that it needs.
"""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

from algorithms.timeline import PAST, Steps, Timeline, steps_of
from netmodel.placement import Instance, Placement
from netmodel.sharing import SharedEntry
from netmodel.window import ALWAYS, Window

if TYPE_CHECKING:
    from algorithms.ledger import Charge, Ledger

Common = Instance | SharedEntry


class Stay(NamedTuple):
    """A placement, and the window for which it is promised."""

    placement: Placement
    window: Window


def hull(stays: Sequence[Stay]) -> Window:
    """From the first of some stays to the last. With none, that is for ever."""
    return reduce(Window.hull, (stay.window for stay in stays)) if stays else ALWAYS


def needs(ledger: "Ledger", placement: Placement) -> "Charge":
    """What a placement takes if it shares nothing."""
    charge = ledger.takes(placement)
    for common in _commons(ledger, placement).values():
        for slot, amount in common.items():
            charge[slot] = charge.get(slot, 0) + amount
    return charge


def draw_timeline(ledger: "Ledger") -> Timeline:
    """The timeline of all that a ledger has booked."""
    steps: dict[Hashable, Steps] = {}
    last: dict[Common, tuple[float, Charge]] = {}
    for request_id, held in ledger.placements.items():
        if stays := ledger.stays.get(request_id, ()):
            steps[request_id] = _own_steps(ledger, held, stays)
        for common, (end, charge) in _ends(ledger, held, stays).items():
            last[common] = max(end, last.get(common, (end,))[0]), charge
    steps.update((common, _ending(*ending)) for common, ending in last.items())
    steps.update((r, _own_steps(ledger, None, ledger.stays[r])) for r in ledger.reserved)
    return Timeline(len(ledger.resources), steps)


def redraw(
    ledger: "Ledger", request_id: str, held: Placement | None, stays: Sequence[Stay]
) -> dict[Hashable, Steps | None]:
    """What changes on the timeline if a request comes to hold this now, and to have these stays.

    While a common has other users, its end only moves later, even if the latest of them leaves.
    """
    had = _commons(ledger, old) if (old := ledger.placements.get(request_id)) else {}
    steps: dict[Hashable, Steps | None] = {c: None for c in had if _users(ledger, c) == 1}
    steps[request_id] = _own_steps(ledger, held, stays) if stays else None
    for common, (end, charge) in _ends(ledger, held, stays).items() if held else ():
        if _users(ledger, common) == (common in had) or end > ledger.timeline.end_of(common):
            steps[common] = _ending(end, charge)
    return steps


def _commons(ledger: "Ledger", placement: Placement) -> dict[Common, "Charge"]:
    slots = ledger.slots
    instances = {i: {slots["server", i.server]: i.mhz} for i in placement.loads}
    return instances | {entry: {slots["table", entry.switch]: 1} for entry in placement.shared}


def _users(ledger: "Ledger", common: Common) -> int:
    if isinstance(common, Instance):
        return len(ledger.instances.get(common, ()))
    return ledger.tries.users(common)


def _own_steps(ledger: "Ledger", held: Placement | None, stays: Sequence[Stay]) -> Steps:
    if held is None:
        return steps_of({}, ((window, needs(ledger, placement)) for placement, window in stays))
    now = ledger.takes(held)
    return steps_of(now, ((w, now if p is held else ledger.takes(p)) for p, w in stays))


def _ends(
    ledger: "Ledger", held: Placement, stays: Sequence[Stay]
) -> dict[Common, tuple[float, "Charge"]]:
    """Until when one request needs each of its commons."""
    if not (commons := _commons(ledger, held)):
        return {}
    ends = [(commons if p is held else _commons(ledger, p), w.end) for p, w in stays]
    ends = ends or [(commons, ALWAYS.end)]
    return {
        common: (max((end for some, end in ends if common in some), default=PAST), charge)
        for common, charge in commons.items()
    }


def _ending(end: float, charge: "Charge") -> Steps:
    return steps_of(charge, [(Window(end=end), charge)])
