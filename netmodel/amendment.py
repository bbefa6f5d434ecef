"""A change to a request that is in force."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from netmodel.errors import InputError, Problem
from netmodel.fields import Mbps, Model
from netmodel.request import Destinations, Priority, Seconds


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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.changes:
            fields = "mbps, reverse_mbps, duration_s, destinations or priority"
            raise InputError(Problem((), f"give {fields}"))
        return self

    @property
    def changes(self) -> dict[str, object]:
        """The request's fields that get a new value. Null is a value only for the duration."""
        given = self.model_dump(mode="json", exclude_unset=True)
        return {k: v for k, v in given.items() if v is not None or k == "duration_s"}
