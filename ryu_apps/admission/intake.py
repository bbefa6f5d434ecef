"""What comes before any decision: a caller's rights are checked, and its names resolved."""

import secrets
from collections.abc import (
    AsyncIterator,
    Callable,
    Container,
    Coroutine,
    Iterable,
    Iterator,
    Sequence,
)
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from netmodel.demand import Demand, check_parts, resolve
from netmodel.errors import FieldProblem, InputError, quote
from netmodel.functions import LoadBalancer
from netmodel.request import Request
from netmodel.tenants import Forbidden, Tenant, name_of
from netmodel.window import TICK_S, Window, spell_time
from ryu_apps.core.ids import Ids
from ryu_apps.core.loop import Loop
from ryu_apps.core.view import View

#: Probes by ARP for whichever of the named hosts are not up.
Locate = Callable[[Iterable[str]], Coroutine[Any, Any, None]]


class Intake:
    """Turns requests into demands. It books nothing."""

    def __init__(self, loop: Loop, view: View, ids: Ids, locate: Locate) -> None:
        self._paced, self._view, self._ids, self.locate = loop.paced, view, ids, locate
        self._network = view.network

    @asynccontextmanager
    async def demands(
        self, requests: Sequence[Request], tenant: Tenant | None
    ) -> AsyncIterator[list[Demand]]:
        """A demand for each request, under an id that is the caller's for as long as it has them.

        Hosts that are not up are searched for first. Bad input raises `InputError`, located by
        the request's index.
        """
        hosts: dict[str, None] = {}
        async for i, request in self._paced(enumerate(requests)):
            named = list(self._hosts_of(request))
            self.permit(tenant, named, request.priority, i)
            hosts.update((name, None) for name, _ in named)
        await self.locate(hosts)
        held: list[str] = []
        try:
            demands: dict[str, Demand] = {}
            async for i, request in self._paced(enumerate(requests)):
                name = request.id or f"r-{secrets.token_hex(6)}"
                request_id = self._ids.hold(name, name_of(tenant))
                held.append(request_id)
                if request_id in demands:
                    raise InputError.at((i, "id"), f"{request.id} is in this batch twice")
                try:
                    demands[request_id] = self.resolve(request_id, request, name_of(tenant))
                    self.check_window(request)
                except InputError as error:
                    raise error.within(i) from None
            for i, demand in enumerate(list(demands.values())):
                try:
                    if demand.apart_from:
                        demands[demand.id] = self.with_partners(demand, demand.apart_from, demands)
                    if wider := requests[i].overrides:
                        self._check_overridden(demand, wider, demands)
                except InputError as error:
                    raise error.within(i) from None
            yield list(demands.values())
        finally:
            for request_id in held:
                self._ids.let_go(request_id)

    def permit(
        self, tenant: Tenant | None, hosts: Iterable[tuple[str, str]], priority: int = 0, *at: int
    ) -> None:
        """Raise `Forbidden` unless a tenant may use a priority, and some hosts by their fields."""
        if tenant is None:
            return
        if priority > tenant.max_priority:
            why = f"tenant {tenant.name} may use up to {tenant.max_priority}, not {priority}"
            raise Forbidden(FieldProblem((*at, "priority"), why))
        allowed = self._network.hosts_of(tenant)
        for name, field in hosts:
            if allowed is not None and self._network.host_name(name) not in allowed:
                why = f"tenant {tenant.name} may not use the host {quote(name)}"
                raise Forbidden(FieldProblem((*at, field), why))

    def with_partners(
        self, demand: Demand, names: Iterable[str], more: Container[str] = ()
    ) -> Demand:
        """The demand with the ids of those that it is kept apart from.

        Each must be in force, or among `more`, unless the request names it already.
        """
        ids, known = [], dict[str, str]()
        if standing := self._view.records.get(demand.id):
            known = dict(zip(standing.request.apart_from, standing.demand.apart_from, strict=True))
        for i, name in enumerate(names):
            found = known.get(name) or self._ids.find(name, demand.tenant)
            if found == demand.id:
                raise InputError.at(("apart_from", i), f"{name} is this request")
            if not (found and (name in known or found in more or self._view.latest(found))):
                raise InputError.at(("apart_from", i), f"no request {quote(name)} is in force")
            ids.append(found)
        return replace(demand, apart_from=tuple(ids))

    def _check_overridden(self, demand: Demand, name: str, more: Container[str]) -> None:
        """A repeat passes regardless, since the wider request may have ended by then."""
        found = self._ids.find(name, demand.tenant)
        known = found and (found in more or self._view.latest(found))
        if not (known or demand.id in self._view.records):
            raise InputError.at("overrides", f"no request {quote(name)} is in force")

    def check_window(self, request: Request) -> None:
        """Raise `InputError` if a request's time is over."""
        now = self._view.now
        if request.deadline is not None and round(request.deadline, 3) <= now + TICK_S:
            was, it_is = spell_time(request.deadline), spell_time(round(now))
            raise InputError.at("deadline", f"{was} has passed; it is {it_is} now")
        if request.start_at is None:
            return
        end = Window.of(now, request.start_at, request.duration_s).end
        if end <= now:
            ended, it_is = spell_time(end), spell_time(round(now))
            raise InputError.at("start_at", f"its window ended at {ended}, and it is {it_is} now")

    def _hosts_of(self, request: Request) -> Iterator[tuple[str, str]]:
        yield request.source, "source"
        yield from ((name, "destinations") for name in request.destinations)
        for function in filter(None, map(self._network.declared.catalogue.get, request.chain)):
            if isinstance(function.behaviour, LoadBalancer):
                yield from ((b.host, "chain") for b in function.behaviour.targets if b.host)

    def resolve(self, request_id: str, request: Request, tenant: str | None) -> Demand:
        """The demand of one request, from the hosts that are known now."""
        demand = resolve(
            request_id, request, self._network.endpoint, self._network.declared.catalogue
        )
        if demand.avoid or demand.path:
            check_parts(request, demand, *self._network.parts())
        for i, function in enumerate(demand.chain):
            if function.behaviour is None:
                raise InputError.at(
                    ("chain", i),
                    f"{function.name} can only be simulated; to run it, give it a kind or a "
                    "command in the network file",
                )
        return replace(demand, tenant=tenant) if tenant else demand
