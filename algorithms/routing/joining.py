"""The cheapest path to a receiver when the shared entries that are booked already are free.

A path that has met its trie stays on it. So each switch's cheapest way along the trie is found
first, and a search backwards from all of them prices the part that needs new entries.
"""

import numpy as np

from algorithms.books import Books
from algorithms.compiled import Floats
from algorithms.routing.search import HOP, relax
from netmodel.placement import Arc, Leg
from netmodel.sharing import Key

#: Of two paths that are otherwise equal, that with fewer new entries wins.
_PREFERENCE = HOP / 1000


def joining_path(
    ledger: Books, leg: Leg, with_entry: Floats, without_entry: Floats
) -> tuple[Arc, ...]:
    """The links of a leg on a trie, from what each arc costs. Empty if there is no path."""
    assert leg.trie
    graph, target, cost_of = ledger.graph, leg.targets[0], without_entry.item
    totals: dict[Key | None, float] = {None: 0.0}
    best: dict[str, Key | None] = {target.switch: None}
    for key, onward, _, _ in ledger.tries.towards(target.name, leg.trie):
        (tail, head), arc = key[0], graph.arc_index.get(key[0])
        # Entries stay booked for a while over a link that is down, or to where a host has left.
        if arc is not None and onward in totals and (onward or head == target.switch):
            total = totals[key] = totals[onward] + cost_of(arc) - _PREFERENCE
            if tail not in best or total < totals[best[tail]]:
                best[tail] = key
    starts = np.array([graph.index[switch] for switch in best], dtype=np.int64)
    dist, via = np.full(len(graph.names), np.inf), np.full(len(graph.names), -1, dtype=np.int64)
    dist[starts] = [totals[key] for key in best.values()]
    relax(graph.offsets, graph.heads, with_entry[graph.twins], starts, dist, via)

    links, node = [], graph.index[leg.origin.switch]
    while (back := via.item(node)) >= 0:
        links.append(graph.arcs[graph.twins.item(back)])
        node = graph.tails.item(back)
    joined = best.get(graph.names[node])
    while joined:
        links.append(joined[0])
        joined = ledger.tries.entries[joined].onward
    return tuple(links)
