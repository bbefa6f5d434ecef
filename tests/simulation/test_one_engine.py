"""The simulator and the controller on model switches make the same decisions."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest

from algorithms.settings import Settings
from netmodel.amendment import Amendment
from netmodel.decision import Reason, describe
from netmodel.request import Request
from ryu_apps.paper.controller import PaperController
from sluice import Workload, generate, load_network, simulator
from sluice.simulator import Run
from tests.simulation.faults import FUNCTIONS, LINKS
from tests.simulation.world import World, network_of

#: The seconds that a slot lasts live, so that each is over before the next.
SLOT_S = 10
KINDS = [
    (1, {}),
    (1, {}),
    (1, {"reverse_mbps": 2}),
    (1, {"max_delay_ms": 2.5}),
    (1, {"protect": True}),
    (1, {"avoid": {"links": [["s1", "s4"]]}}),
    (3, {}),
    (1, {"chain": ["firewall", "nat"]}),
    (1, {"chain": ["nat"], "sharing": "shared"}),
    (1, {"chain": ["large"], "sharing": "shared"}),
    (1, {"chain": ["nat"], "replicas": 2}),
]


def workload(rng, count, start, timed):
    """Requests by slot. Each time is its own, so that nothing depends on which comes first."""
    requests = []
    for number in range(count):
        (fanout, terms), slot = rng.choice(KINDS), start + SLOT_S * (number // 5)
        hosts = rng.sample([f"h{n}" for n in range(1, 7)], 1 + fanout)
        request = {"id": f"r{number}", "source": hosts[0], "destinations": hosts[1:], **terms}
        request |= {"mbps": rng.randint(1, 9), "priority": rng.choice([0, 0, 0, 2, 5])}
        if timed and (not terms.get("chain") or terms["chain"] == ["firewall", "nat"]):
            ahead = rng.choice([0, 0, rng.randint(1, 5)])
            request["start_at"] = slot + (ahead * SLOT_S - 2 if ahead else 0)
            request["duration_s"] = rng.randint(1, 8) * SLOT_S - (0 if ahead else 2)
        requests.append((slot, request))
    return requests


def change_both(rng, live, paper):
    """Release or change one request on both sides, and say how it went."""
    record = live.core.view.records[rng.choice(sorted(live.core.view.records))]
    admission, demand = live.process.admission, record.demand.during(record.window)
    if rng.random() < 0.4:
        live.wait(admission.release(record.id))
        paper.release(record.id)
        return "released"
    mbps, priority = rng.randint(1, 14), rng.choice([0, 0, 3])
    outcome, *_ = live.wait(admission.amend(record.id, Amendment(mbps=mbps, priority=priority)))
    refusal = paper.change(replace(demand, kbps=1000 * mbps, priority=priority))
    assert refusal == (outcome if isinstance(outcome, Reason) else None), record.id
    return refusal.code if refusal else "changed"


def way(placement):
    """All that a client is told of a placement, but the numbers of its instances."""
    if placement is None:
        return None
    decision = describe("", placement)
    decision.pop("instances", None)
    return decision


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_same_decisions_and_the_same_bookings_after_every_slot(seed, timed):
    rng = random.Random(seed)
    network = network_of(LINKS, (1, 3, 5), 60, 30, 2500, functions=FUNCTIONS)
    settings = Settings(
        policy=("priced", "shortest", "exponential")[seed % 3],
        entries=("own", "shared")[seed % 2],
        chain_policy="cheapest-first",
        revert_s=math.inf,
    )
    live = World(network, settings, seed).boot()
    asked = workload(rng, 110, round(live.time()) + SLOT_S, timed)
    run = Run(network, [request | {"slot": slot} for slot, request in asked], settings)
    slots, codes, changes = dict.fromkeys(slot for slot, _ in asked), {}, Counter()
    for slot in (moment for moment in run.steps if isinstance(moment, int) and moment in slots):
        live.clock.run(slot - live.time())
        batch = [
            Request.parse(
                request
                | {"match": {"protocol": "udp", "src_port": 1 + number, "dst_port": 1 + number}}
            )
            for number, (at, request) in enumerate(asked)
            if at == slot
        ]
        for answer in live.wait(live.process.admission.submit(batch)).answers:
            if answer.record.state == "rejected":
                codes[answer.record.id] = answer.record.reason.code
        live.clock.run(slot + 2 - live.time())
        for _ in range(2):
            changes[change_both(rng, live, run.timetable)] += 1
            live.until(lambda: live.process.repairs.finished)
        live.clock.run(slot + 7 - live.time())
        simulated = {
            d.id: (d.window, way(run.ledger.booking(d.id))) for d in run.timetable.booked()
        }
        records = live.core.view.records.values()
        assert {
            r.id: (r.demand.window, way(r.placement)) for r in records if r.placement
        } == simulated
    result = run.finish()
    decisions = (d for d in result.decisions() if d["state"] == "rejected")
    assert {d["id"]: d["reason"]["code"] for d in decisions} == codes
    assert codes and changes["released"] and changes["changed"]
    assert result.preempted or timed


@pytest.mark.parametrize(
    "flags",
    [{"multicast": 0.3}, {"chain": 2}, {"chain": 2, "sharing": "shared"}, {"max_replicas": 2}],
)
@pytest.mark.parametrize("steady", [False, True])
def test_the_direct_path_decides_as_the_core_on_paper_does(flags, steady, monkeypatch):
    flags, conditions = flags | {"continuous": steady}, {"warmup": 9 * steady, "hide_stays": steady}
    network = load_network("waxman:12,servers=4")
    count = 150 if "multicast" not in flags else 600
    demands = generate(
        network, Workload(count=count, per_slot=6, max_slots=40, max_mbps=900, **flags)
    )
    direct = simulator.simulate(network, demands, **conditions)
    monkeypatch.setattr(Run, "_timetable", lambda run, told: PaperController(run.engine, told))
    on_paper = simulator.simulate(network, demands, **conditions)

    def told(run):
        return [o if isinstance(o, Reason) else way(o) for o in run.outcomes]

    assert told(on_paper) == told(direct) and 0 < direct.admitted < count
    assert (on_paper.peak == direct.peak).all() and on_paper.total_cost == direct.total_cost
    assert on_paper.mean_mbps == pytest.approx(direct.mean_mbps)
    assert on_paper.utilisation == pytest.approx(direct.utilisation)
