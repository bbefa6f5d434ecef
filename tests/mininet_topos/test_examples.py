import networkx as nx
import pytest

from mininet_topos.examples import EXAMPLES
from netmodel.files.network import read_network


def graph_of(name):
    network = read_network(EXAMPLES[name])
    return network, nx.Graph((link.a, link.b) for link in network.links)


@pytest.mark.parametrize(
    ("name", "size"), [("mesh", (4, 5, 6)), ("geant", (37, 58, 37)), ("fattree", (20, 32, 16))]
)
def test_example_is_one_connected_network(name, size):
    network, graph = graph_of(name)
    assert (len(network.switches), len(network.links), len(network.hosts)) == size
    assert set(graph) == set(network.dpids)
    assert nx.is_connected(graph)


def test_fat_tree_has_four_paths_between_pods_and_two_within_one():
    _, graph = graph_of("fattree")
    assert len(list(nx.all_shortest_paths(graph, "e1", "e8"))) == 4
    assert len(list(nx.all_shortest_paths(graph, "e1", "e2"))) == 2
