import math
from collections import Counter
from itertools import combinations
from statistics import mean

import networkx as nx
import pytest

from netmodel.errors import InputError
from netmodel.generators import barabasi_albert, fat_tree, waxman, with_random_capacities


def graph_of(network):
    graph = nx.Graph((link.a, link.b) for link in network.links)
    graph.add_nodes_from(switch.name for switch in network.switches)
    return graph


@pytest.mark.parametrize(("n", "degree"), [(2, 1), (12, 11), (50, 2), (51, 3), (250, 4), (250, 10)])
@pytest.mark.parametrize("seed", range(3))
def test_waxman_is_connected_with_the_degree_asked_for(n, degree, seed):
    network = waxman(n, degree, seed)
    assert nx.is_connected(graph_of(network))
    assert (len(network.switches), len(network.hosts)) == (n, n)
    assert len(network.links) == round(n * degree / 2)


def test_waxman_links_follow_the_exponential_law():
    network = waxman(400, 8)
    at = {switch.name: switch.position for switch in network.switches}
    lengths = [math.dist(a, b) for a, b in combinations(at.values(), 2)]
    weights = [math.exp(-length / (0.2 * math.sqrt(2))) for length in lengths]
    expected = sum(w * x for w, x in zip(weights, lengths, strict=True)) / sum(weights)
    drawn = mean(math.dist(at[link.a], at[link.b]) for link in network.links)
    assert drawn == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("generate", [waxman, barabasi_albert])
def test_the_seed_decides(generate):
    assert generate(40, seed=1) == generate(40, seed=1) != generate(40, seed=2)


def test_barabasi_albert_grows_hubs():
    graph = graph_of(barabasi_albert(300, 2))
    assert nx.is_connected(graph)
    assert graph.number_of_edges() == 2 * 298
    assert max(degree for _, degree in graph.degree) > 20


@pytest.mark.parametrize("k", [2, 4, 6])
def test_a_fat_tree_has_a_path_between_pods_through_each_core_switch(k):
    network = fat_tree(k)
    graph, edge = graph_of(network), [host.switch for host in network.hosts]
    assert Counter(d for _, d in graph.degree) == {k // 2: k * k // 2, k: 3 * k * k // 4}
    assert [graph.degree[name] for name in edge] == [k // 2] * (k * k // 2)
    paths = list(nx.all_shortest_paths(graph, edge[0], edge[-1]))
    assert len({path[2] for path in paths}) == len(paths) == k * k // 4


def test_random_capacities_keep_the_shape_and_stay_in_range():
    plain = waxman(60)
    drawn = with_random_capacities(plain, 1)
    assert drawn == with_random_capacities(plain, 1) != with_random_capacities(plain, 2)
    assert graph_of(drawn).edges == graph_of(plain).edges
    assert (drawn.hosts, drawn.duplex) == (plain.hosts, "shared")
    assert all(500 <= switch.tcam <= 5000 for switch in drawn.switches)
    assert all(1000 <= k.mbps <= 10_000 and 2 <= k.delay_ms <= 5 for k in drawn.links)
    assert with_random_capacities(plain, 1, tcam=(50, 500)).links == drawn.links


def test_too_few_links_to_connect_are_refused():
    with pytest.raises(InputError, match=r"degree: must be from 1\.8"):
        waxman(10, 1)
