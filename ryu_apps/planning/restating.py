"""States a request again by what the network file says now, after a restart or a reload."""

from collections.abc import Mapping
from dataclasses import replace

from algorithms.replicas.reliability import Target
from algorithms.routing.legs import delay_us, unrouted_legs
from flowrules.circuit import NO_PACKETS, circuit_for
from flowrules.wiring import Attachment, Wiring
from netmodel.decision import Reason
from netmodel.demand import Demand, resolve
from netmodel.errors import InputError
from netmodel.functions import Function, LoadBalancer
from netmodel.placement import Endpoint, Instance, Placement, Route, Stop
from netmodel.units import to_kbps
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.records import Record, Unplaced


def addresses_of(network: KnownNetwork) -> Wiring:
    """Each host's address, by the file or else as it was found."""
    declared = {n: Attachment("", 0, ip, "") for n, ip in network.declared.addresses.items()}
    return Wiring(hosts=network.wiring.hosts | declared)


def readdressed(record: Record, addresses: Wiring) -> Record:
    """The record, matching some addresses. The same object if it does so already."""
    if record.circuit is NO_PACKETS:
        return record
    try:
        circuit = circuit_for(record.circuit.serial, record.request, record.demand, addresses)
    except KeyError:  # a host is gone
        return record
    return record if circuit == record.circuit else replace(record, circuit=circuit)


def renamed(network: KnownNetwork, record: Record) -> Record:
    """The record, with the file's names for the hosts that its request gives by address."""
    request, demand, names = record.request, record.demand, {}
    ends = demand.source, *(demand.targets if demand.backends else demand.audience)
    for given, end in zip((request.source, *request.destinations), ends, strict=False):
        if (name := network.host_name(given)) != end.name:
            names[end.name] = name
    if not names:
        return record

    def hosts(some: tuple[Endpoint, ...]) -> tuple[Endpoint, ...]:
        return tuple(host._replace(name=names.get(host.name, host.name)) for host in some)

    demand = replace(
        demand,
        source=hosts((demand.source,))[0],
        targets=hosts(demand.targets),
        backends=hosts(demand.backends),
        invited=hosts(demand.invited),
    )
    if isinstance(standing := record.standing, Unplaced):
        return replace(record, demand=demand)
    routes = tuple(_with_names(route, names) for route in standing.placement.routes)
    placement = Placement(routes, standing.placement.reliability)
    return replace(record, demand=demand, standing=replace(standing, placement=placement))


def _with_names(route: Route, names: Mapping[str, str]) -> Route:
    def stop(old: Stop) -> Stop:
        return (
            old if isinstance(old, Instance) else old._replace(name=names.get(old.name, old.name))
        )

    legs = (
        leg._replace(origin=stop(leg.origin), targets=tuple(map(stop, leg.targets)))
        for leg in route.legs
    )
    return route._replace(legs=tuple(legs))


def with_functions(network: KnownNetwork, record: Record) -> Record | Reason:
    """The record with the file's functions, and their backends; or why it cannot have them.

    Its placement stays as it is. It is the same object if nothing differs.
    """
    demand, catalogue = record.demand, network.declared.catalogue
    if reason := network.withdrawn(demand):
        return reason
    chain = tuple(catalogue[function.name] for function in demand.chain)
    had = {host.name for host in demand.audience} if demand.backends else set()
    same_backends = had == _backends(network, chain, demand)
    if same_backends and chain == demand.chain:
        return record
    ends = {host.name: host for host in demand.hosts + demand.invited}

    def locate(name: str) -> Endpoint:
        return ends.get(network.host_name(name)) or network.endpoint(name)

    try:
        asked = resolve(record.id, record.request, locate, catalogue)
    except InputError as error:
        return Reason("compute", f"its functions have changed, and {error.problems[0].message}")
    if not same_backends:
        demand = replace(demand, targets=asked.targets, backends=asked.backends, invited=())
    return replace(record, demand=replace(demand, chain=chain))


def _backends(network: KnownNetwork, chain: tuple[Function, ...], demand: Demand) -> set[str]:
    behaviours = (function.behaviour for function in chain if demand.targets)
    return {
        network.host_name(backend.host or demand.targets[0].name)
        for behaviour in behaviours
        if isinstance(behaviour, LoadBalancer)
        for backend in behaviour.targets
    }


def remeasured(network: KnownNetwork, demand: Demand, placement: Placement) -> Placement:
    """The placement, with the sizes, rates, delays and reliability that the file gives now."""
    routes = []
    for route in (resized(demand, route) for route in placement.routes):
        rates = {
            (leg.stage, leg.reverse): leg.kbps for leg in unrouted_legs(demand, route.instances)
        }
        legs = tuple(leg._replace(kbps=rates[leg.stage, leg.reverse]) for leg in route.legs)
        legs = route.legs if route.phases else legs
        routes.append(route._replace(legs=legs, delay_us=delay_us(network, demand, legs)))
    reliability = None
    if demand.replicated:
        reliability = Target.of(demand).achieved(network.replica_servers(routes))
    return Placement(tuple(routes), reliability)


def resized(demand: Demand, route: Route) -> Route:
    """The route, with instances of the sizes that a demand's functions have."""
    if not demand.reverse_kbps:  # a spare may be from before the way back was given up
        route = route._replace(legs=tuple(leg for leg in route.legs if not leg.reverse))
    instances = [
        sized(i, function) for i, function in zip(route.instances, demand.chain, strict=True)
    ]
    return route.through(instances) if instances else route


def sized(instance: Instance, function: Function) -> Instance:
    """The instance, with the MHz and the highest rate of a function."""
    max_kbps = to_kbps(function.max_mbps) if function.max_mbps else None
    return instance._replace(mhz=function.mhz, max_kbps=max_kbps)
