"""The lines of a record that a replay reads. Fields that it does not know are passed over."""

from typing import Any, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from algorithms.settings import Settings
from netmodel.amendment import Amendment
from netmodel.errors import InputError
from netmodel.fields import Name
from netmodel.request import Request
from netmodel.tenants import Tenant


class Setup(BaseModel):
    """What decisions depend on, apart from the network."""

    settings: Settings
    tenants: list[Tenant] = []
    hold_down_s: float = Field(0, ge=0, le=86_400)

    @field_validator("settings", mode="before")
    @classmethod
    def _read_settings(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = {name: value for name, value in given.items() if name in Settings.model_fields}
        return Settings.parse(known, strict=False)

    @field_validator("tenants", mode="before")
    @classmethod
    def _without_tokens(cls, given: Any) -> Any:
        if not (isinstance(given, list) and all(isinstance(limits, dict) for limits in given)):
            return given
        known = ({k: v for k, v in limits.items() if k in Tenant.model_fields} for limits in given)
        return [limits | {"token_file": "-"} for limits in known]


class Place(BaseModel):
    """Where a host is plugged in."""

    switch: str
    port: int | None = None
    vlan: int | None = None


class Hosts(BaseModel):
    """Hosts that have been found, or have moved."""

    hosts: dict[str, Place]


class Subject(BaseModel):
    """A part of the network."""

    kind: str
    names: list[str] = Field(min_length=1)


class NetworkEvent(BaseModel):
    """A part has gone down, come back, or been drained or reopened."""

    time: float
    kind: str
    subject: Subject | None = None
    silent: bool = False


class Outages(BaseModel):
    """The last event of each part that is down or drained."""

    events: list[NetworkEvent]


class Call(BaseModel):
    """What every `asked` line has."""

    call: str
    tenant: Name | None = None


class Submit(Call):
    """A request or a batch, with the id that each was given."""

    requests: list[Request] = []
    ids: list[str] = []
    jointly: bool = False
    atomic: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.ids) != len(self.requests):
            raise InputError.at("ids", "must have one for each request")
        return self


class Apply(Call):
    """A file of requests."""

    name: str
    requests: list[Request] = []
    prune: bool = False


class Release(Call):
    """The end of a request."""

    request: str


class Amend(Call):
    """A change to a request."""

    request: str
    changes: Amendment


class RequestEvent(BaseModel):
    """A decision on a request."""

    request: str
    name: str | None = None
    tenant: str | None = None
    code: str | None = None
    links: list[tuple[str, str]] | None = None
