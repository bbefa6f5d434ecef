"""The people who share a network, and what each of them may ask for."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from netmodel.errors import InputError
from netmodel.fields import Many, Model, Name
from netmodel.request import Priority


class Forbidden(InputError):
    """A tenant has asked for something that is not its to use."""


class _Filled(Model):
    """Refuses a blank field, since reading it as no limit would grant what nobody wrote."""

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_blank(cls, value: Any) -> Any:
        if isinstance(value, str) and not value.strip():
            raise ValueError("is empty")
        return value


class Tenant(_Filled):
    """A tenant and its limits. None is no limit. Rates, requests and MHz count at each instant."""

    name: Name
    #: Relative to the file that lists the tenant.
    token_file: Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00]+$")]
    hosts: Many[Name] | None = None
    max_mbps: Annotated[float, Field(ge=0, le=10**12)] | None = None
    max_requests: Annotated[int, Field(ge=0, le=10**12)] | None = None
    max_mhz: Annotated[int, Field(ge=0, le=10**12)] | None = None
    max_priority: Priority = 0
    #: How far off a reservation may start, and how many may be waiting for their starts.
    max_days_ahead: Annotated[float, Field(ge=0, le=10**7)] = 1830
    max_scheduled: Annotated[int, Field(ge=0, le=10**12)] = 10_000
    max_calls_per_s: Annotated[float, Field(gt=0, le=10**9)] = 2000


class Tenants(_Filled):
    """A tenants file."""

    tenants: Many[Tenant]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.tenants:
            raise InputError.at("tenants", "must list at least one tenant")
        first: dict[str, int] = {}
        for i, tenant in enumerate(self.tenants):
            if first.setdefault(tenant.name, i) != i:
                message = f"{tenant.name} is in tenants[{first[tenant.name]}] already"
                raise InputError.at(("tenants", i, "name"), message)
        return self


def name_of(tenant: Tenant | None) -> str | None:
    """The tenant name under which a caller's requests are stored; None for the operator."""
    return tenant.name if tenant else None
