"""Metrics, on the model network."""

from types import SimpleNamespace

import pytest

from flowrules import numbering
from netmodel.decision import Reason
from ryu_apps.admission.decisions import Answer
from ryu_apps.core.channel import Counters
from ryu_apps.observe.metrics import Metrics
from tests.simulation.scene import Scene
from tests.spec import sample

ODD = 'm"} 1 \\n é'
DROPPED = "sluice_meter_dropped_packets_total"
FIRST, SECOND, THIRD = (numbering.meter_id(serial, False) for serial in (1, 2, 3))


@pytest.fixture
def rig():
    net = Scene()
    for name, source in ("a", "h1"), ("b", "h1"), ("c", "h2"):
        net.admit(name, source=source)
    net.restart(servers=[{"name": ODD, "switch": "s1", "mhz": 700}])
    metrics = Metrics(net.process.planners)
    net.until(lambda: net.core.settled.done)

    def drop(switch, drops):
        counters = {number: Counters(n, 100 * n, n, 100 * n) for number, n in drops.items()}
        net.switches[switch].counters.update(counters)

    return SimpleNamespace(
        net=net,
        drop=drop,
        decided=metrics.decided,
        metrics=lambda: net.wait(metrics.scrape()).decode(),
    )


def test_drops_add_up_over_meters_that_restart_and_go(rig):
    foreign = 7
    for drops, total in [
        ({FIRST: 5, foreign: 1000}, 5),
        ({FIRST: 8, SECOND: 2}, 10),
        ({SECOND: 1}, 11),
    ]:
        rig.drop("s1", drops)
        assert sample(rig, DROPPED, switch="s1") == total
    rig.drop("s1", {FIRST: 17})
    del rig.net.oracle.promises["a"]
    rig.net.wait(rig.net.process.admission.release("a"))
    assert sample(rig, "sluice_meter_dropped_bytes_total", switch="s1") == 2000


def test_a_silent_switch_keeps_its_total(rig):
    rig.drop("s1", {FIRST: 5})
    rig.metrics()
    rig.net.switches["s1"].silent = True
    rig.drop("s1", {FIRST: 6})
    rig.drop("s2", {THIRD: 3})
    assert sample(rig, DROPPED, switch="s2") == 3
    assert sample(rig, DROPPED, switch="s1") == 5
    rig.net.switches["s1"].silent = False
    assert sample(rig, DROPPED, switch="s1") == 6


def test_decisions_are_counted_by_reason_and_repeats_are_not(rig):
    admitted = rig.net.core.find("a")
    rejected = admitted.rejected(Reason("tcam", "full"))
    rig.decided([Answer(admitted), Answer(rejected), Answer(rejected)], 0.2, batch=True)
    rig.decided([Answer(admitted, repeated=True)], 0.001, batch=False)
    assert sample(rig, "sluice_decisions_total", state="active") == 1
    assert sample(rig, "sluice_decisions_total", reason="tcam") == 2
    assert sample(rig, "sluice_admission_seconds_sum", call="batch") == 0.2
    assert sample(rig, "sluice_admission_seconds_count", call="request") == 0


def test_a_name_stays_one_label(rig):
    assert sample(rig, "sluice_server_capacity_mhz", server=ODD) == 700


def test_losses_and_readiness_are_read_at_each_scrape(rig):
    assert sample(rig, "sluice_record_lost_lines_total") == 0
    lost = []
    metrics = Metrics(rig.net.process.planners, {"record": lambda: len(lost)}, lambda: False)
    rig.metrics = lambda: rig.net.wait(metrics.scrape()).decode()
    lost += "one", "two"
    assert sample(rig, "sluice_record_lost_lines_total") == 2
    assert sample(rig, "sluice_webhook_dropped_events_total") == 0
    assert sample(rig, "sluice_ready") == 0


def test_a_drained_switch_takes_its_links_and_servers_with_it(rig):
    rig.net.drain("s1")
    assert [sample(rig, "sluice_switch_drained", switch=s) for s in ("s1", "s2")] == [1, 0]
    assert sample(rig, "sluice_server_drained", server=ODD) == 1
    assert sample(rig, "sluice_link_drained", to="s2") == 1
    assert sample(rig, "sluice_link_drained", **{"from": "s2"}) == 0
