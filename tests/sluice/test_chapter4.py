"""Chapter 4's instances and cells."""

import pytest

from algorithms.settings import Settings
from sluice.experiments import catalog
from sluice.experiments.chapter4 import Load, Scaling, instance
from sluice.experiments.topologies import GEANT
from sluice.simulator import simulate


def test_full_is_the_thesis_scale():
    (plan,) = catalog.select("chapter4", True)
    assert [figure.name for figure in plan.figures] == ["fig4.6", "fig4.7", "fig4.8"]
    loads = {cell.load for figure in plan.figures for cell in figure.cells()}
    assert plan.trials == 30
    assert {Load(GEANT, 160), Load(600, 100), Load(GEANT, 30, 200)} <= loads
    assert all("local-search" in figure.panels[0].curves for figure in plan.figures)


def test_both_servers_and_delay_bounds_turn_requests_away():
    network, demands = instance(Load(GEANT, 160), 0)
    assert all(demand.shared for demand in demands)
    run = simulate(network, demands, Settings(scaling_policy="multistage"))
    assert {"compute", "delay"} <= set(run.rejections())


@pytest.mark.parametrize("slots", [None, 3])
def test_a_cell_gives_what_the_panels_show(slots):
    measures = Scaling(Load(20, 15, slots), "launch-only", 1).measure(0)
    (plan,) = catalog.select("4.8", False)
    assert set(measures) == {panel.metric.name for panel in plan.figures[0].panels}
    assert measures["admitted"] > 0
    assert measures["cost"] > 0
    assert measures["migrations"] == 0
