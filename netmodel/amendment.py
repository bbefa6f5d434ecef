"""A change to a request that is in force."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from netmodel.errors import FieldProblem, InputError
from netmodel.fields import Mbps, Model
from netmodel.labels import Labels
from netmodel.request import (
    Avoid,
    Burst,
    DelayBound,
    Destinations,
    Megabytes,
    Partners,
    Priority,
    Protection,
    Seconds,
    SwitchPath,
)
from netmodel.window import Instant

#: The fields that null takes away. For any other, it is as if the field were left out.
REMOVABLE = (
    "duration_s", "start_at", "max_delay_ms", "burst_ms", "peak_mbps", "path", "avoid",
    "apart_from", "labels",
)  # fmt: skip


class Amendment(Model):
    """The fields to change, at least one. A field that is left out stays as it is."""

    mbps: Mbps | None = Field(None, description="The new rate.")
    reverse_mbps: Annotated[float, Field(ge=0, le=100_000_000)] | None = Field(
        None, description="The new rate of the way back; 0 gives it up. Unicast only."
    )
    duration_s: Seconds | None = Field(
        None,
        description="Release the request this long from now or, if it is scheduled, from its "
        "start. Null removes the expiry.",
    )
    destinations: Destinations | None = Field(
        None, description="All the receivers from now on. Multicast only."
    )
    priority: Priority | None = Field(None, description="The new priority.")
    max_delay_ms: DelayBound | None = Field(
        None, description="The new delay bound. Null removes it, and `strict_delay` with it."
    )
    strict_delay: bool | None = Field(None, description="Whether the bound includes queueing.")
    burst_ms: Burst | None = Field(None, description="The new burst. Null gives the default.")
    peak_mbps: Mbps | None = Field(None, description="The new peak. Null removes it.")
    protect: Protection | None = Field(None, description="Whether it has a backup path, and which.")
    path: SwitchPath | None = Field(
        None, description="The switches to follow. Null frees the route."
    )
    avoid: Avoid | None = Field(None, description="All that it stays off. Null is nothing.")
    apart_from: Partners | None = Field(
        None, description="All the requests that it shares no link with. Null is none."
    )
    start_at: Instant | None = Field(
        None,
        description="The new start of a reservation, whose duration stays. Null starts it now.",
    )
    megabytes: Megabytes | None = Field(
        None, description="The new size of a transfer, with what it has sent."
    )
    deadline: Instant | None = Field(None, description="The new deadline of a transfer.")
    labels: Labels | None = Field(None, description="All its labels from now on. Null is none.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.changes:
            raise InputError(
                FieldProblem((), f"give at least one of {', '.join(type(self).model_fields)}")
            )
        return self

    @property
    def changes(self) -> dict[str, object]:
        """The request's fields that get a new value, or with None lose theirs."""
        given = self.model_dump(mode="json", exclude_unset=True)
        return {
            name: value for name, value in given.items() if value is not None or name in REMOVABLE
        }
