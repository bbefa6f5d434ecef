"""The knapsack, the assignment and the disjoint pair, each against brute force."""

import random
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest

from algorithms.blocks.gap import UNASSIGNED, assign
from algorithms.blocks.knapsack import knapsack
from algorithms.ledger import Ledger
from algorithms.routing.search import BLOCKED
from algorithms.routing.suurballe import disjoint_pair
from tests.oracles.networks import network_of, random_network


@pytest.mark.parametrize(("largest", "epsilon"), [(30, 0), (10**10, 0.5), (10**10, 0.01)])
def test_a_knapsack_keeps_its_guarantee(largest, epsilon):
    rng = np.random.default_rng(0)
    subsets = np.array(list(product((0, 1), repeat=10)))
    for _ in range(200):
        sizes, profits = rng.integers(0, largest, 10), rng.uniform(-2, 10, 10)
        capacity = int(rng.integers(0, 4 * largest))
        best = (subsets @ profits)[subsets @ sizes <= capacity].max()
        packed = knapsack(sizes, profits, capacity, epsilon)
        assert sizes[packed].sum() <= capacity
        assert (profits[packed] > 0).all()
        assert profits[packed].sum() >= (1 - epsilon) * best - 1e-9


def test_a_knapsack_refuses_a_meaningless_accuracy():
    with pytest.raises(ValueError, match="epsilon"):
        knapsack(np.array([1]), np.array([1.0]), 1, epsilon=1)


@pytest.mark.parametrize(("largest", "epsilon"), [(10, 0), (10**10, 0.1)])
def test_an_assignment_keeps_its_guarantee(largest, epsilon):
    rng = np.random.default_rng(1)
    choices = np.array(list(product(range(-1, 3), repeat=6)))[:, :, None] == np.arange(3)
    for _ in range(150):
        sizes, profits = rng.integers(1, largest, (6, 3)), rng.uniform(-3, 10, (6, 3))
        capacities = rng.integers(0, 2 * largest, 3)
        fits = ((choices * sizes).sum(axis=1) <= capacities).all(axis=1)
        best = (choices * profits).sum(axis=(1, 2))[fits].max()
        placed = assign(sizes, profits, capacities, epsilon)[:, None] == np.arange(3)
        assert ((placed * sizes).sum(axis=0) <= capacities).all()
        assert (profits[placed] > 0).all()
        assert profits[placed].sum() >= (1 - epsilon) / (2 - epsilon) * best - 1e-9


def test_room_that_an_item_leaves_is_filled_again():
    profits = np.array([[2.0, 3.0], [1.0, -np.inf], [0.0, 0.0]])
    bins = assign(np.ones((3, 1), dtype=np.int64), profits, np.array([1, 1]))
    assert bins.tolist() == [1, 0, UNASSIGNED]


def _disjoint(one, other, targets, by_node):
    if set(map(frozenset, pairwise(one))) & set(map(frozenset, pairwise(other))):
        return False
    allowed = {one[0], *(targets if targets[0] == targets[1] else ())}
    return not by_node or set(one) & set(other) <= allowed


@pytest.mark.parametrize("by_node", [False, True])
def test_a_disjoint_pair_is_the_cheapest_there_is(by_node):
    rng, found = random.Random(2), 0
    for _ in range(600):
        graph = Ledger(random_network(rng, size=7)).graph
        costs = np.array([rng.choice([0, 0, 1, 2, 3, 7, 20, BLOCKED]) for _ in graph.arcs])
        arcs = zip(graph.tails.tolist(), graph.heads.tolist(), costs, strict=True)
        usable = nx.empty_graph(7, nx.DiGraph)
        usable.add_weighted_edges_from(arc for arc in arcs if arc[2] < BLOCKED)
        source, end = rng.randrange(7), rng.randrange(7)
        targets = end, rng.choice([end, rng.randrange(7)])
        ways = ([[t]] if t == source else nx.all_simple_paths(usable, source, t) for t in targets)
        totals = [
            sum(nx.path_weight(usable, path, "weight") for path in paths)
            for paths in product(*ways)
            if _disjoint(*paths, targets, by_node)
        ]
        pair = disjoint_pair(graph, costs, source, targets, by_node)
        assert (pair is not None) == bool(totals)
        if pair:
            found += 1
            paths = [[source, *graph.heads[path].tolist()] for path in pair]
            for path, nodes, target in zip(pair, paths, targets, strict=True):
                assert graph.tails[path].tolist() == nodes[:-1]
                assert nodes[-1] == target
                assert len(set(nodes)) == len(nodes)
            assert _disjoint(*paths, targets, by_node)
            assert sum(costs[path].sum() for path in pair) == min(totals)
    assert 100 < found < 600


def test_a_pair_is_found_where_the_shortest_path_would_block_the_second():
    links = ("s", "a", 1, 1), ("a", "b", 1, 1), ("b", "t", 1, 1), ("s", "b", 1, 5), ("a", "t", 1, 5)
    graph = Ledger(network_of(*links)).graph
    pair = disjoint_pair(graph, graph.delays * 1.0, graph.index["s"], (graph.index["t"],) * 2)
    assert {"".join(graph.arcs[arc][1] for arc in path) for path in pair} == {"at", "bt"}
