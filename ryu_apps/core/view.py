"""What planners and the verifier may know. Nothing can be changed through it."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from algorithms.batch import Problem
from algorithms.books import Books
from algorithms.engine import deciding_setting
from algorithms.moving_aside import Aside
from algorithms.routing.policy import PolicyError
from algorithms.routing.router import Router
from algorithms.routing.trees import TREES
from flowrules import numbering
from flowrules.traffic import Traffic
from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Endpoint, Instance, Part, Placement, Resource
from netmodel.tenants import Tenant
from netmodel.window import ALWAYS, TICK_S, Window
from ryu_apps.core.buckets import Buckets
from ryu_apps.core.history import History
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.loans import UNLENT, Draw, Limit, Loans, draw_of
from ryu_apps.core.proposal import Handover, Proposal, Swap
from ryu_apps.core.protocols import Health, Instances
from ryu_apps.core.records import Record, Released
from ryu_apps.core.state import Pending, State


class Surroundings(NamedTuple):
    """What a trial has in common with the real state, since no proposal changes it."""

    network: KnownNetwork
    instances: Instances
    buckets: Buckets
    loans: Loans
    history: History
    #: The time of day, which may jump.
    time: Callable[[], float]
    #: Told when the policy fails, and a repair does without it.
    on_policy_error: Callable[[PolicyError], object]


class View:
    """The state as it is at each moment. What it says holds until the next `await`."""

    def __init__(self, state: State, around: Surroundings) -> None:
        self._state, self._around = state, around
        self.settings, self.network = state.engine.settings, around.network
        #: The requests in force. One that is changing is here as it was.
        self.records: Mapping[str, Record] = state.records
        self.pending: Mapping[str, Pending] = state.pending
        #: The ids of the transfers in force.
        self.transfers: Collection[str] = state.transfers
        self.loans = around.loans

    @property
    def now(self) -> float:
        """The time of day."""
        return self._around.time()

    @property
    def ledger(self) -> Books:
        """The bookings, on the parts that are up now."""
        self._state.follow_network()
        return self._state.engine.ledger

    @property
    def closed(self) -> frozenset[Part]:
        """The parts that are drained."""
        return self._state.engine.ledger.closed

    def trial(self) -> "Trial":
        """A copy, to try proposals on."""
        return Trial(self._state.copy(), self._around)

    def after(self, proposal: Proposal) -> "Trial":
        """How things would be once a proposal had landed."""
        trial = self.trial()
        trial.apply(proposal)
        return trial

    # Requests

    def stands(self, record: Record) -> bool:
        """Whether this is still the request's record, with no change under way."""
        return self.records.get(record.id) is record and record.id not in self.pending

    def latest(self, request_id: str) -> Record | Released | None:
        """A request in force, or one that is being admitted."""
        pending = self.pending.get(request_id)
        return self.records.get(request_id) or (pending.new if pending else None)

    def has_lower(self, priority: int) -> bool:
        """Whether some request has a lower priority, or is about to."""
        if any(self._state.priorities[lower] for lower in range(priority)):
            return True
        return any(p.new.request.priority < priority for p in self.pending.values())

    def holders(self, wanted: Traffic, window: Window = ALWAYS) -> Iterator[tuple[str, Traffic]]:
        """Each claim that overlaps some packets within a window, with its request."""
        return self._state.circuits.holders(wanted, window)

    def appears_from(self, address: str) -> bool:
        """Whether some chain rewrites packets, which then come from an address."""
        return self._state.circuits.appears_from(address)

    def may_carry(self, packet: Traffic) -> list[Record]:
        """The active requests that a packet may belong to, as it is sent or as it arrives."""
        ids = self._state.circuits.may_carry(packet, Window(end=self.now + TICK_S))
        return [record for r in sorted(ids) if (record := self.records.get(r)) and record.installed]

    def involves(self, host: str) -> bool:
        """Whether a request in force begins or ends at a host."""
        return any(end.name == host for r in self.records.values() for end in r.demand.hosts)

    def id_of(self, serial: int | None) -> str | None:
        """The request with a serial."""
        return self._state.circuits.id_of(serial)

    def free_serial(self, demand: Demand) -> int | None:
        """A serial that would suit a demand."""
        circuits = self._state.circuits
        # Under shared entries, half the labels are kept for the requests that cannot do without.
        most = numbering.MAX_SERIAL // (2 if self.ledger.trie_for(demand) else 1)
        serial = None if circuits.has_its_share(demand.tenant) else circuits.free_label(most)
        return serial or (circuits.free_wide() if demand.may_share else None)

    # Transfers and loans

    def sent_bytes(self, request_id: str) -> int:
        """How much a request's sender had sent when its meter was last read."""
        story = self._around.history.stories.get(request_id)
        return story.payload_bytes if story else 0

    def to_plan(self, demand: Demand, window: Window, sent_bytes: int = 0) -> Demand:
        """A transfer's demand for a window, as it is to be planned now."""
        assert demand.transfer
        quotas, tenant = self._state.quotas, demand.tenant
        most_kbps = quotas.most_kbps(tenant, window, demand.id) if tenant else None
        transfer = demand.transfer._replace(
            since=round(max(self.now, window.start), 3),
            sent_bytes=sent_bytes,
            at_risk=False,
            most_kbps=None if most_kbps is None else max(0, most_kbps - demand.reverse_kbps),
        )
        return demand.during(window).transferring(transfer)

    def remaining(self, record: Record) -> Demand:
        """A request's demand for all of its window. A transfer's has only what is left to send."""
        if record.demand.transfer is None:
            return record.demand.during(record.window)
        return self.to_plan(record.demand, record.window, self.sent_bytes(record.id))

    def draw_of(self, record: Record, reverse: bool = False) -> Draw:
        """What each kbit/s takes that one direction of an active request sends."""
        draw = draw_of(self.ledger, self.network, record, reverse)
        if record.tenant and self._state.quotas.limits_rate(record.tenant):
            draw.firm[record.tenant] = 1
        return draw

    def spare_kbps(self, limits: Collection[Limit]) -> dict[Limit, float]:
        """What can be lent of each firm limit: all that is not booked, less a margin on a link."""
        if not limits:
            return {}
        ledger, spare = self.ledger, dict[Limit, float]()
        free = ledger.spare(DEFAULT_BURST_MS) - UNLENT * ledger.capacity
        for limit in limits:
            if isinstance(limit, Instance):
                spare[limit] = max(0, (limit.max_kbps or 0) - ledger.load(limit))
            elif isinstance(limit, str):
                spare[limit] = (
                    self._state.quotas.most_kbps(limit, Window(end=self.now + TICK_S)) or 0
                )
            elif self._leaves_unknown_switch(ledger.resources[limit]):
                spare[limit] = 0  # it may still send what has been released
            else:
                spare[limit] = max(0, free.item(limit))
        return spare

    def _leaves_unknown_switch(self, resource: Resource) -> bool:
        return resource[0] == "link" and not self.network.switch_is_up(resource[1])

    # Tenants

    @property
    def tenants(self) -> list[str]:
        """The name of each tenant."""
        return self._state.quotas.tenants

    def limits_of(self, tenant: str | None) -> Tenant | None:
        """A tenant with its limits, if it is listed."""
        return self._state.quotas.limits_of(tenant)

    def has_its_labels(self, tenant: str | None) -> bool:
        """Whether a tenant has all the labels that it may."""
        return self._state.circuits.has_its_share(tenant)

    def over_quota(self, old: Record | None, new: Record) -> Reason | None:
        """The limit that a tenant would pass with a new record."""
        return self._state.quotas.refusal(old, new, self.now) if new.tenant else None

    def left_kbps(self, tenant: Tenant, window: Window) -> int | None:
        """The largest rate that a tenant's next request may have; None for any."""
        return self._state.quotas.left_kbps(tenant, window, self.now)

    def refill_wait_s(self, record: Record) -> float:
        """How long a new rate would have to wait, since its sender has been over the last."""
        return self._around.buckets.wait_s(record)

    # Hosts and instances

    def out_of_reach(self, hosts: Collection[Endpoint], held: Placement | None) -> Reason | None:
        """Names a host that is not up, or is on a drained switch which `held` does not pass."""
        closed = self.closed
        for name, switch in hosts if closed else ():
            if switch in closed and not (held and switch in held.parts()):
                return Reason("unreachable", f"host {name} is on {switch}, which is drained")
        return self.network.absent(hosts)

    def health(self, instance: Instance) -> Health:
        """What is known of an instance that has been started."""
        return self._around.instances.health(instance)

    def is_outdated(self, instance: Instance) -> bool:
        """Whether it still runs what an earlier network file defined."""
        return self._around.instances.is_outdated(instance)

    def complaint(self, instance: Instance) -> str | None:
        """Why an instance last died or cannot start, if that is known."""
        return self._around.instances.complaint(instance)

    def movable(self, request_id: str) -> bool:
        """Whether a chain is at rest on parts that are up, so that a plan may move it."""
        record = self.records.get(request_id)
        if not (record and record.installed) or record.spare or request_id in self.pending:
            return False
        return all(map(self.ledger.supports, record.installed.routes))

    def inherited(self, record: Record, placement: Placement) -> list[Handover]:
        """The state that a placement's new instances should get from those that a request runs."""
        held, instances = record.holding, self._around.instances
        if held is None or record.scheduled:
            return []
        return [
            (old, new)
            for route in placement.routes
            for old, new in record.stateful(held.route, route)
            if new not in self.ledger.instances and instances.runs(old)
        ]

    # The policy

    def decide(self, demand: Demand) -> Outcome:
        """The policy's answer to a new request without a chain."""
        self._state.follow_network()
        return self._state.engine.preview(demand)

    def objection(self, record: Record) -> Reason | None:
        """Why the policy declines a record that it has not placed."""
        self._state.follow_network()
        return self._state.engine.objection(record.demand, record.placement)

    def router(self, demand: Demand, ledger: Books | None = None) -> Router:
        """The policy's router for a request in force. If that fails, the fewest links will do."""
        ledger = ledger or self.ledger
        try:
            return self._state.engine.router(demand, ledger)
        except PolicyError as error:
            self.report(error)
            weights = np.zeros(len(ledger.resources))
            return Router(ledger.room_for(demand), weights, TREES[self.settings.tree])

    def report(self, error: PolicyError) -> None:
        """Say that a user's policy has failed, and that a repair does without it."""
        self._around.on_policy_error(error)

    def home_router(self, demand: Demand, room: Books) -> Router:
        """The policy's router for a request that may return to a shorter route, on its room."""
        return self._state.engine.policy_of(demand.tenant).home_router(room)

    def way_aside(self, demand: Demand) -> Aside | None:
        """Room for a new request that has found none, if the policy would move others for it."""

        def at_rest(request_id: str) -> Demand | None:
            record = self.records.get(request_id)
            return record.demand if record and not record.troubled and self.stands(record) else None

        self._state.follow_network()
        return self._state.engine.way_aside(demand, at_rest)

    def may_move_others(self, demand: Demand, reason: Reason) -> bool:
        """Whether `way_aside` is worth a try."""
        return self._state.engine.may_move_others(demand, reason)

    def families(self, demands: Iterable[Demand]) -> list[list[Demand]]:
        """The chains, in the groups that are solved together."""
        return self._state.engine.families(demands)

    def problem(self, demands: Sequence[Demand], ledger: Books | None = None) -> Problem:
        """Demands, with a snapshot on which a policy can move or join only what is at rest."""
        engine, records = self._state.engine, self.records
        at_rest = sorted(filter(self.movable, engine.running), key=lambda r: records[r].created_at)
        running = {request_id: engine.running[request_id] for request_id in at_rest}
        anew = [d.id for d in demands if d.id in records and not records[d.id].installed]
        return engine.problem(demands, running, ledger or self.ledger, anew)

    def may_decline(self, demand: Demand) -> bool:
        """Whether a new chain would have prices to pay, or a user's policy to convince."""
        if self.settings.is_own(deciding_setting(demand)):
            return True
        policy = self._state.engine.policy_of(demand.tenant)
        return policy.toll(self.ledger.room_for(demand), [demand]) is not None

    def tolled(self, problem: Problem) -> Problem:
        """The problem, with the prices that new requests pay."""
        return self._state.engine.tolled(problem)


class Trial(View):
    """A view of a copy. Proposals land on it at once, and nothing real follows."""

    def apply(self, proposal: Proposal) -> None:
        """Let a proposal land."""
        for earlier in proposal.first:
            self.apply(earlier)
        for oust in proposal.ousted:
            self.settle(oust.new)
        for retimed in proposal.retimed:
            self.settle(retimed.new)
        for pending in [self.hold(proposal, swap) for swap in proposal.swaps]:
            self.settle(pending.new)

    def hold(self, proposal: Proposal, swap: Swap) -> Pending:
        """Book one swap of a proposal beside its old record."""
        return self._state.hold(proposal, swap)

    def count_on(self, pending: Pending) -> None:
        """Let others have what a request gives up before their traffic turns."""
        if isinstance(pending.new, Released):  # its rules are gone by then
            self.settle(pending.new)
        else:
            self._state.count_on(pending.new)

    def settle(self, entry: Record | Released) -> None:
        """Have a request be just what an entry says."""
        self._state.settle(entry)

    def set_closed(self, parts: frozenset[Part]) -> None:
        """Have just these parts be drained."""
        self._state.engine.ledger.closed = parts
