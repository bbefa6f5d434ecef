"""What the controller knows of one request: that it is in force, or how it ended."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol

from algorithms.booked_windows import Stay, stays_of
from flowrules.circuit import Circuit
from netmodel.api import RequestView
from netmodel.decision import Reason, State, describe, reason_view
from netmodel.demand import Demand
from netmodel.functions import LoadBalancer, Nat
from netmodel.placement import Instance, Placement, Route
from netmodel.request import Request
from netmodel.units import to_us
from netmodel.window import ALWAYS, Window

#: Roughly what a request takes in memory, and what each name in its lists adds to its letters.
_REQUEST_BYTES, _NAME_BYTES = 1500, 80
LATE = Reason("bandwidth", "too little room is left to be sure of its deadline")


@dataclass(frozen=True, slots=True)
class Placed:
    """It runs on a placement, or will from its start. Packets may still be on `spare` routes."""

    placement: Placement
    spare: tuple[Route, ...] = ()


@dataclass(frozen=True, slots=True)
class AtRisk:
    """It has yet to start, and keeps a placement that would not work now."""

    placement: Placement
    reason: Reason


@dataclass(frozen=True, slots=True)
class Unplaced:
    """It has no route. The `kept` routes have no legs, and hold a chain's instances."""

    reason: Reason
    kept: tuple[Route, ...] = ()


Standing = Placed | AtRisk | Unplaced


@dataclass(frozen=True, slots=True)
class _Known:
    id: str
    request: Request
    created_at: float
    tenant: str | None

    @property
    def name(self) -> str:
        """The id that its tenant gave it. `id` differs only if that one was already taken."""
        return self.request.id or self.id

    def id_for(self, tenant: str | None) -> str:
        """The id that a caller knows it by."""
        return self.name if tenant else self.id

    @property
    def size(self) -> int:
        """About how many bytes it takes to remember."""
        request = self.request
        names = [*request.destinations, *request.chain, *request.avoid.switches]
        names += (*request.path, *request.apart_from, *request.labels, *request.labels.values())
        names += (name for link in request.avoid.links for name in link)
        return _REQUEST_BYTES + _NAME_BYTES * len(names) + sum(map(len, names))

    def rejected(self, reason: Reason) -> "Rejected":
        """This request, turned away."""
        return Rejected(self.id, self.request, self.created_at, self.tenant, reason)

    def released(self, expires_at: float | None = None) -> "Released":
        """This request, ended."""
        return Released(self.id, self.request, self.created_at, self.tenant, expires_at)

    def _view(self, state: State, outcome: Placement | Reason | None) -> RequestView:
        view: RequestView = {
            **(describe(self.id, outcome) if outcome else {}),  # type: ignore[typeddict-item]
            "id": self.id,
            "state": state,
            "request": self.request.model_dump(mode="json", exclude_defaults=True),
        }
        if self.tenant:
            view["tenant"] = self.tenant
        return view


@dataclass(frozen=True, slots=True)
class _Ended(_Known):
    placement: ClassVar[None] = None
    installed: ClassVar[None] = None
    holding: ClassVar[None] = None
    due_at: ClassVar[None] = None
    risk: ClassVar[None] = None
    scheduled: ClassVar[bool] = False


@dataclass(frozen=True, slots=True)
class Rejected(_Ended):
    """A request that was turned away."""

    reason: Reason
    state: ClassVar[State] = "rejected"
    window: ClassVar[Window] = ALWAYS

    def view(self) -> RequestView:
        """The decision, as REST gives it."""
        return self._view(self.state, self.reason)


@dataclass(frozen=True, slots=True)
class Released(_Ended):
    """A request that was in force. It has `expires_at` while its expiry may yet be taken back."""

    expires_at: float | None = None
    state: ClassVar[State] = "released"
    reason: ClassVar[None] = None

    @property
    def window(self) -> Window:
        """Until when it was in force, if that is still of use."""
        return Window(end=self.expires_at or ALWAYS.end)

    def view(self) -> RequestView:
        """The decision, as REST gives it."""
        return self._view(self.state, None)


@dataclass(frozen=True, slots=True)
class Record(_Known):
    """A request in force. It is scheduled for as long as its demand's window is ahead.

    Its circuit has the serial 0 until it starts, unless its group's address derives from one.
    """

    circuit: Circuit
    #: Its window is what is booked, which may end before the request does.
    demand: Demand
    standing: Standing
    expires_at: float | None = None
    #: Its end by the monotonic clock, if it asked for a duration from now. Lost at a restart.
    deadline: float | None = field(default=None, compare=False)

    @property
    def scheduled(self) -> bool:
        """Whether it has yet to start."""
        return self.demand.window.ahead

    @property
    def client(self) -> Hashable:
        """Who is held to its rate: its tenant, or without one its source."""
        return self.tenant or self.demand.source

    @property
    def state(self) -> State:
        """Its state, as clients know it."""
        if self.scheduled:
            return "scheduled"
        return "degraded" if isinstance(self.standing, Unplaced) else "active"

    @property
    def placement(self) -> Placement | None:
        """What it runs on, or is planned on."""
        return None if isinstance(self.standing, Unplaced) else self.standing.placement

    @property
    def reason(self) -> Reason | None:
        """Why it is degraded, or at risk."""
        return None if isinstance(self.standing, Placed) else self.standing.reason

    @property
    def risk(self) -> Reason | None:
        """Why a reservation may not start, or a transfer not finish in time."""
        transfer = self.demand.transfer
        if self.reason and (self.scheduled or (transfer and not transfer.finished)):
            return self.reason
        return LATE if transfer and transfer.at_risk else None

    @property
    def spare(self) -> tuple[Route, ...]:
        """The routes that are booked for it, apart from its placement."""
        if isinstance(self.standing, Placed):
            return self.standing.spare
        return self.standing.kept if isinstance(self.standing, Unplaced) else ()

    @property
    def installed(self) -> Placement | None:
        """The placement that switches and servers have."""
        return None if self.scheduled else self.placement

    @property
    def holding(self) -> Placement | None:
        """All that is booked for it."""
        placement, spare = self.placement, self.spare
        if not spare:
            return placement
        return Placement(placement.routes + spare if placement else spare)

    @property
    def window(self) -> Window:
        """When it is in force."""
        return Window(self.demand.window.start, self.expires_at or ALWAYS.end)

    @property
    def cut_at(self) -> float | None:
        """When its booking ends, if that is before the request does."""
        end = self.demand.window.end
        return end if end < (self.expires_at or ALWAYS.end) and self.holding else None

    @property
    def troubled(self) -> bool:
        """Whether recovery has work to do for it: it lacks a route or time, or has spare routes."""
        return bool(self.reason or self.spare or self.cut_at)

    @property
    def stays(self) -> list[Stay]:
        """Its booking and the window of that. Spare routes beside a placement are left out."""
        lasting = self.placement or self.holding
        return stays_of(lasting, self.demand.window) if lasting else []

    @property
    def due_at(self) -> float | None:
        """When it next starts, enters another phase, loses its booking or expires."""
        if self.scheduled:
            return self.demand.window.start
        end = self.cut_at or self.expires_at
        phases = self.placement.route.phases if self.placement else ()
        return min(end, phases[0].until) if end and len(phases) > 1 else end

    @property
    def floor_kbps(self) -> int:
        """The rate that is booked for it now, forwards."""
        installed = self.installed
        return installed.route.legs[0].kbps if installed and installed.route.legs else 0

    def in_phase_at(self, now: float) -> "Record":
        """This request, without the phases that are over. The same object if none is."""
        placement = self.placement
        phases = placement.route.phases if placement else ()
        over = sum(phase.until <= now for phase in phases[:-1])
        if not (placement and over):
            return self
        stepped = Placement((placement.route.in_phases(phases[over:]),))
        return self._with(Placed(stepped, self.spare))

    def during(self, window: Window) -> "Record":
        """This request, booked for another window. It starts, or is put off, to suit."""
        standing = self.standing
        if window.ahead != self.scheduled:  # risks and spare routes belong to one side of the start
            if isinstance(standing, Unplaced):
                standing = Unplaced(standing.reason)
            else:
                standing = Placed(standing.placement)
        return replace(self, demand=self.demand.during(window), standing=standing)

    def placed(self, placement: Placement) -> "Record":
        """This request, carried on a placement, or planned on it.

        A strict one's bound becomes what it is promised there, so whatever moves it keeps to that.
        """
        if self.demand.strict and (worst_us := placement.worst_us) is not None:
            demand = replace(self.demand, max_delay_us=worst_us)
            return replace(self, demand=demand, standing=Placed(placement))
        return self._with(Placed(placement))

    def loosened(self) -> "Record":
        """This request, with the delay bound that it asked for. The same object if it has that."""
        asked_us = to_us(self.request.max_delay_ms or 0)
        if not self.demand.strict or self.demand.max_delay_us == asked_us:
            return self
        return replace(self, demand=replace(self.demand, max_delay_us=asked_us))

    def keeping(self, booked: Placement | None) -> "Record":
        """This request, with whatever else is booked for it as its spare routes."""
        installed = self.installed
        if installed is None or booked is None or booked is installed:
            return self
        spare = tuple(route for route in booked.routes if route not in installed.routes)
        return self._with(Placed(installed, spare))

    def without_spare(self) -> "Record":
        """This request, once its packets have left its old routes. The same object if they have."""
        installed = self.installed
        return self._with(Placed(installed)) if installed and self.spare else self

    def at_risk(self, reason: Reason) -> "Record":
        """This reservation, with a reason why it could not start now."""
        placement = self.placement
        return self._with(AtRisk(placement, reason) if placement else Unplaced(reason))

    def degraded(self, reason: Reason) -> "Record":
        """This request, still in force but holding nothing except the instances that it runs."""
        routes = self.installed.routes if self.installed else self.spare
        kept = tuple(route._replace(legs=()) for route in routes if route.instances)
        return self.loosened()._with(Unplaced(reason, kept)) if kept else self.ousted(reason)

    def ousted(self, reason: Reason) -> "Record":
        """This request, still in force but holding nothing at all."""
        demand = self.loosened().demand.during(self.window)
        return replace(self, demand=demand, standing=Unplaced(reason))

    def _with(self, standing: Standing) -> "Record":
        # Every admission passes here, and `replace` takes three times as long.
        return Record(
            self.id, self.request, self.created_at, self.tenant,
            self.circuit, self.demand, standing, self.expires_at, self.deadline,
        )  # fmt: skip

    def stateful(self, source: Route, target: Route) -> list[tuple[Instance, Instance]]:
        """Each instance of one route whose state can be copied, and its twin in another."""
        twins = zip(self.demand.chain, source.instances, target.instances, strict=True)
        return [(a, b) for f, a, b in twins if isinstance(f.behaviour, Nat | LoadBalancer)]

    def view(self) -> RequestView:
        """The decision, as REST gives it."""
        view = self._view(self.state, self.placement or self.reason)
        if self.circuit.multicast:
            view["group"] = self.circuit.traffic.destination
        if self.expires_at:
            view["expires_at"] = self.expires_at
        if self.scheduled:
            view["starts_at"] = self.window.start
        if risk := self.risk:
            view["at_risk"] = True
            view["reason"] = reason_view(risk)
        if cut_at := self.cut_at:
            view["booked_until"] = cut_at
        return view


Ended = Rejected | Released
Entry = Record | Ended


class Owned(Protocol):
    """A request, or its story."""

    @property
    def name(self) -> str | None: ...
    @property
    def tenant(self) -> str | None: ...


def visible(owned: Owned, tenant: str | None) -> bool:
    """Whether a caller may see a request. One who is no tenant sees all."""
    return tenant is None or owned.tenant == tenant
