"""The stored values, as JSON. What earlier formats lack is optional, so they are read as they are.

The format's number still rises, because an earlier Sluice would misread later values. One of
format 1 would install a reservation at once, and one of format 2 knows no faults, no strict
requests and no borrowers.
"""

from typing import Annotated, Literal, NotRequired, TypeVar

from pydantic import Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from netmodel.api import EventKind
from netmodel.decision import Code, FaultCode, ReasonView
from netmodel.errors import InputError, quote
from netmodel.ports import PortOrRange
from netmodel.queues import Queue
from netmodel.request import Dscp, Request
from ryu_apps.store.base import StoreError

T = TypeVar("T")

#: A request's id, a subject of the history or a switch's name follows these.
REQUEST, EXPIRED, STORY, SWITCH = "request/", "expired/", "history/", "switch/"
COUNTERS, DRAINED, PRICES = "counters", "drained", "prices"

Count = Annotated[int, Field(ge=0, lt=2**62)]


class StoredEndpoint(TypedDict):
    """A host, and the switch that it was on."""

    host: str
    switch: str


class StoredInstance(TypedDict):
    """A running function."""

    number: Count
    function: str
    server: str
    switch: str
    mhz: Count
    max_kbps: Count | None
    shared: bool


class StoredTrie(TypedDict):
    """All that the labels of shared entries derive from, beside the path."""

    express: bool
    salt: Count


class StoredLeg(TypedDict):
    """A link is [from, to]."""

    origin: StoredEndpoint | StoredInstance
    targets: Annotated[list[StoredEndpoint | StoredInstance], Field(min_length=1)]
    links: list[tuple[str, str]]
    backup: NotRequired[list[tuple[str, str]]]
    kbps: Count
    reverse: bool
    stage: Count
    selects: bool
    trie: NotRequired[StoredTrie]
    #: In earlier formats it follows from the trie, or from whether the request is `express`.
    queue: NotRequired[Queue]
    ingress_entries: NotRequired[Count]


class StoredBound(TypedDict):
    """What a strict request is promised."""

    wait_us: Count
    worst_us: Count
    processing_us: Count
    mtu: Count


class StoredRoute(TypedDict):
    """One way to carry a request."""

    legs: list[StoredLeg]
    delay_us: Count
    version: Count
    instances: list[StoredInstance]
    bound: NotRequired[StoredBound]
    #: Each is its end and its kbit/s.
    phases: NotRequired[list[tuple[float, Count]]]


class StoredPlacement(TypedDict):
    """The first route carries the traffic."""

    routes: Annotated[list[StoredRoute], Field(min_length=1)]
    reliability: float | None


class StoredTransfer(TypedDict):
    """How a transfer stood when it was last planned."""

    size_bytes: Count
    since: float
    sent_bytes: Count
    finished: bool
    at_risk: bool
    most_kbps: Count | None


class StoredDemand(TypedDict):
    """Functions go by name, since the network file defines them."""

    source: StoredEndpoint
    targets: list[StoredEndpoint]
    backends: list[StoredEndpoint]
    kbps: Count
    reverse_kbps: Count
    max_delay_us: Count | None
    payment: float
    chain: list[str]
    shared: bool
    reliability: float | None
    replicas: Count | None
    transfer: NotRequired[StoredTransfer]
    #: These are ids, which may differ from the names that the request gives.
    apart_from: NotRequired[list[str]]
    invited: NotRequired[list[StoredEndpoint]]


class StoredTraffic(TypedDict):
    """Packets that a request claims."""

    source: str
    destination: str
    protocol: Literal["tcp", "udp", "icmp"] | None
    src_port: PortOrRange | None
    dst_port: PortOrRange | None
    sender: NotRequired[str | None]
    dscp: NotRequired[Dscp | None]
    overrides: NotRequired[bool]


class StoredRequest(TypedDict):
    """A request in force. With `starts_at` it is scheduled; else, without a placement, degraded."""

    request: Request
    created_at: float
    expires_at: float | None
    serial: Count
    multicast: bool
    express: NotRequired[bool]
    traffic: StoredTraffic
    replies: list[StoredTraffic]
    rewritten: NotRequired[list[StoredTraffic]]
    demand: StoredDemand
    placement: StoredPlacement | None
    reason: ReasonView | None
    spare: NotRequired[list[StoredRoute]]
    starts_at: NotRequired[float]
    booked_until: NotRequired[float]
    tenant: NotRequired[str]


class StoredExpiry(TypedDict):
    """A request that the time of day has ended, which may have been wrong."""

    request: Request
    created_at: float
    expires_at: float
    tenant: str | None


class StoredStory(TypedDict):
    """An event is [number, time, kind, message, code]; a meter is its switch, id and counters."""

    name: str | None
    tenant: str | None
    events: Annotated[
        list[tuple[Count, float, EventKind, str, Code | FaultCode | None]], Field(min_length=1)
    ]
    carried_bytes: int
    dropped_bytes: int
    payload_bytes: NotRequired[int]
    meters: list[tuple[str, int, int, int, int, int]]


class StoredPort(TypedDict):
    """A port of a switch."""

    number: Count
    up: bool
    mac: str


class StoredLink(TypedDict):
    """One end of a link."""

    port: Count
    up: bool
    cables: NotRequired[Count]
    #: As measured. The delay is there only if it is routed by.
    delay_us: NotRequired[Annotated[int, Field(ge=0, le=10**9)]]
    mtu: NotRequired[Annotated[int, Field(ge=68, le=65_535)]]


class StoredHost(TypedDict):
    """Where a host was last seen, and whether it is still taken to be there."""

    port: Count
    ip: str
    mac: str
    present: bool
    vlan: NotRequired[Count | None]
    #: Each is a source and a group.
    joined: NotRequired[list[tuple[str, str]]]


class StoredServer(TypedDict):
    """Where a server was last seen, and whether its instances answer probes."""

    port: Count
    up: bool
    probed: NotRequired[bool]


class StoredSwitch(TypedDict):
    """A switch as last known, with its neighbours by name."""

    dpid: int
    tcam: Count
    #: The queues that `set_queue` reaches. Earlier formats say only whether it has `queues`.
    queue_ids: NotRequired[list[Queue]]
    queues: NotRequired[bool]
    up: bool
    ports: list[StoredPort]
    links: dict[str, StoredLink]
    hosts: dict[str, StoredHost]
    servers: dict[str, StoredServer]


class StoredCounters(TypedDict):
    """The last numbers given out."""

    serial: Count
    instance: Count


def corrupt(key: str, why: object) -> StoreError:
    """The error for a value that cannot be used."""
    return StoreError(
        f"the store is corrupt: {quote(key)} cannot be read ({why}); "
        "put a backup in its place, or start on an empty store"
    )


def parse(shape: TypeAdapter[T], key: str, value: bytes) -> T:
    """A stored value, checked against its shape."""
    try:
        return shape.validate_json(value)
    except ValidationError as error:
        why = "it is not JSON" if error.errors()[0]["type"] == "json_invalid" else None
        raise corrupt(key, why or InputError.from_validation(error)) from None
