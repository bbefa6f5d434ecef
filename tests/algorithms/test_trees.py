import networkx as nx
import numpy as np
import pytest

from algorithms.ledger import Ledger
from algorithms.routing.dual_ascent import paid_arcs
from algorithms.routing.hubs import insert
from algorithms.routing.key_paths import rejoin
from algorithms.routing.search import BLOCKED, HOP, distances
from algorithms.routing.tree_edits import VIA, editable
from algorithms.routing.trees import TREES
from netmodel.generators import waxman
from netmodel.network import Link, Network, Switch
from tests.oracles.steiner import cheapest_exchange, spanning_tree, steiner_cost


def cases(count=150):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        graph = Ledger(waxman(int(rng.integers(8, 16)), seed=seed)).graph
        root, *terminals = rng.permutation(len(graph.names))[: rng.integers(3, 8)].tolist()
        yield rng, graph, rng.lognormal(size=len(graph.arcs)), root, np.array(terminals)


def build(method, graph, costs, root, terminals):
    """The method's arcs, checked to be a tree in order, without dead branches."""
    arcs = TREES[method](graph, costs, root, terminals)
    reached = {root}
    for arc in arcs:
        assert graph.tails[arc] in reached
        assert graph.heads[arc] not in reached
        reached.add(graph.heads[arc])
    assert reached - {root, *graph.tails[arcs]} <= set(terminals)
    dist, _ = distances(graph.offsets, graph.heads, costs, root)
    assert {node for node in terminals if dist[node] < np.inf} <= reached
    return arcs


def graph_of(names, links):
    switches = tuple(Switch(name=name) for name in names)
    return Ledger(Network(switches=switches, links=tuple(Link(a=a, b=b) for a, b in links))).graph


@pytest.mark.parametrize(
    ("method", "mean"),
    [("spt", 1.2), ("nearest", 1.06), ("charikar", 1.06), ("local-search", 1.005)],
)
def test_trees_come_close_to_the_exact_steiner_tree(method, mean):
    ratios = []
    for _, graph, costs, root, terminals in cases():
        cost = costs[build(method, graph, costs, root, terminals)].sum()
        ratios.append(cost / steiner_cost(graph, costs, root, terminals))
        assert 1 - 1e-9 <= ratios[-1] <= len(terminals)
    assert np.mean(ratios) < mean


def test_nearest_is_within_twice_the_optimum_on_symmetric_costs():
    for _, graph, costs, root, terminals in cases():
        costs += costs[graph.twins]
        cost = costs[build("nearest", graph, costs, root, terminals)].sum()
        assert cost <= 2 * steiner_cost(graph, costs, root, terminals)


@pytest.mark.parametrize("method", TREES)
def test_blocked_arcs_are_used_only_when_no_tree_avoids_them(method):
    seen = set()
    for rng, graph, costs, root, terminals in cases():
        blocked = rng.random(len(costs)) < 0.35
        forced = steiner_cost(graph, blocked, root, terminals) > 0
        arcs = build(method, graph, costs + BLOCKED * blocked, root, terminals)
        assert blocked[arcs].any() == forced
        seen.add(forced)
    assert seen == {True, False}


@pytest.mark.parametrize("method", TREES)
def test_ties_and_free_arcs_still_give_a_tree(method):
    for rng, graph, costs, root, terminals in cases():
        assert len(build(method, graph, rng.integers(2, size=len(costs)) * 1.0, root, terminals))


@pytest.mark.parametrize("method", TREES)
def test_terminals_may_repeat_be_the_root_or_be_out_of_reach(method):
    graph = graph_of("abcd", ["ab", "bc"])
    arcs = build(method, graph, np.ones(4), 0, np.array([2, 0, 3, 2]))
    assert [graph.arcs[arc] for arc in arcs] == [("a", "b"), ("b", "c")]


def test_charikar_and_local_search_find_a_hub_that_no_single_terminal_pays_for():
    graph = graph_of("rhxyz", ["rh", "rx", "ry", "rz", "hx", "hy", "hz"])
    costs = np.array([{"r": 10.0, "h": 1.0}.get(tail, 99.0) for tail, _ in graph.arcs])
    found = {m: costs[build(m, graph, costs, 0, np.array([2, 3, 4]))].sum() for m in TREES}
    assert found == {"spt": 30, "nearest": 30, "charikar": 13, "local-search": 13}


COSTS = {
    "lognormal": lambda rng, size: rng.lognormal(size=size),
    "tied": lambda rng, size: rng.integers(3, size=size) * 1.0,
    "far apart": lambda rng, size: HOP + 10 ** rng.uniform(-12, 6, size),
    "blocked": lambda rng, size: rng.random(size) + BLOCKED * (rng.random(size) < 0.3),
    "missing": lambda rng, size: np.where(rng.random(size) < 0.1, np.inf, rng.random(size)),
}


@pytest.mark.parametrize("kind", COSTS)
def test_local_search_is_repeatable_and_never_costs_more_than_nearest(kind):
    graph, rng, gains = Ledger(waxman(60, 8)).graph, np.random.default_rng(0), []
    for _ in range(100):
        costs = COSTS[kind](rng, len(graph.arcs))
        problem = graph, costs, 0, rng.integers(60, size=rng.integers(2, 30))
        arcs = build("local-search", *problem)
        assert arcs.tolist() == TREES["local-search"](*problem).tolist()
        gains.append(1 - costs[arcs].sum() / max(costs[build("nearest", *problem)].sum(), HOP))
    assert min(gains) >= -1e-9
    assert max(gains) > 0.01


def test_local_search_comes_close_where_links_at_terminals_cost_more():
    graph, rng, ratios = Ledger(waxman(60, 8)).graph, np.random.default_rng(0), []
    for _ in range(40):
        ends = rng.permutation(60)[:8]
        costs = rng.normal(50, 2, len(graph.arcs)) + 100 * np.isin(graph.heads, ends)
        problem = graph, costs + costs[graph.twins], int(ends[0]), ends[1:]
        ratios.append(problem[1][build("local-search", *problem)].sum() / steiner_cost(*problem))
    assert np.mean(ratios) < 1.02


@pytest.mark.parametrize("kind", COSTS)
def test_paid_arcs_hold_a_tree_and_their_bound_is_below_the_optimum(kind):
    for rng, graph, costs, root, terminals in cases(40):
        costs = COSTS[kind](rng, len(costs))
        bound, paid = paid_arcs(graph, costs, root, terminals)
        assert bound <= steiner_cost(graph, costs, root, terminals) * (1 + 1e-12)
        assert bound == np.inf or steiner_cost(graph, paid, root, terminals) < np.inf


def moved(move, graph, costs, root, arcs, node):
    """What a tree of terminals costs after a move, or before it if the move is turned down."""
    tree = editable(graph.tails, graph.heads, len(graph.names), root, graph.heads[arcs], arcs)
    if move(graph.offsets, graph.tails, graph.heads, graph.twins, costs, tree, node):
        arcs = tree[VIA][tree[VIA] >= 0]
    return costs[arcs].sum()


def test_rejoining_a_terminal_makes_the_best_exchange_of_the_link_above_it():
    for _, graph, costs, root, terminals in cases(20):
        arcs = TREES["spt"](graph, costs, root, np.arange(len(graph.names)))
        links = list(zip(graph.tails[arcs], graph.heads[arcs], strict=True))
        for link in (link for link in links if link[1] in terminals):
            best = cheapest_exchange(graph, costs, root, links, link)
            assert moved(rejoin, graph, costs, root, arcs, link[1]) == pytest.approx(best)


def test_inserting_a_hub_gives_the_minimum_spanning_tree_with_it_if_that_is_cheaper():
    seen = set()
    for _, graph, costs, root, (hub, *_) in cases():
        costs += costs[graph.twins]
        nodes, names = set(range(len(graph.names))), graph.names
        before, after = (spanning_tree(graph, costs, part) for part in (nodes - {hub}, nodes))
        if nx.is_connected(before):
            arcs = np.array(
                [graph.arc_index[names[a], names[b]] for a, b in nx.bfs_edges(before, root)]
            )
            best = min(before.size("weight"), after.size("weight"))
            assert moved(insert, graph, costs, root, arcs, hub) == pytest.approx(best)
            seen.add(best < before.size("weight"))
    assert seen == {True, False}
