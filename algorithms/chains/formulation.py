"""One chain's variables and rows in the integer program (Figure 3.2, corrected)."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from algorithms.compiled import Floats, Ints
from algorithms.ledger import Charge, Ledger
from algorithms.milp import Program
from algorithms.routing.legs import unrouted_legs
from algorithms.routing.search import delays_from
from algorithms.routing.trees import shortest_path_tree
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Arc, Endpoint, Instance, Leg, Placement, Route

#: (variable, coefficient) pairs.
Sum = list[tuple[int, float]]


class Site(NamedTuple):
    """A server that could run a chain, with all that the chain takes there apart from hops."""

    instances: tuple[Instance, ...]
    charge: Charge


def sites(ledger: Ledger, demand: Demand) -> list[Site]:
    """The servers that have room for the chain, and are near enough for its delay bound."""
    graph = ledger.graph
    if any(end.switch not in graph.index for end in (demand.source, *demand.receivers)):
        return []
    onward = np.max([delays_from(graph, end.switch) for end in demand.receivers], axis=0)
    through = delays_from(graph, demand.source.switch) + onward
    found = []
    for server in ledger.open_servers():
        if through[graph.index[server.switch]] <= _budget_us(demand):
            instances = tuple(ledger.new_instance(function, server) for function in demand.chain)
            bare = Route(tuple(unrouted_legs(demand, instances)), 0, instances=instances)
            charge = ledger.quote(Placement((bare,)))
            if not isinstance(charge, Reason):
                found.append(Site(instances, charge))
    return found


def _budget_us(demand: Demand) -> float:
    """What the links may add to the delay. Finite, so that no unreachable switch is within it."""
    return 1e300 if demand.max_delay_us is None else demand.max_delay_us - demand.processing_us


class Chain:
    """A binary variable for each site, and for each arc that a leg to or from a host may take."""

    def __init__(
        self, program: Program, ledger: Ledger, demand: Demand, where: list[Site], worth: float = 1
    ) -> None:
        self.program, self.ledger, self.graph, self.demand = program, ledger, ledger.graph, demand
        self.sites = {program.variable(worth): site for site in where}
        self.legs = unrouted_legs(demand, where[0].instances)
        #: For each leg, its variables by arc.
        self.hops: list[dict[int, int]] = []
        #: For each leg, and each host end of it, the variables of the one path to that end.
        self.paths: list[list[dict[int, int]]] = []
        program.row(dict.fromkeys(self.sites, 1), upper=1)
        for leg in self.legs:
            self._lay(leg)
        if demand.max_delay_us is not None:
            self._bound_delay()

    def _lay(self, leg: Leg) -> None:
        ends = [stop for stop in (leg.origin, *leg.targets) if isinstance(stop, Endpoint)]
        hops = {arc: self.program.variable() for arc in self._usable(leg, ends)}
        paths = []
        for end in ends:
            path = hops
            if len(ends) > 1:
                # A tree pays once for an arc, however many receivers' paths run along it.
                path = {arc: self.program.variable(integer=False) for arc in hops}
                for arc in hops:
                    self.program.row({path[arc]: 1, hops[arc]: -1}, upper=0)
            self._conserve(path, end, 1 if end is leg.origin else -1)
            paths.append(path)
        self.hops.append(hops)
        self.paths.append(paths)

    def _usable(self, leg: Leg, ends: list[Endpoint]) -> list[int]:
        """The arcs that have room for the leg, and lie on some walk that is fast enough."""
        graph, residual, demand = self.graph, self.ledger.residual, self.demand
        if not ends:
            return []
        near, far = graph.tails, graph.heads
        if isinstance(leg.origin, Instance):
            near, far = far, near
        others = demand.receivers if leg.stage == 0 else (demand.source,)
        rest = np.max([delays_from(graph, other.switch) for other in others], axis=0)
        switches = {site.instances[0].switch for site in self.sites.values()}
        beyond = np.min([delays_from(graph, s) + rest[graph.index[s]] for s in switches], axis=0)
        before = np.min([delays_from(graph, end.switch) for end in ends], axis=0)
        usable = before[near] + graph.delays + beyond[far] <= _budget_us(demand)
        usable &= (residual[graph.link_slots] >= leg.kbps) & (residual[graph.table_slots] >= 1)
        if len(ends) == 1:
            usable &= far != graph.index[ends[0].switch]
        return list(np.flatnonzero(usable).tolist())

    def _conserve(self, path: dict[int, int], end: Endpoint, sign: int) -> None:
        """One unit flows from the end to the chosen site, or the other way if `sign` is -1."""
        graph = self.graph
        outflow: dict[str, Sum] = defaultdict(list)
        for arc, variable in path.items():
            tail, head = graph.arcs[arc]
            outflow[tail].append((variable, 1))
            outflow[head].append((variable, -1))
        for variable, site in self.sites.items():
            outflow[end.switch].append((variable, -sign))
            outflow[site.instances[0].switch].append((variable, sign))
        for terms in outflow.values():
            self.program.row(terms, 0, 0)

    def _delays(self, stage: int, reverse: bool) -> Iterator[Sum]:
        for leg, paths in zip(self.legs, self.paths, strict=True):
            if (leg.stage, leg.reverse) == (stage, reverse):
                for path in paths:
                    yield [(v, self.graph.delays.item(arc)) for arc, v in path.items()]

    def _bound_delay(self) -> None:
        budget = [(variable, -_budget_us(self.demand)) for variable in self.sites]
        for reverse in (False, True):
            for first in self._delays(0, reverse):
                for last in self._delays(len(self.demand.chain), reverse):
                    self.program.row(first + last + budget, upper=0)

    def keep_simple(self) -> None:
        """Let the way to or from each receiver enter no switch twice, nor return to its start."""
        laid = list(zip(self.legs, self.hops, strict=True))
        near = {leg.reverse: hops for leg, hops in laid if leg.stage == 0}
        for leg, hops in laid:
            if leg.stage == len(self.demand.chain):
                entering: dict[str, Sum] = defaultdict(list)
                for arc, variable in (*near[leg.reverse].items(), *hops.items()):
                    entering[self.graph.arcs[arc][1]].append((variable, 1))
                start = leg.origin if leg.reverse else self.demand.source
                for switch, terms in entering.items():
                    if switch != start.switch:
                        terms += [(variable, -1) for variable in self.sites]
                    self.program.row(terms, upper=0)

    def charges(self) -> Iterator[tuple[int, int, int]]:
        """(ledger slot, variable, amount) for all that the variables take."""
        for variable, site in self.sites.items():
            for slot, amount in site.charge.items():
                yield slot, variable, amount
        for leg, hops in zip(self.legs, self.hops, strict=True):
            for arc, variable in hops.items():
                yield self.graph.link_slots.item(arc), variable, leg.kbps
                yield self.graph.table_slots.item(arc), variable, 1

    def encode(self, route: Route) -> Iterator[int]:
        """The variables that are 1 for a route."""
        server = route.instances[0].server
        yield from (v for v, site in self.sites.items() if site.instances[0].server == server)
        for leg, hops, paths in zip(route.legs, self.hops, self.paths, strict=True):
            entering = {arc[1]: self.graph.arc_index[arc] for arc in leg.links}
            yield from (hops[arc] for arc in entering.values() if arc in hops)
            for target, path in zip(leg.targets, paths, strict=False):
                switch = target.switch
                while (arc := entering.get(switch, -1)) in path:
                    yield path[arc]
                    switch = self.graph.arcs[arc][0]

    def decode(self, values: Floats) -> tuple[tuple[Instance, ...], list[list[Arc]]] | None:
        """The instances and each leg's links in a solution; None if it leaves the chain out.

        A leg keeps the fastest tree within its chosen arcs, which drops any stray cycle.
        """
        site = next((site for variable, site in self.sites.items() if values[variable]), None)
        if site is None:
            return None
        graph, links = self.graph, []
        for leg, hops in zip(unrouted_legs(self.demand, site.instances), self.hops, strict=True):
            chosen = [arc for arc, variable in hops.items() if values[variable]]
            costs = np.full(len(graph.arcs), np.inf)
            costs[chosen] = graph.delays[chosen]
            ends: Ints = np.array([graph.index[target.switch] for target in leg.targets])
            tree = shortest_path_tree(graph, costs, graph.index[leg.origin.switch], ends)
            links.append([graph.arcs[arc] for arc in tree.tolist()])
        return site.instances, links
