"""The answer to a request, in the form that REST and the simulator both give."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, NotRequired, Self, TypeGuard, get_args

from pydantic import Field
from typing_extensions import TypedDict

from netmodel.placement import Placement
from netmodel.units import to_mbps, to_ms

State = Literal["active", "rejected", "degraded", "released", "scheduled"]
Code = Literal[
    "bandwidth",
    "tcam",
    "compute",
    "delay",
    "reliability",
    "unreachable",
    "conflict",
    "policy",
    "switch",
    "preempted",
    "quota",
]
#: The reason codes that mean that a resource has too little free capacity.
NO_ROOM = "bandwidth", "tcam", "compute"
BottleneckKind = Literal[
    "link",
    "uplink",
    "downlink",
    "host_link",
    "buffer",
    "table",
    "meters",
    "groups",
    "server",
    "instance",
]
#: The ways in which a rejected request could be made to fit.
OfferField = Literal[
    "max_mbps",
    "latest_end_at",
    "earliest_start_at",
    "max_burst_ms",
    "least_delay_ms",
    "earliest_deadline",
]
#: What an active request may be going without.
FaultCode = Literal["delay", "loss", "unprotected", "unreached", "function", "not_apart"]
FAULT_CODES: tuple[FaultCode, ...] = get_args(FaultCode)


def is_fault(code: object) -> TypeGuard[FaultCode]:
    """Whether a code is that of a fault."""
    return code in FAULT_CODES


class Bottleneck(NamedTuple):
    """A resource that lacks room."""

    kind: BottleneckKind
    names: tuple[str, ...]


class _CodeAndMessage(NamedTuple):
    code: Code
    message: str


class Reason(_CodeAndMessage):
    """Why a request is not carried.

    It unpacks and compares as `(code, message)`, which users' programs rely on. So `bottleneck` is
    an attribute beside the tuple. It says nothing that the message does not, since tenants see it.
    """

    bottleneck: Bottleneck | None = None

    def __new__(cls, code: Code, message: str, bottleneck: Bottleneck | None = None) -> Self:
        reason = tuple.__new__(cls, (code, message))
        if bottleneck is not None:
            reason.bottleneck = bottleneck
        return reason

    def reworded(self, message: str, code: Code | None = None) -> "Reason":
        """A reason with the same bottleneck, whose message quotes this one's."""
        return Reason(code or self.code, message, self.bottleneck)


Outcome = Placement | Reason


class BottleneckView(TypedDict):
    """A resource that lacks room."""

    kind: Annotated[
        BottleneckKind,
        Field(description="What it is. Under shared duplex, a host has just a `host_link`."),
    ]
    names: Annotated[
        list[str],
        Field(
            description="Its switch, host or server. For a link, its two switches, the sender"
            " first. For a buffer, those of its link. For an instance, its function and server."
        ),
    ]


class ReasonView(TypedDict):
    """Why a request is not carried."""

    code: Code
    message: str
    bottleneck: NotRequired[
        Annotated[BottleneckView, Field(description="What lacks room, if the message names it.")]
    ]


class FaultView(TypedDict):
    """Something that an active request was promised, and is not getting."""

    code: FaultCode
    message: str


class PhaseView(TypedDict):
    """A rate that is booked from the end of the phase before, until a time."""

    until: float
    mbps: float


class EarlierRouteView(TypedDict):
    """The links that a request had until a slot."""

    until: float
    links: list[list[str]]


class Decision(TypedDict):
    """What became of a request."""

    id: Annotated[str, Field(description="The request's id.")]
    state: Annotated[
        State, Field(description="A `degraded` request is in force, but has no route for now.")
    ]
    reason: NotRequired[Annotated[ReasonView, Field(description="Why it is not carried.")]]
    links: NotRequired[
        Annotated[
            list[list[str]],
            Field(description="Each link that the traffic crosses, as its two switches."),
        ]
    ]
    reverse_links: NotRequired[
        Annotated[list[list[str]], Field(description="The same for the way back.")]
    ]
    backup_links: NotRequired[
        Annotated[list[list[str]], Field(description="The backup path of a protected request.")]
    ]
    reverse_backup_links: NotRequired[
        Annotated[list[list[str]], Field(description="The backup path of its way back.")]
    ]
    entries: NotRequired[
        Annotated[
            dict[str, int], Field(description="How many entries of its own it has on each switch.")
        ]
    ]
    shared_entries: NotRequired[
        Annotated[dict[str, int], Field(description="The entries that other requests may use too.")]
    ]
    servers: NotRequired[
        Annotated[
            list[str],
            Field(description="The server of each function, or of each replica, primary first."),
        ]
    ]
    instances: NotRequired[
        Annotated[list[str], Field(description="The ids of its chain's instances.")]
    ]
    reliability: NotRequired[
        Annotated[float, Field(description="The reliability that its replicas achieve.")]
    ]
    delay_ms: NotRequired[Annotated[float, Field(description="The one-way delay of its route.")]]
    worst_delay_ms: NotRequired[
        Annotated[
            float,
            Field(description="Under `strict_delay`, the longest that a packet can take, queued."),
        ]
    ]
    phases: NotRequired[
        Annotated[list[PhaseView], Field(description="For a transfer, the rates that are booked.")]
    ]
    sent_megabytes: NotRequired[
        Annotated[float, Field(description="What a transfer has sent, less headers.")]
    ]
    availability: NotRequired[
        Annotated[
            float,
            Field(
                description="In a simulation with failures, the share of its time it was served."
            ),
        ]
    ]
    earlier_routes: NotRequired[
        Annotated[
            list[EarlierRouteView],
            Field(description="In a simulation, the routes that it has left."),
        ]
    ]
    faults: NotRequired[
        Annotated[list[FaultView], Field(description="What it is not getting, if anything.")]
    ]
    warnings: NotRequired[
        Annotated[
            list[str],
            Field(description="Notes on TCP or ICMP with no way back, and on assumed link speeds."),
        ]
    ]


def reason_view(reason: Reason) -> ReasonView:
    """A reason as plain data."""
    view: ReasonView = {"code": reason.code, "message": reason.message}
    if reason.bottleneck:
        kind, names = reason.bottleneck
        view["bottleneck"] = {"kind": kind, "names": list(names)}
    return view


def describe(request_id: str, outcome: Outcome) -> Decision:
    """The `Decision` for a placement (active) or for a reason (rejected)."""
    if isinstance(outcome, Reason):
        return {"id": request_id, "state": "rejected", "reason": reason_view(outcome)}
    route = outcome.route
    decision: Decision = {
        "id": request_id,
        "state": "active",
        "links": [list(arc) for arc in outcome.links],
        "entries": outcome.entries,
        "servers": [instance.server for instance in route.instances],
        "delay_ms": to_ms(route.delay_us),
    }
    if (worst_us := outcome.worst_us) is not None:
        decision["worst_delay_ms"] = to_ms(worst_us)
    if route.phases:
        decision["phases"] = [{"until": end, "mbps": to_mbps(kbps)} for end, kbps in route.phases]
    if shared := outcome.shared:
        decision["entries"] = {switch: n for switch, n in outcome.entries.items() if n}
        decision["shared_entries"] = dict(Counter(entry.switch for entry in reversed(shared)))
    if route.instances:
        decision["instances"] = [instance.name for instance in outcome.loads]
    if outcome.reliability is not None:
        decision["servers"] = [replica.instances[0].server for replica in outcome.routes]
        decision["reliability"] = outcome.reliability
    if any(leg.reverse for leg in route.legs):
        decision["reverse_links"] = [list(arc) for arc in outcome.reverse_links]
    for leg in route.legs:
        if leg.backup and leg.reverse:
            decision["reverse_backup_links"] = [list(arc) for arc in leg.backup]
        elif leg.backup:
            decision["backup_links"] = [list(arc) for arc in leg.backup]
    return decision


def route_text(links: Sequence[Sequence[str]]) -> str:
    """Links as text, with consecutive ones joined into paths: `s1 > s2 > s4, s2 > s3`."""
    runs: list[list[str]] = []
    for tail, head in links:
        if runs and runs[-1][-1] == tail:
            runs[-1].append(head)
        else:
            runs.append([tail, head])
    return ", ".join(" > ".join(run) for run in runs) or "within one switch"
