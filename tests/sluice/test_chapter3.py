"""Chapter 3's instances and cells."""

from statistics import mean, variance

import networkx as nx
import pytest

from sluice.experiments import catalog, chapter3
from sluice.experiments.chapter3 import Chains, Load, instance
from sluice.experiments.topologies import GEANT, ISPS, chain_network


def test_full_is_the_thesis_scale():
    (plan,) = catalog.select("chapter3", True)
    assert [figure.name for figure in plan.figures] == [f"fig3.{n}" for n in range(6, 12)]
    loads = {cell.load for figure in plan.figures for cell in figure.cells()}
    assert plan.trials == 30
    assert {Load(600, 160), Load(GEANT, 160), Load(GEANT, 30, 200, 25)} <= loads
    assert all("lp-rounding" in f.panels[0].curves for f in chapter3.plan(False).figures)


@pytest.mark.parametrize(
    ("topology", "switches", "servers"),
    list(zip((GEANT, *ISPS), (37, 122, 160, 211), (9, 13, 16, 22), strict=True)),
)
def test_the_maps_are_connected_and_of_the_stated_size(topology, switches, servers):
    network = chain_network(topology, 0)
    graph = nx.Graph((link.a, link.b) for link in network.links)
    assert nx.is_connected(graph)
    assert (len(graph), len(network.servers)) == (switches, servers)


def test_arrivals_are_poisson_and_a_longer_run_extends_a_shorter():
    short, long = (instance(Load(GEANT, 30, slots, 10), 0)[1] for slots in (10, 200))
    assert short == [demand for demand in long if demand.slot < 10]
    counts = [sum(demand.slot == slot for demand in long) for slot in range(200)]
    assert mean(counts) == pytest.approx(30, rel=0.05)
    assert variance(counts) == pytest.approx(30, rel=0.3)


def test_the_bound_covers_a_heuristic_under_overload():
    load = Load(20, 40)
    exact, greedy = (Chains(load, p, 2).measure(1) for p in ("optimal", "cheapest-first"))
    assert 0 < greedy["admitted"] <= exact["admitted"] + exact["unproven"] + 1e-6 < 40
