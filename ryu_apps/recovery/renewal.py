"""Brings requests and their instances up to a network file that has been read again."""

import logging
from dataclasses import dataclass, field

from netmodel.decision import NO_ROOM, Reason
from netmodel.placement import Instance
from ryu_apps.core.backoff import Backoff
from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.core.gate import Landing
from ryu_apps.core.loop import Future, first
from ryu_apps.core.proposal import (
    CHANGED,
    DEGRADATION,
    RESTATEMENT,
    RISK,
    UPKEEP,
    Handover,
    Proposal,
    Stale,
    Swap,
    propose,
)
from ryu_apps.core.protocols import Health, StoreError
from ryu_apps.core.records import Record
from ryu_apps.core.view import View
from ryu_apps.planning.restating import (
    addresses_of,
    readdressed,
    remeasured,
    renamed,
    with_functions,
)
from ryu_apps.recovery.successors import Restated, Succession, must_go, outdated

log = logging.getLogger(__name__)

_RETRY_S = 0.5
_MOST_AT_ONCE = 16
_AWAITS_PLACE = Reason("compute", "its functions have changed, so it is being placed again")


@dataclass
class Renewed:
    """What has been done since a reload."""

    #: Each old instance, and the one that took over without loss.
    replaced: list[Handover] = field(default_factory=list)
    #: Those that were restarted in place, for want of room for a second.
    restarted: list[Instance] = field(default_factory=list)


class Renewal:
    """A request that differs from the file stays as it is until its new form is ready."""

    def __init__(self, core: Core) -> None:
        self._core, self._view, self._loop = core, core.view, core.loop
        self._addresses = addresses_of(core.topology)
        self._due: dict[str, None] = {}
        self._woken: Future[None] = Future()
        self._attempts = Backoff(lambda: self._loop.now)
        self._busy = False
        #: The replacements that are under way, each of which holds room for two instances.
        self._replacing: set[Landing] = set()
        self.done = Renewed()
        #: The requests that could not be renewed, and are tried again and again.
        self.stuck: dict[str, Reason] = {}
        core.listeners.append(self._on_landed)
        core.loop.every(0, self._turn, bulk=True)

    @property
    def idle(self) -> bool:
        """Whether every request has had its try."""
        return not (self._busy or self._due)

    def look_at_all(self) -> None:
        """Compare every request with the file."""
        self.done, self._addresses = Renewed(), addresses_of(self._core.topology)
        self._attempts.clear()
        self._due |= dict.fromkeys(self._view.records)
        self._woken.set(None)

    def _on_landed(self, change: Change, failure: Reason | None) -> None:
        """A change that was planned before a reload may land after it."""
        if self._core.topology.edition:
            for part in change.parts:
                if part.new.request.chain or self._core.topology.former_hosts:
                    self._due[part.new.id] = None
                    self._woken.set(None)

    async def _turn(self) -> None:
        topology = self._core.topology
        await self._core.settled
        if not self._due:
            retry = [self._loop.sleep(_RETRY_S)] if self.stuck or topology.former_hosts else []
            await first(self._woken, *retry)
        self._woken, self._busy = Future(), True
        try:
            self._due |= dict.fromkeys(self.stuck)
            under_way: list[Future[None]] = []
            async for request_id in self._loop.paced(list(self._due)):
                under_way.append(self._loop.spawn(self._attend_to(request_id)))
                if len(under_way) >= _MOST_AT_ONCE:
                    await first(*under_way)
                    under_way = [task for task in under_way if not task.done]
            for task in under_way:
                await task
            if topology.former_hosts and not self._due:
                self._let_former_hosts_go()
        finally:
            self._busy = False

    async def _attend_to(self, request_id: str) -> None:
        await self._core.idle(request_id)
        self._due.pop(request_id, None)
        if self._attempts.wait_s(request_id):
            return
        record = self._view.records.get(request_id)
        try:
            failure = await self._renew(record) if record else None
        except Exception as error:  # whatever it is, the request is tried again
            failure = Reason("conflict", str(error))
            if not isinstance(error, StoreError):
                self._loop.report(error)
        if isinstance(failure, Stale):
            self._due[request_id] = None
            await self._loop.sleep(0.01)
        else:
            self._note(request_id, failure)

    def _note(self, request_id: str, failure: Reason | None) -> None:
        symptoms = self._core.topology.symptoms
        if failure is None:
            if self.stuck.pop(request_id, None):
                symptoms.clear("not_renewed", request_id)
            return
        words = f"{request_id} still runs as the earlier network file had it: {failure.message}"
        if self.stuck.get(request_id) != failure:
            log.warning("%s", words)
        symptoms.note("not_renewed", request_id, words)
        self.stuck[request_id] = failure
        self._attempts.note(request_id)

    def _restated(self, record: Record) -> Record | Reason:
        network = self._view.network
        new = renamed(network, record)
        if record.demand.chain:
            if isinstance(current := with_functions(network, new), Reason):
                return current
            new = current
        return readdressed(new, self._addresses)

    async def _renew(self, old: Record) -> Reason | None:
        if isinstance(new := self._restated(old), Reason):
            return await self._stop(old, old, new) if old.holding else None
        leaving = outdated(self._view, old, new) if old.demand.chain else []
        if not (old.installed and leaving):
            return await self._restate(old, new, leaving)
        if isinstance(group := await self._with_other_users(old, new, leaving), Reason):
            return group
        users, leaving = group
        failure = await self._replace(users, leaving)
        if not isinstance(failure, Stale):
            for other, _ in users[1:]:
                self._note(other.id, failure)
        return failure

    async def _restate(self, old: Record, new: Record, leaving: list[Instance]) -> Reason | None:
        """For a request that needs no new instance, or runs none."""
        network, placement = self._view.network, new.placement
        if placement is None:
            if new is old and not leaving:
                return None
            new = new.ousted(old.reason or _AWAITS_PLACE) if leaving else new
            return await self._core.carry_out(propose(RESTATEMENT, old, new))
        if old.scheduled and (gone := self._gone_for_good(old, new)):
            return await self._stop(old, new, gone)
        if new.demand.chain:
            placement = remeasured(network, new.demand, placement)
        if new is old and old.placement and placement.reliability == old.placement.reliability:
            return None
        in_place = new.demand.hosts == old.demand.hosts
        proposal = Proposal(UPKEEP, [Swap(old, new.placed(placement))], in_place=in_place)
        landing = self._core.submit(proposal)
        if isinstance(landing, Reason):
            return await self._stop(old, new, landing) if _lacks_room(landing) else landing
        return await landing

    def _gone_for_good(self, old: Record, new: Record) -> Reason | None:
        """Why a reservation's plan is not worth keeping until its start."""
        for host in new.demand.hosts:
            if host.name in self._view.network.former_hosts:
                return Reason("unreachable", f"host {host.name} is not up on {host.switch}")
        return _AWAITS_PLACE if must_go(self._view, old, new) else None

    async def _stop(self, old: Record, new: Record, reason: Reason) -> Reason | None:
        """Give up all that it holds. Recovery then places it on its new terms, if it can."""
        cause = RISK if old.scheduled else DEGRADATION
        return await self._core.carry_out(propose(cause, old, new.ousted(reason)))

    async def _with_other_users(
        self, old: Record, new: Record, leaving: list[Instance]
    ) -> tuple[list[Restated], list[Instance]] | Reason:
        """A shared instance is replaced for all its users at once, with their other instances."""
        view, users = self._view, {old.id: (old, new)}
        for instance in leaving:  # which grows meanwhile
            for request_id in view.ledger.instances.get(instance, {}).keys() - users.keys():
                other = view.records.get(request_id)
                if other is None or request_id in view.pending:
                    await self._core.idle(request_id)
                    return CHANGED
                restated = self._restated(other)
                if isinstance(restated, Reason) or not other.installed:
                    why = restated if isinstance(restated, Reason) else other.reason
                    return await self._stop(other, other, why or _AWAITS_PLACE) or CHANGED
                users[request_id] = other, restated
                leaving += (i for i in outdated(view, other, restated) if i not in leaving)
        return [users.pop(old.id), *(users[r] for r in sorted(users))], leaving

    async def _replace(self, users: list[Restated], leaving: list[Instance]) -> Reason | None:
        functions = ", ".join(dict.fromkeys(instance.function for instance in leaving))
        succession = Succession(self._view, users, leaving)
        proposal = succession.proposal(f"the network file has changed for {functions}")
        landing = proposal if isinstance(proposal, Reason) else self._core.submit(proposal)
        if not isinstance(landing, Reason):
            self._replacing.add(landing)
            await first(landing)
            self._replacing.remove(landing)
            if (failure := landing.result()) is None:
                self.done.replaced += succession.heirs.items()
            return failure
        if not (_lacks_room(landing) or _is_behind_a_drain(self._view, users, landing)):
            return landing
        if self._replacing:
            await first(*self._replacing)
            return CHANGED
        return await self._in_place(users, leaving)

    async def _in_place(self, users: list[Restated], leaving: list[Instance]) -> Reason | None:
        """With no room for both, the old instances stop before the new ones start."""
        for old, _ in users:  # a part that cannot be reached only seems to have no room
            if reason := _out_of_touch(self._view, old):
                return reason
        for old, new in users:
            if must_go(self._view, old, new):
                failure = await self._stop(old, new, _AWAITS_PLACE)
            else:
                failure = await self._restate(old, new, [])
            if failure:
                return failure
        for instance in leaving:
            if instance in self._view.ledger.instances:
                self._core.fleet.restart(instance)
                self.done.restarted.append(instance)
        return None

    def _let_former_hosts_go(self) -> None:
        """Each goes down once no request is to be renamed, and is forgotten once none uses it."""
        topology, view = self._core.topology, self._view
        awaited = (view.records[r].demand for r in self.stuck if r in view.records)
        needed = {host.name for demand in awaited for host in demand.hosts}
        booked = (*view.ledger.placements.values(), *view.ledger.reserved.values())
        used = {host.name for held in booked for route in held.routes for host in route.hosts()}
        for name in sorted(topology.former_hosts - needed):
            topology.retire_host(name, forget=name not in used)


def _lacks_room(refusal: Reason) -> bool:
    return refusal.code in (*NO_ROOM, "delay")


def _is_behind_a_drain(view: View, users: list[Restated], refusal: Reason) -> bool:
    """No new route may cross a drained part, so a request that is stuck on one can get none."""
    held = (old.placement.parts() for old, _ in users if old.placement)
    return refusal.code == "unreachable" and not all(map(view.ledger.closed.isdisjoint, held))


def _out_of_touch(view: View, record: Record) -> Reason | None:
    assert record.placement
    for switch in sorted(record.placement.entries):
        if not view.network.switch_is_up(switch):
            return Reason("switch", f"{switch} is not connected")
    for instance in record.placement.loads:
        if view.health(instance) in (Health.UNKNOWN, Health.DOUBTFUL):
            return Reason("compute", f"the agent of {instance.server} does not answer")
    return None
