"""What the controller remembers of each request."""

import heapq
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace

from algorithms.booked_windows import Stay
from flowrules import numbering
from flowrules.circuit import Circuit
from flowrules.traffic import Claims
from netmodel.api import RequestView
from netmodel.decision import Reason, State, describe
from netmodel.demand import Demand
from netmodel.functions import LoadBalancer, Nat
from netmodel.placement import Instance, Placement, Route
from netmodel.request import Request
from netmodel.window import ALWAYS, Window
from ryu_apps.core.history import Story

#: Rejected and released requests are remembered up to this number; the oldest go first.
MOST_FINISHED = 10_000
#: Fewer are remembered if they list more destinations and functions than this between them.
MOST_FINISHED_NAMES = 100_000


@dataclass(frozen=True, slots=True)
class Record:
    """A request and its fate. It has a `circuit` and a `demand` from admission to release.

    A scheduled one has its plan as its placement, or a `reason` why that is at risk, or both. Its
    circuit has the serial 0 until it starts, unless its group's address derives from one.
    """

    id: str
    request: Request
    created_at: float
    state: State = "rejected"
    circuit: Circuit | None = None
    placement: Placement | None = None
    reason: Reason | None = None
    #: A released request keeps it only while its expiry may yet be taken back.
    expires_at: float | None = None
    #: Its window is what is booked, which may end before the request does.
    demand: Demand | None = None
    #: Extra routes booked for it. With a placement, packets may still be on them. Without one
    #: they have no legs, and keep a degraded chain's instances.
    spare: tuple[Route, ...] = ()
    tenant: str | None = None
    #: Its end by the monotonic clock, if it asked for a duration from now. Lost at a restart.
    deadline: float | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        """The id that its tenant gave it. `id` differs only if that one was already taken."""
        return self.request.id or self.id

    def id_for(self, tenant: str | None) -> str:
        """The id that a caller knows it by."""
        return self.name if tenant else self.id

    @property
    def scheduled(self) -> bool:
        """Whether it has yet to start."""
        return self.state == "scheduled"

    @property
    def installed(self) -> Placement | None:
        """The placement that switches and servers have."""
        return None if self.scheduled else self.placement

    @property
    def holding(self) -> Placement | None:
        """All that is booked for it."""
        if not self.spare:
            return self.placement
        return Placement((*(self.placement.routes if self.placement else ()), *self.spare))

    @property
    def window(self) -> Window:
        """When it is in force."""
        return Window(
            self.demand.window.start if self.demand else ALWAYS.start, self.expires_at or ALWAYS.end
        )

    @property
    def cut_at(self) -> float | None:
        """When its booking ends, if that is before the request does."""
        cut = self.demand and self.demand.window.end < self.window.end and self.holding
        return self.demand.window.end if cut and self.demand else None

    @property
    def stays(self) -> list[Stay]:
        """Its booking and the window of that. Spare routes beside a placement are left out."""
        lasting = self.placement or self.holding
        return [Stay(lasting, self.demand.window)] if lasting and self.demand else []

    @property
    def due_at(self) -> float | None:
        """When it next starts, loses its booking or expires."""
        return self.window.start if self.scheduled else self.cut_at or self.expires_at

    def rejected(self, reason: Reason) -> "Record":
        """This request, turned away."""
        return Record(self.id, self.request, self.created_at, reason=reason, tenant=self.tenant)

    def during(self, window: Window) -> "Record":
        """This request, booked for another window. It starts, or is put off, to suit."""
        assert self.demand
        state: State = "scheduled" if window.ahead else "active" if self.placement else "degraded"
        return replace(self, demand=self.demand.during(window), state=state)

    def placed(self, placement: Placement) -> "Record":
        """This request, carried on a placement, or planned on it."""
        state: State = "scheduled" if self.scheduled else "active"
        return replace(self, state=state, placement=placement, reason=None, spare=())

    def degraded(self, reason: Reason) -> "Record":
        """This request, still in force but holding nothing except the instances that it runs."""
        if self.scheduled:
            return self.ousted(reason)
        routes = self.placement.routes if self.placement else self.spare
        kept = tuple(route._replace(legs=()) for route in routes if route.instances)
        if not kept:
            return self.ousted(reason)
        return replace(self, state="degraded", placement=None, reason=reason, spare=kept)

    def ousted(self, reason: Reason) -> "Record":
        """This request, still in force but holding nothing at all."""
        return replace(self, placement=None, reason=reason, spare=()).during(self.window)

    def released(self) -> "Record":
        """This request, ended."""
        return Record(self.id, self.request, self.created_at, "released", tenant=self.tenant)

    def stateful(self, source: Route, target: Route) -> list[tuple[Instance, Instance]]:
        """Each instance of one route whose state can be copied, and its twin in another."""
        assert self.demand
        twins = zip(self.demand.chain, source.instances, target.instances, strict=True)
        return [(a, b) for f, a, b in twins if isinstance(f.behaviour, Nat | LoadBalancer)]

    def view(self) -> RequestView:
        """The decision, as REST gives it."""
        outcome = self.placement or self.reason
        view: RequestView = {
            **(describe(self.id, outcome) if outcome else {}),  # type: ignore[typeddict-item]
            "id": self.id,
            "state": self.state,
            "request": self.request.model_dump(mode="json", exclude_defaults=True),
        }
        if self.circuit and self.circuit.multicast:
            view["group"] = self.circuit.traffic.destination
        if self.circuit and self.expires_at:
            view["expires_at"] = self.expires_at
        if self.scheduled:
            view["starts_at"] = self.window.start
            if self.reason:
                view["at_risk"] = True
                view["reason"] = {"code": self.reason.code, "message": self.reason.message}
        if cut_at := self.cut_at:
            view["booked_until"] = cut_at
        if self.tenant:
            view["tenant"] = self.tenant
        return view


def visible(owned: "Record | Story", tenant: str | None) -> bool:
    """Whether a caller may see a request. One who is no tenant sees all."""
    return tenant is None or owned.tenant == tenant


class Registry:
    """Records by id, with the indexes that admission needs."""

    def __init__(self, place_of: Callable[[str], Hashable] = str) -> None:
        self.admitted: dict[str, Record] = {}
        self.claims = Claims(place_of)
        self._finished: OrderedDict[str, Record] = OrderedDict()
        self._finished_names = 0
        self._circuits: dict[str, tuple[Circuit, Window]] = {}
        self._ids: dict[int, str] = {}
        self._destinations: Counter[str] = Counter()
        self._reply_addresses: Counter[str] = Counter()
        self._timers: list[tuple[float, str]] = []
        #: How many requests in force have each priority.
        self.priorities: Counter[int] = Counter()
        #: The requests that the time of day has ended, the oldest first.
        self.expired: OrderedDict[str, Record] = OrderedDict()
        #: Ids of changed requests. `Schedule` turns this on after a clock jump, and empties it.
        self.recent: set[str] | None = None
        self.last_serial = self._last_wide = self._wide = 0

    def get(self, request_id: str) -> Record | None:
        """The record with an id."""
        return self.admitted.get(request_id) or self._finished.get(request_id)

    def id_of(self, serial: int | None) -> str | None:
        """The admitted request with a serial."""
        return self._ids.get(serial or numbering.SYSTEM)

    def involves(self, host: str) -> bool:
        """Whether a request in force begins or ends at a host."""
        demands = (record.demand for record in self.admitted.values() if record.demand)
        return any(end.name == host for d in demands for end in (d.source, *d.targets, *d.backends))

    def takes_replies_to(self, address: str) -> bool:
        """Whether some request carries replies that are sent to an address."""
        return address in self._reply_addresses

    def __iter__(self) -> Iterator[Record]:
        yield from self.admitted.values()
        yield from self._finished.values()

    def next_serial(self, most_labelled: int | None = None) -> int | None:
        """A free serial. They are used in turn, so that a stray packet meets no new owner.

        Once `most_labelled` serials with labels are in use, it is a wide one, which has no label.
        """
        labelled, wide = len(self._ids) - self._wide, numbering.WIDE_SERIALS
        if most_labelled is not None and labelled >= most_labelled:
            for _ in wide:
                self._last_wide = self._last_wide + 1 if self._last_wide + 1 in wide else wide.start
                if self._last_wide not in self._ids:
                    return self._last_wide
        for _ in range(numbering.MAX_SERIAL * (labelled < numbering.MAX_SERIAL)):
            serial = self.last_serial = self.last_serial % numbering.MAX_SERIAL + 1
            if (
                serial not in self._ids
                and numbering.multicast_address(serial) not in self._destinations
            ):
                return serial
        return None

    def claim(self, request_id: str, circuit: Circuit | None, window: Window = ALWAYS) -> None:
        """Set a circuit's serial and traffic aside for a request, in place of what it had."""
        held, during = self._circuits.get(request_id, (None, window))
        if held is circuit and during == window:
            return
        if held:
            del self._circuits[request_id]
            self._ids.pop(held.serial, None)
            self._wide -= held.serial > numbering.MAX_SERIAL
            _count_down(self._destinations, held.traffic.destination)
            for replies in held.replies:
                _count_down(self._reply_addresses, replies.destination)
            self.claims.remove(request_id, held.claims, during)
        if circuit:
            self._circuits[request_id] = circuit, window
            if circuit.serial:
                self._ids[circuit.serial] = request_id
            self._wide += circuit.serial > numbering.MAX_SERIAL
            self._destinations[circuit.traffic.destination] += 1
            for replies in circuit.replies:
                self._reply_addresses[replies.destination] += 1
            self.claims.add(request_id, circuit.claims, window)

    def put(self, record: Record) -> None:
        """Make a record what readers see under its id."""
        if earlier := self._finished.pop(record.id, None):
            self._finished_names -= _names(earlier)
        if earlier := self.admitted.get(record.id):
            self.priorities[earlier.request.priority] -= 1
        if record.state != "rejected":
            self.expired.pop(record.id, None)
        if record.circuit is None:
            self.admitted.pop(record.id, None)
            if record.expires_at:
                self.expired[record.id] = record
            self._finished[record.id] = record
            self._finished_names += _names(record)
            while len(self._finished) > MOST_FINISHED or self._finished_names > MOST_FINISHED_NAMES:
                self._finished_names -= _names(self._finished.popitem(last=False)[1])
            return
        self.admitted[record.id] = record
        self.priorities[record.request.priority] += 1
        self.set_timer(record)
        if self.recent is not None:
            self.recent.add(record.id)

    def set_timer(self, record: Record) -> None:
        """Have `pop_due` name a request when its time comes."""
        if due_at := record.due_at:
            heapq.heappush(self._timers, (due_at, record.id))
        if len(self._timers) > 2 * len(self.admitted) + 100:
            self._timers = sorted((at, r.id) for r in self.admitted.values() if (at := r.due_at))

    @property
    def next_due_at(self) -> float:
        """No request is due before this."""
        return self._timers[0][0] if self._timers else ALWAYS.end

    def pop_due(self, now: float) -> list[str]:
        """The requests whose time has come. Each is named once, unless its timer is set again."""
        due = {}
        while self.next_due_at <= now:
            due_at, request_id = heapq.heappop(self._timers)
            if (record := self.admitted.get(request_id)) and record.due_at == due_at:
                due[request_id] = record
        return list(due)


def _names(record: Record) -> int:
    return len(record.request.destinations) + len(record.request.chain)


def _count_down(counts: Counter[str], key: str) -> None:
    counts[key] -= 1
    if not counts[key]:
        del counts[key]
