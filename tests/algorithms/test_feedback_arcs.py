import random
from itertools import permutations, product

import networkx as nx

from algorithms.blocks.feedback_arcs import feedback_arcs, order

NODES = "abcde"


def backwards(nodes, arcs):
    return {(a, b) for a, b in arcs if nodes.index(a) >= nodes.index(b)}


def test_the_set_is_minimal_and_keeps_its_guarantee():
    rng = random.Random(0)
    for _ in range(150):
        arcs = rng.sample(list(product(NODES, repeat=2)), rng.randint(0, 14))
        weights = {arc: rng.randint(1, 20) for arc in arcs}
        removed = feedback_arcs(weights)
        kept = [arc for arc in arcs if arc not in removed]
        assert nx.is_directed_acyclic_graph(nx.DiGraph(kept))
        assert not any(nx.is_directed_acyclic_graph(nx.DiGraph([*kept, arc])) for arc in removed)
        best = min(sum(map(weights.get, backwards(p, arcs))) for p in permutations(NODES))
        longest = max(map(len, nx.simple_cycles(nx.DiGraph(arcs))), default=0)
        assert sum(map(weights.get, removed)) <= longest * best
        nodes = order(NODES, weights)
        assert sorted(nodes) == list(NODES)
        assert backwards(nodes, arcs) == set(removed)
