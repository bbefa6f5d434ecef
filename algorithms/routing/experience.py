"""What `priced` has learned of the requests themselves, and the form in which it is stored."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from netmodel.fields import Many, Model
from netmodel.window import TICK_S

MOST_LEVEL = 1e4
#: About how many requests the typical value and amounts are averaged over.
MEMORY = 2000
#: A stay or a value that is this many times above or below the typical one is an outlier.
OUTLYING = 1e4
#: A value above 0 and under this is taken for junk, whatever its unit.
LEAST_VALUE = 1e-12
_LOG_OUTLYING = math.log(OUTLYING)

_Count = Annotated[int, Field(ge=0, le=10**18)]
_Log = Annotated[float, Field(ge=-750, le=100)]


@dataclass(slots=True)
class Typical:
    """A running geometric mean, which one enormous payment or rate hardly moves."""

    log: _Log = 0.0
    count: _Count = 0

    def add(self, value: float) -> None:
        """Take in a value other than 0. An outlier is first clipped to the limit for those."""
        if value > 0:
            step = math.log(value) - self.log
            if self.count and abs(step) > _LOG_OUTLYING:
                step = math.copysign(_LOG_OUTLYING, step)
            if self.count < MEMORY:
                self.count += 1
            self.log += step / self.count


@dataclass(slots=True)
class Experience:
    """The requests that have been learned from, in sum."""

    decisions: _Count = 0
    declines_in_a_row: _Count = 0
    #: Whether a request has failed to fit since the network was last lightly used.
    overflowed: bool = False
    value: Typical = field(default_factory=Typical)
    #: The typical value of replicated chains, which go by revenue unless an objective is given.
    payment: Typical = field(default_factory=Typical)
    #: Over all requests, admitted or not: the typical duration, and a decaying maximum rate.
    stay: Typical = field(default_factory=Typical)
    largest_kbps: Annotated[float, Field(ge=0, le=1e18)] = 0.0
    #: What an admitted request takes in all, by kind of resource.
    amounts: dict[str, Typical] = field(default_factory=dict)

    def evidence_against(self, typical: Typical, value: float, duration: float | None) -> int:
        """If a value or a duration is an outlier, how many others its mean rests on; or else 0."""
        if value and typical.count and abs(math.log(value) - typical.log) > _LOG_OUTLYING:
            return typical.count
        if duration and abs(math.log(duration) - self.stay.log) > _LOG_OUTLYING:
            return self.stay.count
        return 0


class Level(Model):
    """What has been learned of one resource."""

    resource: Many[str]
    level: Annotated[float, Field(gt=0, le=MOST_LEVEL)]
    ran_out: bool = False


class Saved(Model):
    """All that is stored. Format 1 was learned from every request, junk included."""

    format: Literal[1, 2] = 1
    objective: str
    history: Experience
    levels: Many[Level]

    def without_junk(self, widest_kbps: float) -> tuple[Experience, Many[Level]]:
        """What can be relied on, in a network whose widest link is this."""
        old = self.history
        least_value = min(old.value.log, old.payment.log)
        if old.stay.log < math.log(TICK_S / 2) or least_value < math.log(LEAST_VALUE / 2):
            return Experience(old.decisions), ()
        if self.format > 1:
            return old, self.levels
        # Junk may hide in a typical stay or value that looks sound, and those are soon relearned.
        kept = Experience(old.decisions, overflowed=old.overflowed, amounts=old.amounts)
        if old.largest_kbps <= widest_kbps:
            kept.largest_kbps = old.largest_kbps
        return kept, self.levels
