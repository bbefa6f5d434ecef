"""The multistage graph of one demand: a stage for each function, a node for each way to get it."""

from collections.abc import Callable, Mapping
from math import inf
from typing import NamedTuple

from algorithms.scaling.context import Context
from algorithms.scaling.costs import EFFORT
from algorithms.scaling.draft_plan import Draft, fresh_kbps, loads_kbps
from algorithms.scaling.least_delays import LeastDelays
from algorithms.scaling.link_counts import crossings
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Server
from netmodel.placement import Instance

#: How many of the cheapest partial paths go on to the next stage.
_BEAM = 12
#: The price of a link that costs nothing: below any launch's, and above any delay's.
_FREE_LINK = 1e-6


class Tariff(NamedTuple):
    """What a search minimizes. Sharing is free, and with no price for moving nothing moves."""

    launch: Callable[[Function, Server], float]
    #: For each unit of equation 4.2.
    moving: float | None = None
    per_us: float = 1e-12
    per_hop: float = 0.0


def _money(function: Function, _: Server) -> float:
    return function.setup_cost + function.slot_cost


#: The operator's costs, with delay to break ties.
LAUNCHING, MIGRATING = Tariff(_money), Tariff(_money, 1.0)


def with_links(tariff: Tariff, context: Context) -> Tariff:
    """The same prices, and the operator's for links. If those are free, they break ties."""
    return tariff._replace(per_hop=context.hop_cost or _FREE_LINK)


class Node(NamedTuple):
    """A function on a server: a launch if there is no `instance`, a move if that is elsewhere."""

    price: float
    server: Server
    instance: Instance | None = None


class Path(NamedTuple):
    """A node for each stage so far, and the MHz that they take from each server."""

    estimate: float
    price: float
    delay_us: float
    nodes: tuple[Node, ...]
    taken: Mapping[str, int]


class Eviction(NamedTuple):
    """An instance that could leave its server, and where to, the cheapest first."""

    cost: float
    instance: Instance
    servers: list[Server]


class Stages:
    """The ways to serve a demand on a draft as it stands."""

    def __init__(self, draft: Draft, demand: Demand, tariff: Tariff) -> None:
        self._draft, self._demand, self._tariff = draft, demand, tariff
        self._per_hop = tariff.per_hop * crossings(demand)
        self._free = {name: max(0, draft.ledger.free_mhz(name)) for name in draft.context.servers}
        self._evictions: dict[str, list[Eviction]] = {}

    def paths(self, delays: LeastDelays, servers: list[Server], allowance_us: float) -> list[Path]:
        """Some paths within the allowance and the servers' MHz, cheapest first, by beam search."""
        demand = self._demand
        source, per_us = demand.source.switch, self._tariff.per_us
        hops, per_hop = self._draft.context.hops_over(delays), self._per_hop
        stages = []
        for function, kbps in zip(demand.chain, loads_kbps(demand), strict=True):
            if not (nodes := self.nodes(function, kbps, servers)):
                return []
            stages.append(nodes)
        beam = [Path(0.0, 0.0, 0.0, (), {})]
        for function, nodes, ahead in zip(
            demand.chain, stages, self._ahead(stages, delays), strict=True
        ):
            grown = []
            for path in beam:
                here = path.nodes[-1].server.switch if path.nodes else source
                for node in nodes:
                    hop_us = delays.between(here, node.server.switch)
                    delay_ahead, price_ahead = ahead[node.server.switch]
                    if (delay_us := path.delay_us + hop_us) + delay_ahead > allowance_us:
                        continue
                    price, taken = self._step(path, node, function.mhz)
                    if per_hop:
                        price += per_hop * hops.between(here, node.server.switch)
                    if (price := price + hop_us * per_us) < inf:
                        grown.append(
                            Path(price + price_ahead, price, delay_us, (*path.nodes, node), taken)
                        )
            beam = _narrow(grown)
        return beam

    def nodes(self, function: Function, kbps: int, servers: list[Server]) -> list[Node]:
        """The ways to get one function on any of `servers`."""
        draft, tariff = self._draft, self._tariff
        if kbps > fresh_kbps(function.max_mbps):
            return []
        # The fullest come first, which leaves the roomy ones to large requests.
        usable = sorted(
            (spare, instance)
            for instance in draft.ledger.instances
            if instance.function == function.name
            and instance.shared
            and (spare := draft.spare_kbps(instance)) >= kbps
        )
        wanted = sum(other.name == function.name for other in self._demand.chain)
        nodes, lacking = [], {}
        for server in servers:
            here = [instance for _, instance in usable if instance.server == server.name]
            nodes += [Node(0.0, server, instance) for instance in here[:wanted]]
            launch = tariff.launch(function, server) + EFFORT
            if len(here) < wanted and launch + self._clearing(server.name, function.mhz) < inf:
                nodes.append(Node(launch, server))
                lacking[server.name] = wanted
        if tariff.moving is not None and lacking:
            moves = [
                Node(cost * tariff.moving + EFFORT, server, instance)
                for _, instance in usable
                for cost, server in draft.destinations(instance)
                if server.name in lacking
            ]
            for move in sorted(moves, key=lambda node: node.price):
                if lacking[move.server.name]:
                    lacking[move.server.name] -= 1
                    nodes.append(move)
        return nodes

    def evictions(self, server: str) -> list[Eviction]:
        """The instances that could leave a server for one with room, cheapest first."""
        if server not in self._evictions:
            draft, found = self._draft, []
            roomiest = max(mhz * (name != server) for name, mhz in self._free.items())
            for instance in draft.ledger.instances:
                if instance.server == server and 0 < instance.mhz <= roomiest:
                    ways = sorted(draft.destinations(instance), key=lambda way: way[0])
                    if ways := [way for way in ways if self._free[way[1].name] >= instance.mhz]:
                        found.append(Eviction(ways[0][0], instance, [s for _, s in ways]))
            self._evictions[server] = sorted(found, key=lambda e: (e.cost, -e.instance.mhz))
        return self._evictions[server]

    def _clearing(self, server: str, mhz: int) -> float:
        """The price of having `mhz` free on a server."""
        lack, moving = mhz - self._free[server], self._tariff.moving
        if lack <= 0:
            return 0.0
        if moving is None:
            return inf
        least, spent = inf, 0.0
        for cost, instance, _ in self.evictions(server):
            price = cost * moving + EFFORT
            if instance.mhz >= lack:
                least = min(least, spent + price)
            else:
                lack, spent = lack - instance.mhz, spent + price
        return least

    def _step(self, path: Path, node: Node, mhz: int) -> tuple[float, Mapping[str, int]]:
        """The price of a path with one more node, delay aside, and the MHz that it then takes."""
        instance, name = node.instance, node.server.name
        if instance and any(instance == earlier.instance for earlier in path.nodes):
            return inf, path.taken
        if instance and instance.server == name:
            return path.price, path.taken
        before = path.taken.get(name, 0)
        taken = {**path.taken, name: before + mhz}
        if instance:
            taken[instance.server] = taken.get(instance.server, 0) - instance.mhz
        clearing = self._clearing(name, before + mhz) - self._clearing(name, before)
        return path.price + node.price + clearing, taken

    def _ahead(
        self, stages: list[list[Node]], delays: LeastDelays
    ) -> list[dict[str, tuple[float, float]]]:
        """By stage and switch, the least delay and the least price from there to the end."""
        per_us, per_hop = self._tariff.per_us, self._per_hop
        hops = self._draft.context.hops_over(delays)
        bounds: list[dict[str, tuple[float, float]]] = []
        later: list[tuple[str, float, float]] = []
        for nodes in reversed(stages):
            ahead = {}
            for switch in dict.fromkeys(node.server.switch for node in nodes):
                delay = price = inf
                if not bounds:
                    delay = delays.onward(switch, self._demand)
                    price = delay * per_us
                    if per_hop:
                        price += per_hop * hops.onward(switch, self._demand)
                for there, delay_on, price_on in later:
                    hop_us = delays.between(switch, there)
                    delay = min(delay, hop_us + delay_on)
                    links = per_hop and per_hop * hops.between(switch, there)
                    price = min(price, hop_us * per_us + links + price_on)
                ahead[switch] = delay, price
            bounds.insert(0, ahead)
            later = [
                (at, ahead[at][0], ahead[at][1] + node.price)
                for node in nodes
                for at in [node.server.switch]
            ]
        return bounds


def _narrow(paths: list[Path]) -> list[Path]:
    """The cheapest paths, and the fastest to each server in case those run out of time or MHz."""
    paths.sort(key=lambda path: path.estimate)
    fastest: dict[str, Path] = {}
    for path in paths[_BEAM:]:
        name = path.nodes[-1].server.name
        if name not in fastest or path.delay_us < fastest[name].delay_us:
            fastest[name] = path
    return paths[:_BEAM] + sorted(fastest.values(), key=lambda path: path.estimate)[:_BEAM]
