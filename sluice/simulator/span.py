"""Which part of a run is measured, and when the run ends."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from netmodel.conditions import Conditions
from netmodel.demand import Demand
from netmodel.errors import InputError
from netmodel.window import Window
from ryu_apps.paper.carriage import end_of


class Span(NamedTuple):
    """The times of a run."""

    #: Whether requests arrive only as a slot begins.
    whole_slots: bool
    #: The requests that arrive in this window count in the results.
    counted: Window
    #: Averages over time are taken over this window. It ends where arrivals do, since after that
    #: the network only empties.
    measured: Window
    #: Up to when parts fail and are repaired, and availability is measured.
    end: float
    #: The time of slot 0. In a replay, times are Unix times.
    origin: float = 0

    def counts(self, demand: Demand) -> bool:
        """Whether a demand counts in the results."""
        return self.counted.start <= demand.slot < self.counted.end


def span_of(demands: Sequence[Demand], conditions: Conditions) -> Span:
    """The times of a run, or `InputError` if they would leave nothing to measure."""
    whole = not any(demand.slot % 1 for demand in demands)
    starts = {max(demand.slot, demand.window.start) for demand in demands} or {0}
    warmup, at_once = conditions.warmup, len(starts) == 1
    # The window ends just after the last start: with its slot, or else at the next number.
    if whole or at_once:
        last: float = math.floor(max(starts)) + 1
    else:
        last = math.nextafter(max(starts), math.inf)
    end = last
    if conditions.has_failures:
        ends = [*map(end_of, demands), *(e.slot + (e.slots or 0) for e in conditions.events)]
        end = max(last, *filter(math.isfinite, ends), 0)
        if conditions.mttr and end == last and at_once and not conditions.until:
            raise InputError.at("until", "is required, since no time would pass for failures")
        if at_once:
            last = end
    if conditions.until:
        last = end = conditions.until
    if warmup and not any(warmup <= demand.slot < last for demand in demands):
        raise InputError.at("warmup", "no request arrives after it, so nothing would be counted")
    counted = Window(warmup or -math.inf, conditions.until or math.inf)
    return Span(whole, counted, Window(warmup, last), end)
