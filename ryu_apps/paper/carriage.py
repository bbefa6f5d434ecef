"""What each request of a simulation was carried on, from moment to moment."""

import math
from collections.abc import Iterator, MutableMapping
from typing import NamedTuple

from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.window import ALWAYS, Window
from ryu_apps.paper.layers import fork


class Stint(NamedTuple):
    """A time in which nothing changed for a request in force. Without a placement it has none."""

    start: float
    end: float
    placement: Placement | None
    #: Whether its traffic reached every receiver.
    served: bool


class Carriage:
    """For each request, the moments at which its placement changed, or stopped or began working."""

    def __init__(self) -> None:
        self._turns: MutableMapping[str, tuple[tuple[float, Placement | None, bool], ...]] = {}
        #: When each request ends, where that may not be what its demand says.
        self.ends: dict[str, float] = {}

    def copy(self) -> "Carriage":
        """One that goes on by itself."""
        twin = Carriage()
        self._turns, twin._turns = fork(self._turns)
        twin.ends = dict(self.ends)
        return twin

    def note(self, request_id: str, now: float, placement: Placement | None, served: bool) -> None:
        """A request has this from now on."""
        turns = self._turns.get(request_id, ())
        if turns and turns[-1][0] == now:
            turns = turns[:-1]
        if not (turns and turns[-1][1] is placement and turns[-1][2] == served):
            turns = (*turns, (now, placement, served))
        self._turns[request_id] = turns

    def stints(self, demand: Demand, within: Window = ALWAYS) -> Iterator[Stint]:
        """A request's time in force, as far as it lies in a window."""
        turns = self._turns.get(demand.id, ())
        last = min(self.ends.get(demand.id, end_of(demand)), within.end)
        for i, (start, placement, served) in enumerate(turns, 1):
            start = max(start, within.start)
            end = min(turns[i][0] if i < len(turns) else math.inf, last)
            if start < end:
                yield Stint(start, end, placement, served)


def end_of(demand: Demand) -> float:
    """When a simulated demand ends."""
    return demand.leaves_at if demand.window == ALWAYS else demand.window.end


def flowing_kbps(demand: Demand, stint: Stint) -> int:
    """The booked rate that gets through, in both directions. A tree counts once, even in part."""
    placement = stint.placement
    if not (placement and (stint.served or len(demand.audience) > 1)):
        return 0
    legs = placement.route.legs
    back = next((leg.kbps for leg in legs if leg.reverse), 0) if len(legs) > 1 else 0
    return legs[0].kbps + back if legs else 0
