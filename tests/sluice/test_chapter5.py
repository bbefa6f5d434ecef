"""Chapter 5's instances and cells."""

import pytest

from sluice.experiments import catalog
from sluice.experiments.chapter5 import Load, Replicas, instance


def test_full_is_the_thesis_scale():
    (plan,) = catalog.select("chapter5", True)
    assert [figure.name for figure in plan.figures] == [f"fig5.{n}" for n in range(3, 8)]
    assert plan.trials == 30
    assert all("packing" in figure.panels[0].curves for figure in plan.figures[:3])


def test_an_instance_has_the_thesis_parameters_and_extends_a_shorter_one():
    network, demands = instance(Load(1000), 0)
    assert (len(network.switches), len(network.servers), len(network.functions)) == (100, 10, 20)
    assert all(2000 <= server.mhz <= 4000 for server in network.servers)
    assert all(40 <= demand.mhz <= 400 for demand in demands)
    assert {demand.replicas for demand in demands} == {1, 2, 3, 4, 5}
    assert instance(Load(100), 0)[1] == demands[:100]


def test_the_exact_policies_agree_and_beat_greedy_under_overload():
    load = Load(40, 5, mhz=(300, 300))
    ilp, uniform, greedy = (
        Replicas(load, policy, time_limit_s=30).measure(1)
        for policy in ("optimal", "uniform", "greedy")
    )
    assert ilp["unproven"] == pytest.approx(0, abs=1)
    assert 0 < greedy["revenue"] < uniform["revenue"] == ilp["revenue"]
