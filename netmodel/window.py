"""The time for which a request is booked: Unix time when live, and slots in a simulation."""

import math
from datetime import UTC, datetime
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, WithJsonSchema

from netmodel.errors import quote

#: The end of the year 9999.
_LATEST = 253_402_300_799
#: Times are whole milliseconds, so that a window which is meant to follow another does so exactly.
TICK_S = 0.001


class Window(NamedTuple):
    """The half-open interval [start, end). Once it has begun, `start` is minus infinity."""

    start: float = -math.inf
    end: float = math.inf

    @classmethod
    def of(cls, now: float, start_at: float | None, duration: float | None) -> "Window":
        """The window that a request asks for at `now`. Its duration counts from its start."""
        start = now if start_at is None else start_at
        end = round(start + max(duration, TICK_S), 3) if duration else math.inf
        return cls(round(start, 3) if start > now else -math.inf, end)

    @property
    def ahead(self) -> bool:
        """Whether it starts in the future."""
        return self.start > -math.inf

    def overlaps(self, other: "Window") -> bool:
        """Whether some instant is in both."""
        return self.start < other.end and other.start < self.end

    def hull(self, other: "Window") -> "Window":
        """The smallest window that covers both."""
        return Window(min(self.start, other.start), max(self.end, other.end))

    def within(self, other: "Window") -> "Window":
        """The intersection of the two windows."""
        return Window(max(self.start, other.start), min(self.end, other.end))


ALWAYS = Window()


def spell_time(instant: float) -> str:
    """A Unix time in RFC 3339."""
    when = datetime.fromtimestamp(min(instant, _LATEST), UTC)
    digits = "milliseconds" if when.microsecond else "seconds"
    return when.isoformat(timespec=digits).replace("+00:00", "Z")


def _unix_time(given: Any) -> Any:
    if isinstance(given, str):
        try:
            given = float(given)
        except ValueError:
            try:
                when = datetime.fromisoformat(given.strip().upper())
            except ValueError:
                when = None
            if when is None or when.tzinfo is None:
                raise ValueError(
                    "must be a Unix time, or a date and time with its zone such as "
                    f"2030-01-31T09:00:00Z, not {quote(given)}"
                ) from None
            given = when.timestamp()
    if isinstance(given, int | float) and given > _LATEST:
        raise ValueError(f"must be in seconds, but {quote(given)} is past the year 9999")
    return given


Instant = Annotated[
    float,
    Field(ge=0),
    BeforeValidator(_unix_time),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "minimum": 0, "maximum": _LATEST},
                {"type": "string", "format": "date-time"},
            ]
        }
    ),
]
