"""Under-estimates of the cheapest paths of very many requests at once.

A path's cost is linear in the rate, so the cheapest path's is concave. Searches at a few anchor
rates, joined by straight lines, therefore never over-estimate it. Nor does letting a request
change its path from one period to the next.
"""

import numpy as np
from numpy.typing import NDArray

from algorithms.compiled import Floats, Ints, kernel
from algorithms.graph import Graph

Vias = NDArray[np.int32]

#: Searches that advance together: enough to fill vector registers, few enough to stay in cache.
_LANES = 64


class PathCosts:
    """Prices `legs`, which are rows of (request, source, target, kbps).

    A search is one period, anchor and source. A term is a leg's weight on one search.
    """

    def __init__(
        self, graph: Graph, legs: Ints, shares: Floats, anchors: int, keep_routes: bool = True
    ) -> None:
        self._graph, self._count, nodes = graph, len(shares), len(graph.names)
        leg, period = np.nonzero(shares[legs[:, 0]])
        request, source, target, kbps = legs[leg].T
        rates = _anchors(kbps, anchors)
        below = np.searchsorted(rates, kbps, side="right") - 1
        upper = (kbps - rates[below]) / np.append(np.diff(rates), 1)[below]
        weights = np.concatenate([1 - upper, upper]) * np.tile(shares[request, period], 2)
        key = (period * len(rates) + below) * nodes + source
        keys = np.concatenate([key, key + nodes])
        order = np.argsort(keys, kind="stable")
        order = order[weights[order] > 0]
        searches, search = np.unique(keys[order], return_inverse=True)
        self._weights = weights[order]
        self._terms = np.stack([search, np.tile(request, 2)[order], np.tile(target, 2)[order]])
        group, sources = np.divmod(searches, nodes)
        self._searches = np.stack([group // len(rates), rates[group % len(rates)], sources])
        self._via = np.empty((len(searches) if keep_routes else 0, nodes), dtype=np.int32)

    def costs(self, prices: Floats) -> Floats:
        """The cost of each request's legs, apart from the switches where they begin."""
        costs, graph = np.zeros(self._count), self._graph
        work = self._searches, self._terms, self._weights, self._via
        _price(graph.offsets, graph.columns, prices, *work, costs)
        return costs

    def add_load(self, taken: Floats, load: Floats) -> None:
        """Book the paths that `costs` last found, `taken` times for each request."""
        work = self._searches, self._terms, self._weights, self._via
        _book(self._graph.tails, self._graph.columns, taken, *work, load)


def _anchors(kbps: Ints, count: int) -> Ints:
    """Rates from the least to the greatest, closer among the low ones, where costs bend most."""
    rates = np.unique(kbps if len(kbps) else np.ones(1, dtype=np.int64))
    if len(rates) <= count:
        return rates
    return np.unique(np.quantile(kbps, np.linspace(0, 1, count) ** 1.5, method="nearest"))


@kernel
def _price(
    offsets: Ints,
    columns: Ints,
    prices: Floats,
    searches: Ints,
    terms: Ints,
    weights: Floats,
    via: Vias,
    costs: Floats,
) -> None:
    periods, rates, sources = searches[0], searches[1], searches[2]
    first = term = 0
    while first < len(periods):
        last = first + int((periods[first : first + _LANES] == periods[first]).sum())
        dist, entered = _sweep(
            offsets, columns, prices[periods[first]], rates[first:last] * 1.0, sources[first:last]
        )
        for search in range(first, min(last, len(via))):
            for node in range(len(dist)):
                via[search, node] = entered[node, search - first]
        while term < len(weights) and terms[0, term] < last:
            costs[terms[1, term]] += weights[term] * dist[terms[2, term], terms[0, term] - first]
            term += 1
        first = last


@kernel
def _sweep(
    offsets: Ints, columns: Ints, prices: Floats, rates: Floats, sources: Ints
) -> tuple[Floats, Ints]:
    """Bellman-Ford from many sources. Its inner loop vectorizes, which a heap's cannot."""
    nodes = len(offsets) - 1
    dist = np.full((nodes, len(sources)), np.inf)
    via = np.full((nodes, len(sources)), -1, dtype=np.int64)
    stale = np.zeros(nodes, dtype=np.bool_)
    for lane, source in enumerate(sources):
        dist[source, lane], stale[source] = 0.0, True
    order = np.arange(nodes)
    while stale.any():
        for node in order:
            if not stale[node]:
                continue
            stale[node] = False
            for arc in range(offsets[node], offsets[node + 1]):
                head, link, table = columns[0, arc], columns[3, arc], columns[4, arc]
                here, there, entered = dist[node], dist[head], via[head]
                per_kbps, per_entry, gains = prices[link], prices[table], 0
                for lane in range(len(rates)):
                    further = here[lane] + (per_kbps * rates[lane] + per_entry)
                    better = further < there[lane]
                    there[lane] = further if better else there[lane]
                    entered[lane] = arc if better else entered[lane]
                    gains += better
                stale[head] |= gains > 0
        order = order[::-1].copy()
    return dist, via


@kernel
def _book(
    tails: Ints,
    columns: Ints,
    taken: Floats,
    searches: Ints,
    terms: Ints,
    weights: Floats,
    via: Vias,
    load: Floats,
) -> None:
    for term in range(len(weights)):
        search, node = terms[0, term], terms[2, term]
        weight, period = weights[term] * taken[terms[1, term]], searches[0, search]
        while weight and via[search, node] >= 0:
            arc = via[search, node]
            load[period, columns[3, arc]] += weight * searches[1, search]
            load[period, columns[4, arc]] += weight
            node = tails[arc]
