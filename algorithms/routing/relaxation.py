"""The offline problem with prices in place of capacities: each request decides for itself.

Prices are per period of time and ledger slot, for a kbit/s or an entry. A period's bookings
must fit on average, and a request pays for the share of each period that it stays.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from algorithms.compiled import Floats, Ints
from algorithms.ledger import Ledger
from algorithms.routing.dual_ascent import tree_lower_bound
from algorithms.routing.path_costs import PathCosts
from algorithms.routing.trees import nearest_tree
from algorithms.settings import Settings, value_under
from netmodel.demand import Demand
from netmodel.window import Window

#: Rates at which paths are searched, while prices move and for the final figure.
_ROUGH_ANCHORS, _FINE_ANCHORS = 5, 24
#: What one round may cost, in sources times arcs, and in stays of a request in a period.
_SEARCH_BUDGET, _STAY_BUDGET = 1_000_000, 400_000
_MOST_PERIODS = 32
_TREES_PER_ROUND = 200
#: A tree that costs this many times its value is refused at any sensible multiple of the prices.
_HOPELESS = 1.5


class Relaxation:
    """What requests would pay, and would book, at given prices.

    With a window to average `over`, bookings need fit only on average, and a request's value is
    what it adds to the mean traffic.
    """

    def __init__(
        self,
        ledger: Ledger,
        demands: Sequence[Demand],
        settings: Settings,
        over: Window | None = None,
    ) -> None:
        graph = self._graph = ledger.graph
        demands = _connected(ledger, demands)
        self.values: Floats = np.array([settings.value(d) for d in demands], dtype=np.float64)
        searches = max(1, len({d.source.switch for d in demands}) * len(graph.arcs))
        periods = min(_SEARCH_BUDGET // searches, _STAY_BUDGET // max(1, len(demands)))
        if over is None:
            self._shares = _shares(demands, max(1, min(periods, _MOST_PERIODS)))
        else:
            self._shares = np.array([share_of(d, over) for d in demands]).reshape(-1, 1)
            self.values = self._shares[:, 0] * [value_under("bandwidth", d) for d in demands]
        work = self._shares.shape[1] * max(searches / _SEARCH_BUDGET, len(demands) / _STAY_BUDGET)
        #: The share of the usual rounds that a problem of this size is given.
        self.affordable: float = max(0.25, 0.125 / max(work, 0.125))
        self.capacity: Floats = np.tile(ledger.capacity * 1.0, (self._shares.shape[1], 1))
        self._fixed = _fixed_charges(ledger, demands)
        #: The slots that a path pays for. Past its ingress, shared entries may cost it nothing.
        self._on_paths = ~(ledger.is_table & (settings.entries == "shared"))
        paths: list[tuple[int, int, int, int]] = []
        self._trees: list[tuple[int, int, Ints, int]] = []
        for row, demand in enumerate(demands):
            root = graph.index[demand.source.switch]
            ends = sorted({graph.index[target.switch] for target in demand.targets} - {root})
            if len(ends) > 1:
                self._trees.append((row, root, np.array(ends, dtype=np.int64), demand.kbps))
            elif ends:
                paths.append((row, root, ends[0], demand.kbps))
            if demand.reverse_kbps:
                origin = graph.index[demand.targets[0].switch]
                paths.append((row, origin, root, demand.reverse_kbps))
        self._legs = np.array(paths, dtype=np.int64).reshape(-1, 4)
        self._paths = PathCosts(graph, self._legs, self._shares, _ROUGH_ANCHORS)
        self._turns = np.random.default_rng(0).permutation(len(self._trees))

    def load(self, prices: Floats) -> Floats:
        """About what would be booked if each request took its cheapest route when that pays.

        Trees are too slow to build for every request, so a sample stands in for them, in turn.
        """
        surplus = self.values - self._fixed_costs(prices)
        surplus -= self._paths.costs(prices * self._on_paths)
        taken = (surplus > 0).astype(np.float64)
        taken[[tree[0] for tree in self._trees]] = 0.0
        load = np.zeros_like(prices)
        graph, sample = self._graph, self._turns[: round(_TREES_PER_ROUND / self.affordable)]
        self._turns = np.roll(self._turns, -len(sample))
        for row, root, ends, kbps in (self._trees[i] for i in sample):
            costs = self._arc_costs(prices, row, kbps)
            arcs = nearest_tree(graph, costs, root, ends)
            if costs[arcs].sum() < surplus[row]:
                taken[row] = len(self._trees) / len(sample)
                stay = self._shares[row, :, None] * taken[row]
                load[:, graph.link_slots[arcs]] += stay * kbps
                load[:, graph.table_slots[arcs]] += stay
        load += (self._fixed.T @ (self._shares * taken[:, None])).T
        self._paths.add_load(taken, by_paths := np.zeros_like(load))
        load += by_paths * self._on_paths
        return load

    def least_costs(self, prices: Floats) -> Floats:
        """For each request, no more than its cheapest placement costs."""
        graph = self._graph
        paths = PathCosts(graph, self._legs, self._shares, _FINE_ANCHORS, keep_routes=False)
        costs = self._fixed_costs(prices) + paths.costs(prices * self._on_paths)
        for row, root, ends, kbps in self._trees:
            enough = _HOPELESS * self.values[row] - costs[row]
            arc_costs = self._arc_costs(prices, row, kbps)
            costs[row] += tree_lower_bound(graph, arc_costs, root, ends, enough)
        return costs

    def _fixed_costs(self, prices: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self._fixed @ prices.T, self._shares))

    def _arc_costs(self, prices: Floats, row: int, kbps: int) -> Floats:
        own = np.einsum("i,ij->j", self._shares[row], prices)
        return np.asarray(own[self._graph.link_slots] * kbps + own[self._graph.table_slots])


def _connected(ledger: Ledger, demands: Sequence[Demand]) -> list[Demand]:
    """The demands whose ends have links between them."""
    graph = ledger.graph
    size = len(graph.names)
    links = csr_array((np.ones(len(graph.arcs)), graph.heads, graph.offsets), shape=(size, size))
    part = dict(zip(graph.names, connected_components(links)[1].tolist(), strict=True))
    return [
        demand
        for demand in demands
        if all(part.get(t.switch, -1) == part.get(demand.source.switch) for t in demand.targets)
    ]


def share_of(demand: Demand, window: Window) -> float:
    """The share of a window for which a demand asks to stay."""
    stay = window.within(Window(demand.slot, demand.leaves_at))
    return max(0, stay.end - stay.start) / (window.end - window.start)


def _shares(demands: Sequence[Demand], periods: int) -> Floats:
    """For each demand and period, the share of the period's peaks at which it is present.

    Bookings peak just before a departure, and at the end. What fits then fits always.
    """
    arrive = np.array([d.slot for d in demands], dtype=np.float64)
    leave = np.array([d.leaves_at for d in demands], dtype=np.float64)
    slots = np.unique(arrive)
    peaks = slots[np.unique(np.searchsorted(slots, leave) - 1)]
    edges = np.linspace(0, len(peaks), min(periods, len(peaks)) + 1).round()
    first, last = (np.searchsorted(peaks, times)[:, None] for times in (arrive, leave))
    present = np.minimum(last, edges[1:]) - np.maximum(first, edges[:-1])
    return np.asarray(np.maximum(present, 0) / np.diff(edges))


def _fixed_charges(ledger: Ledger, demands: Sequence[Demand]) -> csr_array:
    """What each demand takes on any route: its host links, and an entry where each leg begins."""
    cells = []
    for row, demand in enumerate(demands):
        legs = [(demand.source, demand.targets, demand.kbps)]
        if demand.reverse_kbps:
            legs.append((demand.targets[0], (demand.source,), demand.reverse_kbps))
        for origin, targets, kbps in legs:
            cells.append((row, ledger.slots["table", origin.switch], 1))
            for link in (("uplink", origin.name), *(("downlink", t.name) for t in targets)):
                if link in ledger.slots:
                    cells.append((row, ledger.slots[link], kbps))
    rows, slots, amounts = np.array(cells, dtype=np.int64).reshape(-1, 3).T
    shape = len(demands), len(ledger.resources)
    return coo_array((amounts * 1.0, (rows, slots)), shape=shape).tocsr()
