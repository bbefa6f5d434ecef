from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from ryu_apps.observe.layout import Shape, lay_out
from sluice.networks import load_network


def shape_of(spec, positions=None, hosts=True):
    network = load_network(spec)
    return Shape(
        tuple(s.name for s in network.switches),
        frozenset((link.a, link.b) for link in network.links),
        frozenset(host.switch for host in network.hosts if hosts),
        tuple((s.name, s.position) for s in network.switches[:positions] if s.position),
    )


def bare(graph):
    return Shape(tuple(map(str, graph)), frozenset((str(a), str(b)) for a, b in graph.edges))


def closest(layout):
    return min(pdist(list(layout["positions"].values())), default=1)


@pytest.mark.parametrize("hosts", [True, False])
@pytest.mark.parametrize(("spec", "k"), [("fattree", 4), ("fattree:8", 8)])
def test_a_fat_tree_is_in_tiers_with_its_pods_together(spec, k, hosts):
    layout = lay_out(shape_of(spec, hosts=hosts))
    at = layout["positions"]
    assert list(map(len, layout["tiers"])) == [k * k // 4, k * k // 2, k * k // 2]
    assert all(len({at[s][1] for s in tier}) == 1 for tier in layout["tiers"])
    assert list(map(len, layout["pods"])) == [k] * k
    for left, right in pairwise(layout["pods"]):
        assert max(at[s][0] for s in left) < min(at[s][0] for s in right)
    assert closest(layout) > 0.98


@pytest.mark.parametrize(
    ("graph", "tiers"),
    [
        (nx.complete_bipartite_graph(4, 10), [4, 10]),
        (nx.balanced_tree(3, 3), [1, 3, 9, 27]),
        (nx.full_rary_tree(2, 12), [1, 2, 4, 5]),
        (nx.grid_2d_graph(4, 4), []),
        (nx.cycle_graph(8), []),
        (nx.path_graph(6), []),
        (nx.empty_graph(5), []),
        (nx.empty_graph(2), []),
        (nx.empty_graph(1), []),
        (nx.disjoint_union(nx.cycle_graph(5), nx.star_graph(4)), []),
    ],
)
def test_tiers_come_from_the_structure(graph, tiers):
    layout = lay_out(bare(graph))
    assert list(map(len, layout["tiers"])) == tiers
    assert len(layout["positions"]) == len(graph) and closest(layout) > 0.9


@pytest.mark.parametrize("positions", [None, 20, 0], ids=["all", "some", "none"])
def test_geant_has_no_overlaps_and_is_always_the_same(positions):
    layout = lay_out(shape_of("geant", positions))
    assert layout == lay_out(shape_of("geant", positions))
    assert closest(layout) > 0.9


def crosses(one, other):
    """Whether two segments meet within both, by solving for where their lines do."""
    (p, q), (r, s) = np.array(one), np.array(other)
    shares = np.linalg.lstsq(np.column_stack([q - p, r - s]), r - p, rcond=None)[0]
    meet = np.allclose(p + shares[0] * (q - p), r + shares[1] * (s - r))
    return meet and all(0.001 < share < 0.999 for share in shares)


@pytest.mark.parametrize(
    "shape",
    [shape_of("mesh"), bare(nx.complete_graph(4)), bare(nx.wheel_graph(6))],
    ids=["mesh", "complete", "wheel"],
)
def test_no_links_cross_in_a_small_network_that_can_be_drawn_so(shape):
    layout = lay_out(shape)
    segments = [[layout["positions"][end] for end in link] for link in shape.links]
    assert not any(crosses(*pair) for pair in combinations(segments, 2))
    assert closest(layout) > 0.9 and layout == lay_out(shape)


def test_north_is_up():
    at = lay_out(shape_of("geant"))["positions"]
    assert at["PT"][0] < at["DE"][0] < at["RU"][0]
    assert at["FI"][1] < at["DE"][1] < at["MT"][1]


@pytest.mark.timeout(30)
@pytest.mark.parametrize("spec", ["waxman:250", "ba:250", "ba:2000"])
def test_a_large_network_is_spread_out_in_good_time(spec):
    assert closest(lay_out(shape_of(spec))) > 0.5
