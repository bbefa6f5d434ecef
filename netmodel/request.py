"""A request as a client states it."""

from collections.abc import Hashable
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.errors import FieldProblem, InputError, quote
from netmodel.fields import GroupAddress, Many, Mbps, Model, Moment, Name, Prefix, Span
from netmodel.labels import NO_LABELS, Labels
from netmodel.ports import PortOrRange
from netmodel.window import Instant

MAX_DESTINATIONS = 1024
MAX_CHAIN = 32
MAX_REPLICAS = 64
MAX_AVOIDED = 1024
MAX_PATH, MAX_APART = 256, 64
MAX_DELAY_MS = 3_600_000


def _protection(given: object, check: ValidatorFunctionWrapHandler) -> object:
    try:
        return check(given)
    except ValidationError:
        raise ValueError(f'must be true, false or "switches", not {quote(given)}') from None


Protection = Annotated[bool | Literal["switches"], WrapValidator(_protection)]
DelayBound = Annotated[float, Field(gt=0, le=MAX_DELAY_MS)]
Burst = Annotated[float, Field(gt=0, le=10_000)]
Megabytes = Annotated[float, Field(ge=0.001, le=1e12)]
SwitchPath = Annotated[Many[Name], Field(max_length=MAX_PATH)]
Partners = Annotated[Many[Name], Field(max_length=MAX_APART)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Dscp = Annotated[int, Field(ge=0, le=63)]
Priority = Annotated[int, Field(ge=0, le=7)]
Destinations = Annotated[Many[Name], Field(min_length=1, max_length=MAX_DESTINATIONS)]


class Match(Model):
    """Which of the IPv4 packets between the endpoints belong to the request. Default: all."""

    protocol: Literal["tcp", "udp", "icmp"] | None = Field(
        default=None, description="Only this protocol. A port needs tcp or udp."
    )
    src_port: PortOrRange | None = Field(
        default=None, description='Only this source port, or a range such as "5000-5100".'
    )
    dst_port: PortOrRange | None = Field(
        default=None,
        description="Only this destination port, or a range. Fragments carry no ports, so they"
        " pass no port match.",
    )
    dscp: Dscp | None = Field(
        default=None, description="Only packets with this DSCP, on the way back too."
    )
    source_prefix: Prefix | None = Field(
        default=None,
        description="A prefix to match in place of the source, if that is a router.",
    )
    destination_prefix: Prefix | None = Field(
        default=None,
        description="A prefix to match in place of the destination, if that is a router.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.src_port or self.dst_port) and self.protocol not in ("tcp", "udp"):
            raise InputError.at("protocol", "must be tcp or udp when a port is given")
        return self


class Avoid(Model):
    """Parts of the network that a request must stay off, also when it is rerouted."""

    switches: Annotated[
        Many[Name], Field(max_length=MAX_AVOIDED, description="The switches' names.")
    ] = ()
    links: Annotated[
        Many[Annotated[Many[Name], Field(min_length=2, max_length=2)]],
        Field(max_length=MAX_AVOIDED, description="Each is the names of its two switches."),
    ] = ()

    @field_validator("switches", "links")
    @classmethod
    def _each_once(cls, parts: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(parts))


class Terms(Model):
    """The optional fields of a request, live or simulated."""

    id: Name | None = Field(None, description="Allotted if absent. Giving one makes a retry safe.")
    reverse_mbps: Annotated[float, Field(ge=0, le=100_000_000)] | None = Field(
        None,
        description="The rate to reserve on the way back, which TCP and ping need. Both"
        " directions are admitted, or neither. Unicast only.",
    )
    match: Match = Field(
        default=Match(),
        description="Which packets belong to it. By default, all IPv4 between the hosts.",
    )
    group: GroupAddress | None = Field(
        None,
        description="A multicast address. With several destinations and no group, one is"
        " allotted from 239.192.0.0/16.",
    )
    max_delay_ms: DelayBound | None = Field(
        None,
        description="Bounds the one-way delay to each destination, and of the way back. It also"
        " puts the request in the express queue.",
    )
    strict_delay: bool = Field(
        False,
        description="Makes `max_delay_ms` include the wait in queues, which is then guaranteed."
        " Give a short `burst_ms` with it.",
    )
    burst_ms: Burst | None = Field(
        None,
        description="How many milliseconds' worth of its rate may be sent at once."
        f" The default is {DEFAULT_BURST_MS}.",
    )
    protect: Protection = Field(
        False,
        description="Books a backup path too, which shares no link with the path, or with"
        ' "switches" no switch but the two ends. Unicast without a chain only.',
    )
    start_at: Instant | None = Field(
        None,
        description="Reserves for later: the request is booked now, and installed at this time,"
        " which is a Unix time or one in RFC 3339.",
    )
    duration_s: Seconds | None = Field(
        None,
        description="Releases the request this long after its start. By default it has no end.",
    )
    priority: Priority = Field(0, description="It may take the room of requests with a lower one.")
    avoid: Avoid = Field(default=Avoid(), description="Switches and links that it must stay off.")
    chain: Annotated[Many[Name], Field(max_length=MAX_CHAIN)] = Field(
        (), description="The functions that the traffic passes in order, and replies in reverse."
    )
    sharing: Literal["dedicated", "shared"] = Field(
        "dedicated", description="Whether the chain may use instances that serve others too."
    )
    reliability: Annotated[float, Field(gt=0, le=1)] | None = Field(
        None,
        description="The least probability that some replica of the chain works. Needs a"
        " dedicated chain.",
    )
    replicas: Annotated[int, Field(ge=1, le=MAX_REPLICAS)] | None = Field(
        None,
        description="The least number of replicas of the chain, the primary included, each on"
        " its own server. Needs a dedicated chain.",
    )
    payment: Annotated[float, Field(ge=0, le=1e12)] = Field(
        1.0,
        description="What the request is worth when the objective is revenue, as it is by"
        " default for a request with replicas.",
    )
    peak_mbps: Mbps | None = Field(
        None,
        description="It may borrow idle room up to this rate, above the `mbps` that it is"
        " guaranteed. For a transfer, the fastest that it can send.",
    )
    megabytes: Megabytes | None = Field(
        None,
        description="Makes it a transfer of so many million bytes, in place of `mbps` and"
        " `duration_s`. Needs a `deadline`.",
    )
    deadline: Instant | None = Field(
        None, description="When a transfer must be over: a Unix time, or one in RFC 3339."
    )
    path: SwitchPath = Field(
        (),
        description="The switches to follow exactly, from the source's to the destination's."
        " Unicast without a chain only.",
    )
    apart_from: Partners = Field(
        (), description="The ids of requests in force with which it shares no link."
    )
    overrides: Name | None = Field(
        None,
        description="The id of a wider request of the same tenant, out of which it takes the"
        " packets of its own match.",
    )
    igmp: bool = Field(
        False,
        description="Makes it multicast, to those of the destinations that have joined its group"
        " by IGMP. Room is booked for them all.",
    )
    labels: Labels = Field(
        NO_LABELS, description="Names and values of your own, to list, release and sum it by."
    )

    def _check_against(self, source: str | None, destinations: tuple[str, ...]) -> None:
        if self.reliability or self.replicas:
            field = "replicas" if self.replicas else "reliability"
            if not self.chain:
                raise InputError.at(field, "needs a chain to replicate")
            if self.sharing == "shared":
                raise InputError.at(field, "replicas are dedicated, so leave sharing out")
        replicated, shared = self.reliability or self.replicas, self.sharing == "shared"
        if self.start_at is not None and self.chain and (replicated or shared):
            raise InputError.at(
                "start_at",
                f"a {'shared' if shared else 'replicated'} chain cannot be booked ahead; unicast, "
                "multicast and dedicated chains can",
            )
        seen = set()
        for i, name in enumerate(destinations):
            if name == source:
                raise InputError.at(("destinations", i), f"{name} is the source")
            if name in seen:
                raise InputError.at(("destinations", i), f"{name} is listed twice")
            seen.add(name)
        if self.reverse_mbps and self.reverse_mbps < 0.001:
            raise InputError.at("reverse_mbps", "must be 0 or at least 0.001")
        if self.strict_delay and self.max_delay_ms is None:
            raise InputError.at("strict_delay", "needs a max_delay_ms")
        if self.protect and self.chain:
            raise InputError.at("protect", "a request with a chain cannot be protected")
        self._check_transfer()
        multicast = bool(self.group) or self.igmp or len(destinations) > 1
        self._check_route(multicast)
        if self.overrides and self.overrides == self.id:
            raise InputError.at("overrides", f"{self.id} is this request")
        if self.igmp and self.group and self.group.startswith("224.0.0."):
            raise InputError.at(
                "group", "is link-local, so hosts need not report that they join it"
            )
        if multicast:
            if self.protect:
                raise InputError.at("protect", "a multicast request cannot be protected")
            if self.reverse_mbps:
                raise InputError.at("reverse_mbps", "a multicast request is one-way")
            if self.match.protocol == "tcp":
                raise InputError.at(("match", "protocol"), "TCP cannot be multicast")
            if self.match.destination_prefix:
                raise InputError.at(("match", "destination_prefix"), "multicast goes to its group")

    def _check_transfer(self) -> None:
        if self.strict_delay and (self.peak_mbps or self.megabytes):
            raise InputError.at("strict_delay", "cannot be promised to a request that borrows")
        if self.megabytes is None:
            if self.deadline is not None:
                raise InputError.at("deadline", "needs megabytes")
            return
        if self.deadline is None:
            raise InputError.at("megabytes", "needs a deadline")
        if self.duration_s:
            raise InputError.at("duration_s", "a transfer ends at its deadline, so leave this out")
        if self.start_at is not None and self.deadline <= self.start_at:
            raise InputError.at("deadline", "must be after start_at")
        if self.chain:
            raise InputError.at("chain", "a transfer cannot have one; give mbps and peak_mbps")

    def _check_route(self, multicast: bool) -> None:
        if self.path and (multicast or self.chain):
            raise InputError.at("path", "only unicast without a chain can be given one")
        for field, names in ("path", self.path), ("apart_from", self.apart_from):
            for i, name in enumerate(names):
                if name in names[:i]:
                    raise InputError.at((field, i), f"{name} is listed twice")
        if self.id in self.apart_from:
            raise InputError.at("apart_from", f"{self.id} is this request")


class Request(Terms):
    """Traffic to carry from one host to one or more others."""

    source: Name = Field(description="A host's name or IPv4 address.")
    destinations: Destinations = Field(
        description="Hosts' names or addresses. More than one makes the request multicast."
    )
    mbps: Mbps | None = Field(
        None,
        validate_default=True,
        description="The rate to reserve and police, counted in Ethernet frames. Required, except"
        " for a transfer.",
    )

    @field_validator("mbps")
    @classmethod
    def _rate_or_size(cls, mbps: float | None, info: ValidationInfo) -> float | None:
        if "megabytes" not in info.data:  # it was invalid, and has its own error
            return mbps
        if mbps is None and info.data["megabytes"] is None:
            raise ValueError("is required")
        if mbps and info.data["megabytes"]:
            raise ValueError("a transfer's rate follows from its megabytes, so leave this out")
        return mbps

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_against(self.source, self.destinations)
        if self.mbps and self.peak_mbps and self.peak_mbps < self.mbps:
            raise InputError.at("peak_mbps", f"must be at least mbps, which is {self.mbps:.10g}")
        return self

    @property
    def multicast(self) -> bool:
        """Whether the traffic is addressed to a group."""
        return self.group is not None or self.igmp or len(self.destinations) > 1


class Arrival(Request):
    """A request in a simulation, where time passes in slots. Endpoints may be switches.

    One that asks for replicas may leave its traffic out, and then takes room on servers alone.
    """

    source: Name = ""
    destinations: Destinations = ()
    mbps: Mbps = 0
    slot: Moment = 0
    slots: Span | None = None
    #: The mean time for which its sender sends, and for which it then pauses.
    on_slots: Annotated[float, Field(ge=1, le=1e12)] | None = None
    off_slots: Annotated[float, Field(ge=1, le=1e12)] | None = None

    @model_validator(mode="after")
    def _check_traffic(self) -> Self:
        if (self.on_slots is None) != (self.off_slots is None):
            raise InputError.at("on_slots", "give it together with off_slots")
        if self.megabytes and self.slots:
            raise InputError.at("slots", "a transfer ends at its deadline, so leave this out")
        needed = ["source", "destinations"]
        if not self.megabytes:
            needed.append("mbps")
        absent = [name for name in needed if not getattr(self, name)]
        if absent and (self.source or self.destinations or not (self.reliability or self.replicas)):
            raise InputError(*(FieldProblem((name,), "is required") for name in absent))
        return self
