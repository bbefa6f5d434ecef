"""What comes before any policy: names are resolved, and a request's packets must be free."""

import secrets
from collections.abc import Iterable, Iterator, Sequence

from flowrules import numbering
from flowrules.circuit import Circuit, circuit_for
from flowrules.traffic import Traffic
from netmodel.decision import Reason
from netmodel.demand import Demand, resolve
from netmodel.errors import InputError
from netmodel.functions import LoadBalancer
from netmodel.placement import Endpoint
from netmodel.request import Request
from ryu_apps.admission.records import Registry
from ryu_apps.discovery.hosts import HostDiscovery


class Intake:
    """Turns requests into demands and circuits. It books nothing."""

    def __init__(self, registry: Registry, hosts: HostDiscovery) -> None:
        self.registry = registry
        self.hosts = hosts
        self.topology = hosts.topology
        self._catalogue = self.topology.declared.catalogue

    def demands(self, requests: Sequence[Request]) -> list[Demand]:
        """A demand for each request, after a search for any host that is not up.

        Bad input raises `InputError`, located by the request's index.
        """
        self.hosts.locate(name for request in requests for name in self._hosts_of(request))
        demands: dict[str, Demand] = {}
        for i, request in enumerate(requests):
            request_id = request.id or f"r-{secrets.token_hex(6)}"
            if request_id in demands:
                raise InputError.at((i, "id"), f"{request_id} is in this batch twice")
            try:
                demands[request_id] = self.resolve(request_id, request)
            except InputError as error:
                raise error.within(i) from None
        return list(demands.values())

    def _hosts_of(self, request: Request) -> Iterator[str]:
        yield request.source
        yield from request.destinations
        for function in filter(None, map(self._catalogue.get, request.chain)):
            if isinstance(function.behaviour, LoadBalancer):
                yield from (backend.host for backend in function.behaviour.targets if backend.host)

    def resolve(self, request_id: str, request: Request) -> Demand:
        """The demand of one request, from the hosts that are known now."""
        demand = resolve(request_id, request, self.hosts.endpoint, self._catalogue)
        for i, function in enumerate(demand.chain):
            if function.behaviour is None:
                raise InputError.at(
                    ("chain", i),
                    f"{function.name} can only be simulated; to run it, give it a kind or a "
                    "command in the network file",
                )
        return demand

    def circuit(self, request: Request, demand: Demand) -> Circuit | Reason:
        """The request's identity in the data plane, or why it cannot have one now."""
        if demand.id in self.registry.admitted:
            return Reason("conflict", f"the id {demand.id} belongs to another request in force")
        if reason := self.absent((demand.source, *demand.targets, *demand.backends)):
            return reason
        serial = self.registry.next_serial()
        if serial is None:
            return Reason("tcam", f"all {numbering.MAX_SERIAL} labels are in use")
        circuit = circuit_for(serial, request, demand, self.topology.wiring)
        return self.overlap(circuit.claims) or circuit

    def absent(self, hosts: Iterable[Endpoint]) -> Reason | None:
        """Names the first host that is not up where it is expected."""
        topology = self.topology
        for name, switch in hosts:
            if not topology.host_is_up(name) or topology.wiring.hosts[name].switch != switch:
                return Reason("unreachable", f"host {name} is not up on {switch}")
        return None

    def overlap(self, claims: Sequence[Traffic]) -> Reason | None:
        """Names a request that has taken some of these packets."""
        if holder := self.registry.claims.holder(claims):
            return Reason("conflict", f"its match overlaps request {holder[0]} ({holder[1]})")
        return None
