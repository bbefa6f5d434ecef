"""What a simulation is run under: which part of it counts, and what fails during it."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from netmodel.errors import InputError
from netmodel.fields import Many, Model, Moment, Name, Span
from netmodel.placement import link_between

#: What can fail: ("link", a, b), ("switch", name), ("server", name) or ("function", server, name).
Failing = tuple[str, ...]


class Event(Model):
    """A part goes down, for some `slots` or until another event has it come up."""

    slot: Moment
    link: Annotated[Many[Name], Field(min_length=2, max_length=2)] | None = None
    switch: Name | None = None
    server: Name | None = None
    #: With a server: only the instances of this function that it runs.
    function: Name | None = None
    state: Literal["down", "up"] = "down"
    slots: Span | None = None
    _file: str = PrivateAttr(default="")
    _line: int = PrivateAttr(default=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.link, self.switch, self.server))) != 1:
            raise InputError.at((), "must name one link, one switch or one server")
        if self.function and not self.server:
            raise InputError.at("function", "needs the server on which it fails")
        if self.slots and self.state == "up":
            raise InputError.at("slots", "is how long a part is down, so leave it out with up")
        return self

    @property
    def part(self) -> Failing:
        """The part that goes down or comes up."""
        if self.link:
            return "link", *link_between(*self.link)
        if self.function and self.server:
            return "function", self.server, self.function
        if self.server:
            return "server", self.server
        return "switch", self.switch or ""

    @property
    def file(self) -> str:
        """The file that it was read from, if any."""
        return self._file

    @property
    def line(self) -> int:
        """Its line in that file."""
        return self._line


def _read(given: Any) -> Any:
    """The events of a file, if `given` names one."""
    if not isinstance(given, str | Path):
        return given
    from netmodel.files.requests import read_requests  # which `sluice --help` does not need

    events = []
    for line, event in read_requests(given, Event):
        event._file, event._line = str(given), line
        events.append(event)
    return events


def _listed(given: Any) -> Any:
    return [word.strip() for word in given.split(",")] if isinstance(given, str) else given


Events = Annotated[Many[Event], BeforeValidator(_read)]
Kinds = Annotated[
    Many[Literal["links", "switches", "servers"]], Field(min_length=1), BeforeValidator(_listed)
]


class Conditions(Model):
    """Each field is also a command-line flag."""

    warmup: Moment = Field(
        default=0,
        description="Count nothing before this slot. Earlier requests only fill the network.",
    )
    until: Span | None = Field(
        default=None, description="Count nothing from this slot on (default: the last arrival)."
    )
    hide_stays: bool = Field(
        default=False, description="Do not tell the policy how long a request will stay."
    )
    events: Events = Field(default=(), description="A file of failures and repairs.")
    mtbf: Span | None = Field(
        default=None, description="Fail each part at random, after this many slots on average."
    )
    mttr: Span | None = Field(
        default=None,
        description="The mean slots to a repair. Without --mtbf, servers and functions are down for"
        " the share of the time that their failure_probability says.",
    )
    failing: Kinds | None = Field(
        default=None,
        description="What --mtbf fails, of links, switches and servers (default: links,servers).",
    )
    failure_seed: int | None = Field(
        default=None, description="The same seed gives the same failures (default: --seed)."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.until is not None and self.until <= self.warmup:
            raise InputError.at("until", f"must be after the warm-up, {self.warmup:g}")
        if self.mtbf and not self.mttr:
            raise InputError.at("mttr", "is required with a mean time between failures")
        if self.failing and not self.mtbf:
            raise InputError.at("failing", "needs a mean time between failures")
        return self

    @property
    def has_failures(self) -> bool:
        """Whether anything may fail."""
        return bool(self.events or self.mttr)
