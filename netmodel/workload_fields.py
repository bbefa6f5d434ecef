"""What describes a generated workload."""

import math
import os
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from netmodel.errors import InputError
from netmodel.fields import Mbps, Model, Span
from netmodel.request import MAX_REPLICAS

_Proportion = Annotated[float, Field(ge=0, le=1)]
MOST_REQUESTS = 100_000_000
Count = Annotated[int, Field(ge=1, le=MOST_REQUESTS)]
_DelayMs = Annotated[float, Field(ge=1e-3, le=1e6)]
Shape = Annotated[float, Field(ge=0.1, le=100)]
Replicas = Annotated[int, Field(ge=1, le=MAX_REPLICAS)]
PathText = Annotated[
    str,
    Field(min_length=1),
    BeforeValidator(lambda path: os.fspath(path) if isinstance(path, os.PathLike) else path),
]

#: The longest stay by default: in slots with a `load`; and as a part of a matrix's time, short
#: enough for the traffic in force to follow the series.
_MAX_SLOTS, _STAYS_PER_MATRIX = 100, 5


class Workload(Model):
    """What to generate. The defaults are the thesis's, but for the count."""

    count: Count = Field(default=10_000, description="How many requests to generate.")
    seed: int = Field(default=0, description="The same seed gives the same requests.")
    load: Annotated[float, Field(ge=1e-3, le=1000)] | None = Field(
        default=None,
        description="Size the workload to the network: 1 offers the busiest resource its capacity."
        " Endpoints follow the network's demand matrix, if it has one.",
    )
    matrices: PathText | None = Field(
        default=None,
        description="A file, folder or pattern with a series of traffic matrices. Requests follow"
        " each in turn, and offer its Mbit/s unless a load scales the series.",
    )
    matrix_slots: Count = Field(default=100, description="How many slots each matrix lasts.")
    matrix_scale: Annotated[float, Field(ge=1e-15, le=1e15)] = Field(
        default=1, description="Multiply the matrices by this, such as 0.001 if they are in kbit/s."
    )
    min_mbps: Mbps = Field(default=1, description="The smallest rate, in Mbit/s.")
    max_mbps: Mbps = Field(default=50, description="The largest rate, in Mbit/s.")
    rate_tail: Shape | None = Field(
        default=None,
        description="Rates are Pareto with this shape, such as 1.2 (default: uniform).",
    )
    multicast: _Proportion = Field(
        default=0, description="The share of requests that are multicast."
    )
    skew: _Proportion = Field(default=0, description="The share of requests between the hot pairs.")
    hot_pairs: Annotated[int, Field(ge=1, le=100_000)] = Field(
        default=5, description="How many pairs of switches the skew favours."
    )
    shift: bool = Field(default=False, description="Choose new hot pairs halfway through.")
    per_slot: Annotated[float, Field(ge=1e-3)] | None = Field(
        default=None, description="Mean arrivals per slot, Poisson (default: all in slot 0)."
    )
    day: Count | None = Field(
        default=None, description="Arrivals rise and fall once in this many slots."
    )
    swing: _Proportion = Field(
        default=0.5, description="How far a day's peak is above its mean, as a share of the mean."
    )
    min_slots: Span = Field(default=1, description="The shortest stay, in slots.")
    max_slots: Span | None = Field(
        default=None,
        description="The longest stay (default: for ever, 100 with a load, or a fifth of a"
        " matrix's slots).",
    )
    stay_tail: Shape | None = Field(
        default=None,
        description="Stays are Pareto with this shape, such as 1.3 (default: uniform).",
    )
    mean_slots: Span | None = Field(
        default=None, description="Stays are exponential with this mean, and have no limits."
    )
    continuous: bool = Field(
        default=False,
        description="Requests come and go at any moment, not only as a slot begins. An exponential"
        " stay implies it, and so does a limit on stays that is not whole.",
    )
    chain: Annotated[int, Field(ge=0, le=16)] = Field(
        default=0, description="Each request has a chain of 1 to this many different functions."
    )
    min_delay_ms: _DelayMs | None = Field(
        default=None, description="The tightest delay bound (default: the loosest)."
    )
    max_delay_ms: _DelayMs | None = Field(
        default=None, description="The loosest delay bound (default: no bounds)."
    )
    sharing: Literal["dedicated", "shared"] = Field(
        default="dedicated", description="Whether chains may share instances."
    )
    min_replicas: Replicas = Field(default=1, description="The fewest replicas of a chain.")
    max_replicas: Replicas | None = Field(
        default=None,
        description="Ask for up to this many replicas of a chain, with no endpoints or traffic.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_mbps < self.min_mbps:
            raise InputError.at(
                "max_mbps", f"must be at least the smallest rate, {self.min_mbps:g}"
            )
        if self.load and self.per_slot:
            raise InputError.at("per_slot", "the load sets it, so give only one of the two")
        self._check_matrices()
        if self.day and not (self.load or self.per_slot):
            raise InputError.at("day", "needs a load, or arrivals per slot")
        if self.mean_slots and (self.max_slots or self.stay_tail or self.min_slots != 1):
            raise InputError.at("mean_slots", "exponential stays take no limits and no tail")
        longest = self.longest_stay
        if (longest or 1) < self.min_slots:
            raise InputError.at(
                "max_slots", f"must be at least the shortest stay, {self.min_slots}"
            )
        if self.stay_tail and not longest:
            raise InputError.at("stay_tail", "needs a longest stay, or a load")
        if self.min_delay_ms and (self.max_delay_ms or 0) < self.min_delay_ms:
            raise InputError.at(
                "max_delay_ms", f"must be at least the tightest bound, {self.min_delay_ms:g}"
            )
        if (self.max_replicas or 1) < self.min_replicas:
            raise InputError.at(
                "max_replicas", f"must be at least the fewest replicas, {self.min_replicas}"
            )
        if self.sharing == "shared" and self.max_replicas:
            raise InputError.at("max_replicas", "replicas are dedicated, so leave sharing out")
        if self.sharing == "shared" and not self.chain:
            raise InputError.at("sharing", "needs a chain to share")
        return self

    def _check_matrices(self) -> None:
        if not self.matrices:
            for field in ("matrix_slots", "matrix_scale"):
                if getattr(self, field) != Workload.model_fields[field].default:
                    raise InputError.at(field, "needs matrices")
        elif self.day:
            raise InputError.at("day", "the matrices say how arrivals rise and fall")
        elif self.max_replicas:
            raise InputError.at("max_replicas", "replicas have no traffic to follow matrices")
        elif self.matrix_scale != 1 and (self.load or self.per_slot):
            raise InputError.at("matrix_scale", "a load or arrivals per slot set the scale already")

    @property
    def longest_stay(self) -> float | None:
        """`max_slots`, or its default with matrices or a load."""
        if self.max_slots or self.mean_slots:
            return self.max_slots
        if self.matrices:
            return math.ceil(max(self.min_slots, self.matrix_slots / _STAYS_PER_MATRIX))
        return _MAX_SLOTS if self.load else None

    @property
    def whole_slots(self) -> bool:
        """Whether requests come and go only as a slot begins."""
        fractional = self.min_slots % 1 or (self.max_slots or 0) % 1
        return not (self.continuous or self.mean_slots or fractional)
