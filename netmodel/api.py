"""The bodies of the REST API, shared by the controller and its client."""

from typing import Annotated, Any, Literal, NotRequired, Self

from pydantic import Field, model_validator
from typing_extensions import TypedDict

from netmodel.decision import Code, Decision, FaultCode, FaultView, OfferField, ReasonView
from netmodel.errors import InputError
from netmodel.fields import Many, Model
from netmodel.labels import LabelValue
from netmodel.request import Request

MAX_BATCH = 10_000

#: Only what is `up` takes new traffic. What is `unknown` cannot be reached, and keeps what it has.
Status = Literal["up", "down", "unknown"]

EventKind = Literal[
    "admitted", "scheduled", "rejected", "started", "amended", "released", "expired", "reinstated",
    "rerouted", "moved", "failover", "degraded", "preempted", "restored", "at_risk", "replanned",
    "fault", "fault_ended", "finished",
    "link_up", "link_down", "switch_up", "switch_down", "host_up", "host_down",
    "server_up", "server_down", "drained", "reopened", "controller_started", "clock_jumped",
    "reloaded",
]  # fmt: skip


class Batch(Model):
    """Requests to decide as one time slot."""

    requests: Annotated[Many[Request], Field(max_length=MAX_BATCH, fail_fast=True)]
    jointly: bool = Field(False, description="Decide them in whatever order admits the most.")
    atomic: bool = Field(False, description="Admit all or none. It implies `jointly`.")


class RequestFile(Model):
    """The requests that are to be in force."""

    name: LabelValue = Field(
        min_length=1,
        description="What the file goes by. Its requests get it as the label `applied`.",
    )
    requests: Annotated[
        Many[Request], Field(max_length=MAX_BATCH, fail_fast=True, description="Each has an id.")
    ]
    prune: bool = Field(False, description="Release those with that label which it does not list.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        seen = set()
        for i, request in enumerate(self.requests):
            if request.id is None:
                raise InputError.at(("requests", i, "id"), "is required, to know the request again")
            if request.id in seen:
                raise InputError.at(("requests", i, "id"), f"{request.id} is in this file twice")
            seen.add(request.id)
        return self


class PlacedView(TypedDict):
    """An instance, and its server."""

    id: str
    function: str
    server: str


class MoveView(PlacedView):
    """An instance that has left `server`."""

    to: str


class StuckView(PlacedView):
    """An instance that could not leave `server`."""

    reason: ReasonView


class ReroutedView(TypedDict):
    """A request, or a reservation, and the links that it has moved to."""

    id: str
    links: list[list[str]]
    faults: NotRequired[list[FaultView]]


class StrandedView(TypedDict):
    """A request or a reservation, and what stands in its way."""

    id: str
    reason: ReasonView


class RoutesView(TypedDict):
    """The requests that have left a drained part, and those that are still on it."""

    moved: list[ReroutedView]
    stuck: list[StrandedView]


class InstancesMovedView(TypedDict):
    """The instances that have left their servers, and those that could not."""

    moved: list[MoveView]
    stuck: list[StuckView]


class DrainView(InstancesMovedView):
    """What became of a drained server's instances, and of any reservations that planned on it."""

    server: str
    reservations: NotRequired[RoutesView]
    dry_run: NotRequired[bool]


class LinkDrainView(RoutesView):
    """What became of the requests on a drained link."""

    link: list[str]
    dry_run: NotRequired[bool]


class SwitchDrainView(RoutesView):
    """What became of the requests on a drained switch, and of the instances on its servers."""

    switch: str
    instances: InstancesMovedView
    dry_run: NotRequired[bool]


class ShortenedView(ReroutedView):
    """A request, or a reservation, with the links that it had `before`."""

    before: list[list[str]]


class OptimizeView(TypedDict):
    """The requests that have moved to shorter routes, and what that frees on all links together."""

    moved: list[ShortenedView]
    freed_mbps: float
    dry_run: NotRequired[bool]


class AvailabilityView(TypedDict):
    """The largest rate that fits in a window, and the earliest start for the rate asked, if any."""

    max_mbps: float
    earliest_start_at: float | None
    latest_end_at: NotRequired[
        Annotated[float, Field(description="Until when the rate fits, before a reservation.")]
    ]
    max_reverse_mbps: NotRequired[
        Annotated[float, Field(description="The way back beside `max_mbps`, if it must be lower.")]
    ]
    max_burst_ms: NotRequired[
        Annotated[float, Field(description="The longest `burst_ms` with which the rate fits.")]
    ]
    least_delay_ms: NotRequired[
        Annotated[float, Field(description="The least `max_delay_ms` that can be kept strictly.")]
    ]
    earliest_deadline: NotRequired[
        Annotated[float, Field(description="The first `deadline` by which a transfer fits.")]
    ]
    refused: NotRequired[
        Annotated[
            dict[OfferField, ReasonView],
            Field(description="Which of these have room, but would not be admitted, and why."),
        ]
    ]


class PreemptionView(TypedDict):
    """The requests that give way, by id. Those of other tenants are only counted."""

    moved: list[str]
    degraded: list[str]
    others: NotRequired[int]


class SubjectView(TypedDict):
    """A part of the network."""

    kind: Annotated[Literal["switch", "link", "host", "server"], Field(description="What it is.")]
    names: Annotated[list[str], Field(description="Its name, or those of a link's two switches.")]


class EventView(TypedDict):
    """Something that happened to a `request`, or else to the network. Numbers rise with time."""

    number: int
    time: float
    kind: EventKind
    message: str
    request: NotRequired[str]
    tenant: NotRequired[Annotated[str, Field(description="Whose request it is.")]]
    code: NotRequired[Code | FaultCode]
    subject: NotRequired[Annotated[SubjectView, Field(description="The part that it befell.")]]


class ChangeView(TypedDict):
    """The fields of a request that differ, as they were and as they are to be."""

    id: str
    before: dict[str, Any]
    after: dict[str, Any]


class ApplyView(TypedDict):
    """How a file differs from what was in force. With a `reason`, nothing has changed."""

    added: list[str]
    changed: list[ChangeView]
    removed: list[str]
    unchanged: int
    over: Annotated[list[str], Field(description="Those whose windows have ended.")]
    left: Annotated[list[str], Field(description="Those that `prune` would release.")]
    reason: NotRequired[ReasonView]
    refused: NotRequired[list[StrandedView]]
    dry_run: NotRequired[bool]


class ReleasedView(TypedDict):
    """The requests that were released, and the switches that keep rules until they reconnect."""

    released: list[str]
    pending_switches: list[str]
    dry_run: NotRequired[bool]


class EventPage(TypedDict):
    """Events in order. `more` lie beyond the page, and `after=last` gives those that follow it.

    A page of one request's has the bytes that its meters have passed and dropped.
    """

    events: list[EventView]
    more: bool
    last: int
    carried_bytes: NotRequired[int]
    dropped_bytes: NotRequired[int]


class CostsView(TypedDict):
    """A slot's costs: of the shared instances that run, the launches, the migrations, the links."""

    service: float
    setup: float
    migration: float
    links: float


class ScalingView(TypedDict):
    """What one call did to the shared instances."""

    launches: list[PlacedView]
    migrations: list[MoveView]
    costs: CostsView
    hops: Annotated[int, Field(description="How many links all the shared chains now cross.")]


class RequestView(Decision):
    """A decision, with the request that it answers.

    A scheduled one `starts_at` a time. It, or a transfer, has a `reason` if it is `at_risk`. One
    that is only `booked_until` a time before its end must then give its room up to a reservation.
    """

    request: dict[str, Any]
    group: NotRequired[str]
    joined: NotRequired[
        Annotated[list[str], Field(description="With `igmp`, the destinations that have joined.")]
    ]
    starts_at: NotRequired[float]
    expires_at: NotRequired[float]
    booked_until: NotRequired[float]
    at_risk: NotRequired[bool]
    allowed_mbps: NotRequired[
        Annotated[float, Field(description="What a borrower or a transfer may send at present.")]
    ]
    finished: NotRequired[
        Annotated[bool, Field(description="Whether it has sent all, and its sender has stopped.")]
    ]
    expected_end_at: NotRequired[
        Annotated[
            float | None,
            Field(description="When it will have, at present rates. Null if not by its deadline."),
        ]
    ]
    tenant: NotRequired[str]
    preempts: NotRequired[PreemptionView]
    would_fit: NotRequired[AvailabilityView]
    refused: NotRequired[
        Annotated[bool, Field(description="A change was refused, and the `reason` says why.")]
    ]
    dry_run: NotRequired[bool]
    pending_switches: NotRequired[list[str]]
    scaling: NotRequired[ScalingView]


class BatchView(TypedDict):
    """One decision per request, in the order given.

    A solver may add its `bound` on the objective, and whether its plan is `proven` optimal.
    """

    decisions: list[RequestView]
    bound: NotRequired[float]
    proven: NotRequired[bool]
    dry_run: NotRequired[bool]
    scaling: NotRequired[ScalingView]


class RequestPage(TypedDict):
    """One page of the requests that pass the filters, by default the oldest first."""

    requests: list[RequestView]
    total: int
    next_offset: int | None


class SwitchView(TypedDict):
    """A switch, with its booked entries and its capacity. `position` is for drawing a map."""

    name: str
    dpid: int
    up: bool
    status: Status
    closed: bool
    entries: int
    tcam: int
    position: NotRequired[list[float]]


class LinkView(TypedDict):
    """A link, with what is booked from `a` to `b` and back."""

    a: str
    b: str
    a_port: int
    b_port: int
    up: bool
    status: Status
    closed: bool
    mbps: float
    delay_ms: Annotated[float, Field(description="The one-way delay that is routed by.")]
    measured_delay_ms: Annotated[float | None, Field(description="Null until it is measured.")]
    mtu: Annotated[int | None, Field(description="As measured, or until then as the file gives.")]
    booked_ab_mbps: float
    booked_ba_mbps: float


class HostView(TypedDict):
    """A host that has been located. `mbps` is null where its link is not booked."""

    name: str
    ip: str
    mac: str
    vlan: int | None
    switch: str
    port: int
    up: bool
    mbps: float | None
    booked_up_mbps: float
    booked_down_mbps: float


class ServerView(TypedDict):
    """A declared server. `port` is null until it is known. A drain leaves it `closed`."""

    name: str
    switch: str
    port: int | None
    up: bool
    status: Status
    closed: bool
    mhz: int
    booked_mhz: int
    instances: int


class InstanceView(TypedDict):
    """A function on a server. `pid` is its process there, and null while it does not run."""

    id: str
    function: str
    server: str
    role: str
    requests: list[str]
    pid: int | None
    mhz: int
    booked_mbps: float
    counters: dict[str, int]


class InstancesView(TypedDict):
    """Every instance that a request holds, oldest first."""

    instances: list[InstanceView]


class LogsView(TypedDict):
    """The end of an instance's output, oldest first, with its control characters spelled out."""

    id: str
    server: str
    lines: list[str]


class TopologyView(TypedDict):
    """The network as discovered."""

    duplex: str
    switches: list[SwitchView]
    links: list[LinkView]
    hosts: list[HostView]
    servers: list[ServerView]


class LayoutView(TypedDict):
    """A drawing of every switch that is declared or has been found."""

    positions: Annotated[
        dict[str, list[float]],
        Field(description="x and y by switch. y grows downwards, and 1 is the room for a switch."),
    ]
    tiers: Annotated[
        list[list[str]],
        Field(description="The switches of each row from the top, if the network is drawn so."),
    ]
    pods: Annotated[
        list[list[str]],
        Field(description="With three tiers, the groups of switches that only the top one joins."),
    ]


class LoadSample(TypedDict):
    """The load on one direction of a link."""

    time: Annotated[float, Field(description="When it was taken, as a Unix time.")]
    booked_mbps: Annotated[
        float, Field(description="What was booked then; under shared duplex, in both directions.")
    ]
    measured_mbps: Annotated[
        float | None,
        Field(description="The mean since the reading before. Null if neither switch gave one."),
    ]


class LinkUserView(TypedDict):
    """What one request books of a link, for a backup too."""

    id: Annotated[str, Field(description="The request's id.")]
    ab_mbps: Annotated[float, Field(description="From `a` to `b`.")]
    ba_mbps: Annotated[float, Field(description="From `b` to `a`.")]


class LinkBookingView(LinkUserView):
    """What a reservation, or a later phase of a transfer, will book of a link."""

    starts_at: Annotated[float, Field(description="When the booking begins.")]
    ends_at: Annotated[float | None, Field(description="When it ends, if it does.")]


class LinkLoadView(TypedDict):
    """A link's recent load, and its requests. A tenant gets its own requests, and no samples."""

    a: Annotated[str, Field(description="The switch that the URL names first.")]
    b: Annotated[str, Field(description="The other switch.")]
    now: Annotated[float, Field(description="The controller's Unix time.")]
    interval_s: Annotated[float, Field(description="The time between samples.")]
    ab: Annotated[list[LoadSample], Field(description="From `a` to `b`, the oldest first.")]
    ba: Annotated[list[LoadSample], Field(description="From `b` to `a`, the oldest first.")]
    requests: Annotated[
        list[LinkUserView], Field(description="Those that book it now, the largest first.")
    ]
    total: Annotated[int, Field(description="How many book it, listed or not.")]
    borrowed_ab_mbps: Annotated[
        float, Field(description="What borrowers may send beyond their bookings, from `a` to `b`.")
    ]
    borrowed_ba_mbps: Annotated[float, Field(description="The same from `b` to `a`.")]
    upcoming: Annotated[
        list[LinkBookingView], Field(description="The bookings yet to begin, the soonest first.")
    ]
    upcoming_total: Annotated[int, Field(description="How many of those there are.")]


class MeteredView(TypedDict):
    """What the meters of one direction have counted. They begin again when they are replaced."""

    passed_bytes: int
    dropped_bytes: int


class LossView(TypedDict):
    """The loss after a request's meter. Counters do not show less than 1%."""

    share: Annotated[float, Field(description="From 0 to 1.")]


class DelayView(TypedDict):
    """The latest probes in a request's class, added up along its route.

    They cover the links between switches, and functions count with their stated delays.
    """

    median_ms: float
    worst_ms: float


class MeasuresView(TypedDict):
    """What is measured of a request. Two readings of its meters give its rate."""

    id: str
    steady_s: Annotated[float, Field(description="When it was read, by a clock that never jumps.")]
    forward: NotRequired[MeteredView]
    reverse: NotRequired[MeteredView]
    loss: NotRequired[LossView]
    delay: NotRequired[DelayView]
    unmeasured: Annotated[
        dict[Literal["rate", "loss", "delay"], str],
        Field(description="Why there is no figure, for each that has none."),
    ]


class CallerView(TypedDict):
    """What a token may do. Where no token is needed, everyone is a `writer`."""

    role: Literal["writer", "reader", "tenant"]
    tenant: NotRequired[str]


class FlowText(TypedDict):
    """A flow as `sluice flows` prints it."""

    request: Annotated[str, Field(description="Its request, or its owner in brackets.")]
    priority: Annotated[str, Field(description="Its priority, and its table unless that is 0.")]
    match: Annotated[str, Field(description="The packets that it takes.")]
    actions: Annotated[str, Field(description="What it does with them, its meter first.")]


class FlowView(TypedDict):
    """A flow entry. `owner` is `request`, `shared`, `system`, `best-effort` or `foreign`."""

    request: str | None
    owner: str
    table: int
    priority: int
    cookie: str
    match: dict[str, int | str]
    actions: list[str]
    meter: int | None
    packets: int
    bytes: int
    text: NotRequired[Annotated[FlowText, Field(description="The flow in words.")]]


class GroupView(TypedDict):
    """A group entry, with the actions of each bucket."""

    request: str | None
    id: int
    type: str
    buckets: list[list[str]]
    packets: int
    bytes: int
    text: NotRequired[Annotated[str, Field(description="The buckets in words, a line for each.")]]


class MeterView(TypedDict):
    """A meter. `packets` and `bytes` count what was offered to it, dropped or not."""

    request: str | None
    id: int
    mbps: float
    burst_kbit: int
    packets: int
    bytes: int
    dropped_packets: int
    dropped_bytes: int


class TablesView(TypedDict):
    """What a switch holds, read from the switch."""

    switch: str
    flows: list[FlowView]
    groups: list[GroupView]
    meters: list[MeterView]


class HopView(TypedDict):
    """What one switch does with the traced packet."""

    switch: str
    in_port: int
    actions: list[str]
    to: list[str]


class DropView(TypedDict):
    """The switch at which a packet ends, and the cause, with its cure."""

    switch: str
    reason: str


class WalkView(TypedDict):
    """A packet's way through the tables, with the `functions` and `instances` that it passes.

    `ok` if it passes its chain in order, and each destination, and no other, gets it once.
    """

    hops: list[HopView]
    functions: list[str]
    instances: list[str]
    delivered: list[str]
    ok: bool
    #: Where and why it goes no further.
    dropped: NotRequired[DropView]


class TraceView(WalkView):
    """The forward walk of a request, and the walk back if it reserves one."""

    id: str
    reverse: NotRequired[WalkView]
    notes: NotRequired[list[str]]
    faults: NotRequired[list[FaultView]]


class PacketTraceView(WalkView):
    """The walk of any `packet`, and of its reply if it arrives. `ok` if it reaches its host."""

    packet: str
    reverse: NotRequired[WalkView]
    #: What else would keep it from working, though the tables carry it.
    notes: list[str]


class FindingView(TypedDict):
    """Something that is wrong with the network or its file. The message gives the cure."""

    code: str
    message: str
    subject: NotRequired[Annotated[SubjectView, Field(description="The part at fault, if one is.")]]


class DiagnosisView(TypedDict):
    """No findings means a sound network."""

    findings: list[FindingView]


class BacklogView(TypedDict):
    """Work that has waited too long.

    It waits for the `store`, `instances`, `switches` or a `solver`; or for the controller's own
    `repairs` or `clock` to get on.
    """

    waiting_for: str
    count: int
    seconds: float


class RefusalView(TypedDict):
    """A switch that does not let this controller run it."""

    switch: str
    reason: str


class HealthView(TypedDict):
    """Readiness, with counts of what is up."""

    ready: bool
    status: str
    role: Literal["leader", "standby"]
    leader: str | None
    framework: str
    policy: str
    switches: int
    links: int
    hosts: int
    servers: int
    requests: int
    stuck: list[BacklogView]
    refusing: list[RefusalView]


class ProblemView(TypedDict):
    """One field at fault."""

    field: str
    message: str


class ErrorView(TypedDict):
    """Why a call failed."""

    error: str
    leader: NotRequired[str | None]
    problems: NotRequired[list[ProblemView]]


class ReplacedView(MoveView):
    """An instance whose function has changed. Its successor is on the server `to`."""

    restarted: Annotated[
        bool, Field(description="It stopped before its successor started, for want of room.")
    ]


class ReloadView(TypedDict):
    """How the files differ, and what that did to requests. `degraded` has those at risk too."""

    changes: list[str]
    moved: list[ReroutedView]
    degraded: list[StrandedView]
    restored: list[str]
    replaced: list[ReplacedView]
    stuck: Annotated[
        list[StrandedView], Field(description="They run as before, and are tried again.")
    ]
    dry_run: NotRequired[bool]
