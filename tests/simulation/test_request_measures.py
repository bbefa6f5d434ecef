"""The loss and the delay that REST gives for a request are those that its cables have."""

import pytest

from ryu_apps.rest.measures import measures_view
from tests.simulation.watched import Watched

LINE = [(1, 2), (2, 3)]


def measures(scene, name):
    return scene.wait(measures_view(scene.core, scene.process.sensors, scene.core.find(name), None))


def test_a_delay_is_the_sum_along_the_route_and_only_where_it_is_probed():
    scene = Watched(LINE)
    scene.admit("bound", max_delay_ms=100)
    scene.admit("free")
    assert "not all been probed" in measures(scene, "bound")["unmeasured"]["delay"]
    scene.clock.run(25)
    idle_ms = measures(scene, "bound")["delay"]["median_ms"]
    scene.cables["s1", 2].wait_s = lambda queue: 0.013
    scene.cables["s2", 3].wait_s = lambda queue: 0.017
    scene.clock.run(15)
    assert measures(scene, "bound")["delay"]["median_ms"] == pytest.approx(idle_ms + 30, abs=3)
    assert "delay" not in measures(scene, "free")


@pytest.mark.parametrize("kind", ["loss", "data_loss"])
def test_no_loss_is_claimed_only_once_packets_have_been_counted(kind):
    scene = Watched(LINE)
    scene.out_of_step = False
    scene.admit("a")
    scene.clock.run(5)
    assert "no packets" in measures(scene, "a")["unmeasured"]["loss"]
    scene.stream("a")
    scene.clock.run(5)
    assert measures(scene, "a")["loss"] == {"share": 0}
    setattr(scene.cables["s2", 3], kind, 0.1)
    scene.clock.run(20)
    assert measures(scene, "a")["loss"]["share"] == pytest.approx(0.1, abs=0.05)
