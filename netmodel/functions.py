"""The network functions that a chain can name: what each costs, and what each kind does."""

import math
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from netmodel.errors import InputError, quote
from netmodel.fields import (
    Many,
    Mbps,
    Milliseconds,
    Model,
    Name,
    Prefix,
    Probability,
    TransportPort,
)

Kind = Literal["firewall", "nat", "ids", "proxy", "load_balancer"]
Cost = Annotated[float, Field(ge=0, le=1e12)]
Command = Annotated[Many[str], Field(min_length=1)]


class Firewall(Model):
    """Drops forward packets by destination port or by source. Replies pass."""

    deny_ports: Many[TransportPort] = (23,)
    allow_ports: Many[TransportPort] | None = None
    deny_sources: Many[Prefix] = ()


class Nat(Model):
    """Source NAT into the prefix `address`, keeping the source's host bits that fit in it."""

    address: Prefix = "10.254.0.0/16"

    def translate(self, source: str) -> str:
        """The address that a source appears under."""
        pool = IPv4Network(self.address)
        return str(pool.network_address + (int(IPv4Address(source)) & int(pool.hostmask)))


class Ids(Model):
    """Counts the packets that contain each signature."""

    signatures: Annotated[
        Many[Annotated[str, Field(min_length=1, max_length=256)]], Field(min_length=1)
    ] = ("SLUICE-IDS-TEST",)


class Proxy(Model):
    """Terminates each TCP connection, and relays it over a new one."""

    connect_timeout_s: Annotated[float, Field(gt=0, le=600)] = 5


class Backend(NamedTuple):
    """Where a balancer may send a connection. None keeps the request's host or port."""

    host: str | None
    port: int | None


def _split_backend(text: str) -> Backend:
    host, colon, port = text.rpartition(":") if ":" in text else (text, "", "")
    if not text or (colon and not (port.isascii() and port.isdigit() and 0 < int(port) < 65_536)):
        raise ValueError(f"must be HOST, HOST:PORT or :PORT, not {quote(text)}")
    return Backend(host or None, int(port) if colon else None)


def _backend(text: str) -> str:
    _split_backend(text)
    return text


class LoadBalancer(Model):
    """Sends new connections to each backend in turn."""

    backends: Annotated[Many[Annotated[str, AfterValidator(_backend)]], Field(max_length=64)] = ()

    @property
    def targets(self) -> list[Backend]:
        """The backends, split into host and port."""
        return [_split_backend(text) for text in self.backends]


class Custom(Model):
    """The operator's own program, run inside the instance."""

    command: Many[str]


Behaviour = Firewall | Nat | Ids | Proxy | LoadBalancer | Custom

KINDS: dict[str, type[Behaviour]] = {
    "firewall": Firewall,
    "nat": Nat,
    "ids": Ids,
    "proxy": Proxy,
    "load_balancer": LoadBalancer,
}


def _rounded_up(mhz: Any) -> Any:
    return math.ceil(mhz) if isinstance(mhz, float) and math.isfinite(mhz) else mhz


class Function(Model):
    """A function on offer. `mhz` is booked once per instance, rounded up."""

    name: Name
    kind: Kind | None = None
    mhz: Annotated[int, Field(ge=0, le=10**9), BeforeValidator(_rounded_up)] = 200
    max_mbps: Mbps | None = None
    delay_ms: Milliseconds = 0
    traffic_ratio: Annotated[float, Field(gt=0, le=100)] = 1
    setup_cost: Cost = 10
    slot_cost: Cost = 1
    failure_probability: Probability = 0
    config: dict[str, Any] = Field(default_factory=dict)
    command: Command | None = None
    #: No packet passes an instance until this has succeeded in it.
    ready: Command | None = None
    #: An instance is ended once this fails or hangs in it.
    health: Command | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.command and self.kind:
            raise InputError.at("command", "a function has either a kind or a command")
        if not isinstance(self.behaviour, tuple(KINDS.values())) and self.config:
            raise InputError.at("config", f"only these kinds take one: {', '.join(KINDS)}")
        return self

    @cached_property
    def behaviour(self) -> Behaviour | None:
        """What an instance does. None for a bare name, which only the simulator can place."""
        if self.command:
            return Custom(command=self.command)
        kind = KINDS.get(self.kind or self.name)
        try:
            return kind.parse(self.config) if kind else None
        except InputError as error:
            raise error.within("config") from None

    @property
    def movable(self) -> bool:
        """Whether an instance can migrate: only connection-tracking state can be copied."""
        return not isinstance(self.behaviour, Proxy | Custom)

    def __hash__(self) -> int:
        return hash(self.name)
