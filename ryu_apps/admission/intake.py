"""What comes before any policy: names are resolved, and a request's packets must be free."""

import secrets
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from flowrules import numbering
from flowrules.circuit import circuit_for
from flowrules.traffic import Traffic
from netmodel.decision import Reason, State
from netmodel.demand import Demand, check_avoided, resolve
from netmodel.errors import InputError, Problem, quote
from netmodel.functions import LoadBalancer
from netmodel.request import Request
from netmodel.tenants import Forbidden, Tenant, name_of
from netmodel.window import Window, spell_time
from ryu_apps.admission.advice import command, conflict
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core

#: Probes by ARP for whichever of the named hosts are not up.
Locate = Callable[[Iterable[str]], Coroutine[Any, Any, None]]

_NO_LABEL = Reason("tcam", f"all {numbering.MAX_SERIAL} labels are in use")


class Intake:
    """Turns requests into demands, and then into records. It books nothing."""

    def __init__(self, core: Core, locate: Locate) -> None:
        self.core, self.locate = core, locate
        self._catalogue = core.topology.declared.catalogue

    async def demands(self, requests: Sequence[Request], tenant: Tenant | None) -> list[Demand]:
        """A demand for each request, after a search for any host that is not up.

        Bad input raises `InputError`, located by the request's index.
        """
        core, paced = self.core, self.core.loop.paced
        async for i, request in paced(enumerate(requests) if tenant else ()):
            self.permit(tenant, self._hosts_of(request), request.priority, i)
        await self.locate(
            {name: None async for r in paced(requests) for name, _ in self._hosts_of(r)}
        )
        demands: dict[str, Demand] = {}
        async for i, request in paced(enumerate(requests)):
            request_id = core.id_for(request.id or f"r-{secrets.token_hex(6)}", name_of(tenant))
            if request_id in demands:
                raise InputError.at((i, "id"), f"{request.id} is in this batch twice")
            try:
                demands[request_id] = self.resolve(request_id, request)
                if request.start_at is not None:
                    self.window(request.start_at, request.duration_s)
            except InputError as error:
                raise error.within(i) from None
        return list(demands.values())

    def permit(
        self, tenant: Tenant | None, hosts: Iterable[tuple[str, str]], priority: int = 0, *at: int
    ) -> None:
        """Raise `Forbidden` unless a tenant may use a priority, and some hosts by their fields."""
        if tenant is None:
            return
        if priority > tenant.max_priority:
            why = f"tenant {tenant.name} may use up to {tenant.max_priority}, not {priority}"
            raise Forbidden(Problem((*at, "priority"), why))
        allowed = self.core.topology.hosts_of(tenant)
        for name, field in hosts:
            if allowed is not None and self.core.topology.host_name(name) not in allowed:
                why = f"tenant {tenant.name} may not use the host {quote(name)}"
                raise Forbidden(Problem((*at, field), why))

    def window(self, start_at: float | None, duration_s: float | None) -> Window:
        """The window that these ask for now. Raises `InputError` if it is over."""
        window = Window.of(now := self.core.time(), start_at, duration_s)
        if start_at is not None and window.end <= now:
            ended, it_is = spell_time(window.end), spell_time(round(now))
            raise InputError.at("start_at", f"its window ended at {ended}, and it is {it_is} now")
        return window

    def timed(self, request: Request, demand: Demand) -> Demand:
        """The demand, with the window that its request asks for now."""
        return demand.during(Window.of(self.core.time(), request.start_at, request.duration_s))

    def _hosts_of(self, request: Request) -> Iterator[tuple[str, str]]:
        yield request.source, "source"
        yield from ((name, "destinations") for name in request.destinations)
        for function in filter(None, map(self._catalogue.get, request.chain)):
            if isinstance(function.behaviour, LoadBalancer):
                yield from ((b.host, "chain") for b in function.behaviour.targets if b.host)

    def resolve(self, request_id: str, request: Request) -> Demand:
        """The demand of one request, from the hosts that are known now."""
        topology = self.core.topology
        demand = resolve(request_id, request, topology.endpoint, self._catalogue)
        if demand.avoid:
            check_avoided(request, demand, *topology.parts())
        for i, function in enumerate(demand.chain):
            if function.behaviour is None:
                raise InputError.at(
                    ("chain", i),
                    f"{function.name} can only be simulated; to run it, give it a kind or a "
                    "command in the network file",
                )
        return demand

    def draft(
        self, request: Request, demand: Demand, tenant: str | None
    ) -> tuple[str | None, Record]:
        """The request that is in the way, if any; and a record, rejected or still to be placed."""
        core, window = self.core, demand.window
        bare = Record(demand.id, request, core.time(), tenant=tenant)
        if demand.id in core.registry.admitted or demand.id in core.changes:
            taken = f"the id {bare.name} belongs to another request in force"
            cure = f"choose another, or change that one with {command('set', bare.name)}"
            return demand.id, bare.rejected(Reason("conflict", f"{taken}; {cure}"))
        if reason := self.out_of_reach(demand):
            return None, bare.rejected(reason)
        serial = 0 if window.ahead and not request.multicast else self._serial(demand)
        if serial is None:
            return None, bare.rejected(_NO_LABEL)
        circuit = circuit_for(serial, request, demand, core.topology.wiring)
        if circuit.entries and circuit.entries != demand.entries:
            demand = replace(demand, entries=circuit.entries)
        state: State = "scheduled" if window.ahead else "active"
        expires_at = window.end if request.duration_s else None
        steady = request.duration_s and request.start_at is None and not window.ahead
        deadline = core.loop.steady() + window.end - bare.created_at if steady else None
        record = Record(
            bare.id, request, bare.created_at, state, circuit,
            expires_at=expires_at, demand=demand, tenant=tenant, deadline=deadline,
        )  # fmt: skip
        holder, reason = self.overlap(record, circuit.claims) or (None, core.quotas.refusal(record))
        return holder, record.rejected(reason) if reason else record

    def out_of_reach(self, demand: Demand) -> Reason | None:
        """Names a host that is not up, or whose switch is drained."""
        for name, switch in demand.hosts if self.core.ledger.closed else ():
            if switch in self.core.ledger.closed:
                return Reason("unreachable", f"host {name} is on {switch}, which is drained")
        return self.core.topology.absent(demand.hosts)

    def _serial(self, demand: Demand) -> int | None:
        # Under shared entries, half the labels are kept for the requests that cannot do without.
        most = numbering.MAX_SERIAL // (2 if self.core.ledger.trie_for(demand) else 1)
        return self.core.registry.next_serial(most if demand.may_share else None)

    def started(self, record: Record) -> Record | Reason:
        """A scheduled request as it is once its window opens, or why it has to wait."""
        assert record.demand and record.circuit
        demand, circuit = record.demand, record.circuit
        record = record.during(Window(end=demand.window.end))
        if taken := self.overlap(record, circuit.claims):
            return taken[1]
        if (serial := circuit.serial or self._serial(demand)) is None:
            return _NO_LABEL
        circuit = circuit._replace(serial=serial)
        demand = replace(demand, window=Window(end=demand.window.end), entries=circuit.entries)
        return replace(record, circuit=circuit, demand=demand)

    def overlap(self, record: Record, claims: Sequence[Traffic]) -> tuple[str, Reason] | None:
        """Another request that has some of these packets in its window, and the rejection."""
        assert record.circuit
        for wanted in claims:
            if holder := self.core.registry.claims.holder([wanted], record.window, record.id):
                return holder[0], conflict(self.core, record, *holder, wanted)
        return None
