"""What a learning agent sees: numbers between 0 and 1 that mean the same on any network."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from algorithms.books import Books
from algorithms.compiled import Flags, Floats, Ints, kernel
from algorithms.packed import rows_of
from algorithms.routing.router import Candidate
from netmodel.demand import Demand
from netmodel.placement import Placement
from netmodel.units import to_kbps, to_mbps

Features = NDArray[np.float32]
#: A flat observation is `Features`. One with a graph is a dictionary.
Observation = Any

KINDS = "flat", "graph"
#: How many numbers describe the request, and how many each candidate.
REQUEST_FEATURES, ROUTE_FEATURES = 4, 6
#: How many more there are with chains.
_CHAIN_FEATURES, _SERVER_FEATURES = 5, 6
#: How many describe a switch and an arc, before those that there are for chains and candidates.
_NODE_FEATURES, _EDGE_FEATURES = 6, 4

#: An amount `x` without a limit is shown as `x / (x + half)`.
_HALF_MBPS, _HALF_VALUE, _HALF_DURATION, _HALF_RECEIVERS = 10, 10, 100, 4
_HALF_LINKS, _HALF_DELAY_US = 4, 10_000
_HALF_FUNCTIONS, _HALF_CHAIN_MHZ, _HALF_SERVERS, _HALF_NINES = 2, 1000, 2, 3
_HALF_ENTRIES, _HALF_SERVER_MHZ, _HALF_LINK_KBPS = 1000, 4000, to_kbps(1000)


class GraphArrays(NamedTuple):
    """As Gymnasium's `GraphInstance`: a row for each switch, and for each direction of a link."""

    nodes: Features
    edges: Features
    #: The rows in `nodes` of each edge's tail and head.
    edge_links: NDArray[np.int64]


class Layout(NamedTuple):
    """The form of an observation, which does not depend on the network."""

    #: One of `KINDS`.
    kind: str
    #: The most candidates.
    routes: int
    #: Whether it has the features of chains, which are 0 for a request without one.
    chains: bool

    @property
    def request_size(self) -> int:
        """How many numbers describe the request."""
        return REQUEST_FEATURES + (_CHAIN_FEATURES if self.chains else 0)

    @property
    def candidate_size(self) -> int:
        """How many describe each candidate."""
        return ROUTE_FEATURES + (_SERVER_FEATURES if self.chains else 0)

    @property
    def flat_size(self) -> int:
        """How many a flat observation has."""
        return self.request_size + self.routes * self.candidate_size

    @property
    def node_size(self) -> int:
        """How many describe each switch."""
        return _NODE_FEATURES + (1 + self.routes if self.chains else 0)

    @property
    def edge_size(self) -> int:
        """How many describe each direction of a link."""
        return _EDGE_FEATURES + self.routes

    def observe(
        self, ledger: Books, demand: Demand | None, worth: float, found: Sequence[Candidate]
    ) -> Observation:
        """A demand and its candidates, on the room that it has. Without one, only the network.

        A candidate's charge must leave servers out.
        """
        flat = np.zeros(self.flat_size, np.float32)
        request = flat[: self.request_size]
        rows = flat[self.request_size :].reshape(self.routes, -1)
        if demand:
            request[:REQUEST_FEATURES] = _of_request(demand, worth)
            if demand.chain:
                request[REQUEST_FEATURES:] = _of_chain(demand)
        for number, (placement, charge) in enumerate(found):
            row, route = rows[number], placement.route
            _describe(row, rows_of(charge), ledger.residual, ledger.capacity, ledger.is_table)
            row[ROUTE_FEATURES - 1] = _squash(route.delay_us, _HALF_DELAY_US)
            if route.instances:
                row[ROUTE_FEATURES:] = _of_servers(ledger, placement)
        if self.kind == "flat":
            return flat
        candidates = [candidate.placement for candidate in found]
        graph = GraphArrays(
            self._nodes(ledger, demand, candidates),
            self._edges(ledger, demand, candidates),
            np.stack([ledger.graph.tails, ledger.graph.heads], axis=1),
        )
        return {"graph": graph, "request": request, "candidates": rows}

    def _nodes(
        self, ledger: Books, demand: Demand | None, candidates: Sequence[Placement]
    ) -> Features:
        index, slots = ledger.graph.index, ledger.slots
        nodes = np.zeros((len(index), self.node_size), np.float32)
        tables = [slots["table", name] for name in index]
        nodes[:, :2] = _use_and_size(
            ledger.residual[tables], ledger.capacity[tables], _HALF_ENTRIES
        )
        free_mhz, mhz = np.zeros((2, len(index)), np.int64)
        for server in ledger.open_servers():
            free_mhz[index[server.switch]] += ledger.free_mhz(server.name)
            mhz[index[server.switch]] += server.mhz
        nodes[:, 2:4] = _use_and_size(free_mhz, mhz, _HALF_SERVER_MHZ)
        if demand is None:
            return nodes
        for column, hosts in (4, [demand.source]), (5, demand.receivers):
            nodes[[index[host.switch] for host in hosts if host.switch in index], column] = 1
        if demand.chain and demand.shared:
            wanted = {function.name for function in demand.chain}
            running = {(i.switch, i.function) for i in ledger.instances if i.shared}
            counts = Counter(switch for switch, function in running if function in wanted)
            for switch in counts.keys() & index.keys():
                nodes[index[switch], _NODE_FEATURES] = counts[switch] / len(wanted)
        for column, placement in enumerate(candidates if demand.chain else (), _NODE_FEATURES + 1):
            for switch, count in Counter(instance.switch for instance in placement.loads).items():
                nodes[index[switch], column] = min(1, count / len(demand.chain))
        return nodes

    def _edges(
        self, ledger: Books, demand: Demand | None, candidates: Sequence[Placement]
    ) -> Features:
        graph = ledger.graph
        edges = np.zeros((len(graph.arcs), self.edge_size), np.float32)
        capacity = ledger.capacity[graph.link_slots]
        edges[:, :2] = _use_and_size(ledger.residual[graph.link_slots], capacity, _HALF_LINK_KBPS)
        edges[:, 2] = graph.delays / (graph.delays + _HALF_DELAY_US)
        if demand:
            edges[:, 3] = np.minimum(demand.kbps / capacity, 1)
        for column, placement in enumerate(candidates, _EDGE_FEATURES):
            crossed = [graph.arc_index[arc] for route in placement.routes for arc in route.arcs()]
            edges[crossed, column] = 1
        return edges


def _squash(amount: float, half: float) -> float:
    return amount / (amount + half)


def _nines(reliability: float | None) -> float:
    """A reliability by its number of nines: 3 for 0.999."""
    if not reliability:
        return 0
    return _squash(-math.log10(1 - reliability), _HALF_NINES) if reliability < 1 else 1


def _use_and_size(free: Ints, capacity: Ints, half: float) -> Floats:
    """Two columns: the share that is booked, and the capacity."""
    booked = np.minimum((capacity - free) / np.maximum(capacity, 1), 1)
    return np.stack([booked, capacity / (capacity + half)], axis=1)


def _of_request(demand: Demand, worth: float) -> tuple[float, ...]:
    duration = demand.duration
    return (
        _squash(to_mbps(demand.kbps + demand.reverse_kbps), _HALF_MBPS),
        _squash(worth, _HALF_VALUE),
        _squash(duration, _HALF_DURATION) if duration else 1,
        _squash(len(demand.targets), _HALF_RECEIVERS),
    )


def _of_chain(demand: Demand) -> tuple[float, ...]:
    return (
        _squash(len(demand.chain), _HALF_FUNCTIONS),
        _squash(demand.mhz, _HALF_CHAIN_MHZ),
        demand.shared,
        _squash(demand.replicas or 0, _HALF_SERVERS),
        _nines(demand.reliability),
    )


def _of_servers(ledger: Books, placement: Placement) -> tuple[float, ...]:
    """What a chain's placement takes of servers and of instances."""
    loads, launched_mhz, fullest_instance = placement.loads, Counter[str](), 0.0
    for instance, kbps in loads.items():
        launched_mhz[instance.server] += 0 if instance in ledger.instances else instance.mhz
        if instance.max_kbps:
            share = (ledger.load(instance) + kbps) / instance.max_kbps
            fullest_instance = max(fullest_instance, share)
    fullest, bite = 0.0, 0.0
    for server, mhz in launched_mhz.items():
        booked, whole = ledger.usage("server", server)
        fullest = max(fullest, (booked + mhz) / max(whole, 1))
        bite = max(bite, mhz / max(whole, 1))
    return (
        _squash(len(launched_mhz), _HALF_SERVERS),
        min(1, fullest),
        min(1, bite),
        sum(instance in ledger.instances for instance in loads) / len(loads),
        min(1, fullest_instance),
        _nines(placement.reliability),
    )


@kernel
def _describe(
    features: Features, taken: Ints, residual: Ints, capacity: Ints, is_table: Flags
) -> None:
    """Write a route's features: its number of links, and four shares of capacity if it is booked.

    They are the highest and mean link use, the most it takes of a link, and the highest table use.
    """
    links, total, fullest, bite, table = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(taken.shape[1]):
        slot, amount = taken[0, i], taken[1, i]
        whole = max(capacity[slot], 1)
        after = min(1.0, (whole - residual[slot] + amount) / whole)
        if is_table[slot]:
            table = max(table, after)
        else:
            links, total = links + 1, total + after
            fullest, bite = max(fullest, after), max(bite, min(1.0, amount / whole))
    features[0] = links / (links + _HALF_LINKS)
    features[1] = fullest
    features[2] = total / max(links, 1)
    features[3] = bite
    features[4] = table
