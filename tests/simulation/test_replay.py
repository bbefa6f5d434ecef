"""A replay of the real recorder's lines makes the decisions that the controller made."""

import gzip
import json
import math
import random
from contextlib import suppress

import pytest
from typer.testing import CliRunner

from algorithms.settings import Settings
from flowrules.wiring import Attachment
from netmodel.amendment import Amendment
from netmodel.api import RequestFile
from netmodel.errors import InputError, SluiceError
from netmodel.request import Request
from netmodel.tenants import Tenant, name_of
from sluice.cli import app
from sluice.records.files import is_record
from sluice.records.replay import replay
from tests.simulation.faults import FUNCTIONS, LINKS
from tests.simulation.recording import Recording
from tests.simulation.scene import Scene
from tests.simulation.test_one_engine import KINDS
from tests.simulation.world import HOLD_DOWN_S, HOST_PORT, World, network_of

TENANTS = [
    Tenant(name="red", token_file="red", max_mbps=35, max_priority=5),
    Tenant(name="blue", token_file="blue", max_requests=6, max_priority=5),
]
#: Calls are this far apart, and whatever is timed falls between two of them.
STEP_S = 1
START = 1_800_000_000
PORTS = [{"protocol": "udp", "dst_port": port} for port in (1, 2)]


class RecordedWorld(Recording, World):
    def time(self):
        return START + super().time()


class RecordedScene(Recording, Scene):
    pass


class Client:
    """Makes random calls of every kind, with few enough ids and ports for them to clash."""

    def __init__(self, world, rng):
        self.world, self.rng, self.admission = world, rng, world.process.admission
        self.answers = []

    def request(self, name):
        rng, (fanout, terms) = self.rng, self.rng.choice(KINDS)
        hosts = rng.sample(["h1", "h2", "h3", "h4", "h5"], 1 + fanout)
        request = {"id": name, "source": hosts[0], "destinations": hosts[1:], **terms}
        request |= {"mbps": rng.randint(3, 14), "priority": rng.choice([0, 0, 0, 2, 5])}
        if rng.random() < 0.7:
            request["match"] = {"protocol": "udp", "dst_port": rng.randint(1, 9)}
        if rng.random() < 0.2:
            request["start_at"] = round(self.world.time()) + (rng.randint(1, 6) + 0.5) * STEP_S
            request["duration_s"] = rng.randint(2, 20) * STEP_S + rng.randint(1, 9) / 50
        elif rng.random() < 0.4:
            request["duration_s"] = (rng.randint(1, 20) + 0.4) * STEP_S
        return Request.parse(request)

    def call(self):
        rng, records = self.rng, self.world.core.view.records
        tenant, draw = rng.choice([None, *TENANTS]), rng.random()
        names = rng.sample([f"r{n}" for n in range(25)] + [None] * 8, rng.choice([1, 1, 4]))
        record = rng.choice(list(records.values())) if records else None
        owner = next((t for t in TENANTS if record and t.name == record.tenant), None)
        if draw < 0.55 or not record:
            way = rng.choice([{}, {}, {"jointly": True}, {"atomic": True}])
            return self.submit(list(map(self.request, names)), tenant, **way)
        if draw < 0.6 and record.request.id:
            return self.submit([record.request], owner)
        if draw < 0.75:
            changes = {"mbps": rng.randint(1, 20), "priority": rng.choice([0, 3])}
            return self.admission.amend(record.id, Amendment(**changes), tenant=owner)
        if draw < 0.82:
            return self.admission.release(record.id, rng.choice([None, name_of(owner)]))
        if draw < 0.86:
            return self.admission.release_all(rng.sample(list(records), min(3, len(records))))
        if draw < 0.97:
            requests = tuple(self.request(f"f{n}") for n in rng.sample(range(3), 2))
            file = RequestFile(name="file", requests=requests, prune=rng.random() < 0.7)
            return self.admission.apply(file, tenant=tenant)
        self.admission.note_call("optimize", None)
        return self.world.process.planners.homing.optimize(False)

    async def submit(self, requests, tenant, **way):
        self.answers += (await self.admission.submit(requests, tenant=tenant, **way)).answers


def busy_day(path, policy, seed, steps=60):
    network = network_of(LINKS, (1, 3), 60, 25, 2500, functions=FUNCTIONS)
    settings = Settings(policy=policy, chain_policy="cheapest-first", revert_s=math.inf)
    world = RecordedWorld(path, network, settings, seed, tenants=TENANTS).boot()
    client, core = Client(world, random.Random(seed)), world.core
    troubles = {
        15: lambda: world.set_cable(("s1", 4), False),
        25: lambda: world.wait(world.process.repairs.drain(("s2", "s5"))),
        30: lambda: world.set_cable(("s3", HOST_PORT), False),
        35: lambda: world.set_cable(("s3", HOST_PORT), True),
        40: lambda: world.set_cable(("s1", 4), True),
        50: lambda: world.wait(core.set_closed(("s2", "s5"), False)),
    }
    for step in range(steps):
        world.clock.run(STEP_S - world.clock.now % STEP_S)
        with suppress(InputError):
            troubles[step]() if step in troubles else world.wait(client.call())
    return world, client


@pytest.fixture(scope="module", params=[("priced", 1), ("shortest", 2)], ids=lambda p: p[0])
def day(request, tmp_path_factory):
    world, client = busy_day(tmp_path_factory.mktemp("day") / "record", *request.param)
    return world, client, world.recorded()


def test_random_calls_get_the_same_decisions_and_routes(day):
    world, client, lines = day
    result = replay(world.network, world.path, world.settings)
    assert (result.differing, result.other_routes, result.notices) == (0, 0, [])
    assert result.decided > len(client.answers) > 40
    # The same again, by what the clients were told and not by the replay's own comparison.
    told = [a.record for a in client.answers if not a.repeated]
    ours = [d for d in result.decisions() if not d["id"].startswith("f")]
    assert sorted(r.reason.code for r in told if r.state == "rejected") == sorted(
        d["reason"]["code"] for d in ours if d["state"] == "rejected"
    )
    assert len(told) == len(ours) == len({d["id"] for d in ours})
    assert {"conflict", "quota"} <= result.rejections().keys()
    assert {"link_down", "host_down", "drained", "expired", "scheduled", "amended"} <= {
        line["kind"] for line in lines
    }


def test_another_policy_on_a_larger_network_counts_what_differs(day):
    world, _, _ = day
    larger = network_of(LINKS[:-1], (1, 3), 60, 500, 2500, functions=FUNCTIONS)
    settings = world.settings.model_copy(update={"policy": "exponential"})
    result = replay(larger, world.path, settings)
    assert 0 < result.differing < result.decided and result.other_routes
    assert "bandwidth" not in result.rejections() and 0 < result.busiest()[0][1] <= 1
    assert result.notices == [
        "The policy flags differ from the record's:"
        f" --policy is exponential and was {world.settings.policy}."
    ]


def same(scene, path=None):
    scene.recorded()
    result = replay(scene.network, path or scene.path, scene.settings)
    assert (result.differing, result.other_routes) == (0, 0)
    return result


def test_a_rotated_record_has_the_tenants_hosts_and_outages_of_the_earlier_one(tmp_path):
    scene = RecordedScene(tmp_path / "record", tenants=TENANTS)
    scene.process.topology.attach(
        "10.9.0.1", Attachment("s2", HOST_PORT, "10.9.0.1", "02:" * 5 + "99")
    )
    scene.batch([scene.request("old"), scene.request("older")])
    scene.set_cable(("s1", 3), False)
    scene.clock.run(0.5)
    scene.rotate("record.1")
    scene.batch([scene.request("a", mbps=36), scene.request("b")], tenant=TENANTS[0])
    scene.batch([scene.request("learned", source="10.9.0.1")])
    scene.amend("old", mbps=2)
    scene.release("older")
    scene.recorded()
    (packed := tmp_path / "record.gz").write_bytes(gzip.compress(scene.path.read_bytes()))
    result = same(scene, packed)
    assert (result.decided, result.admitted, result.rejections()) == (3, 2, {"quota": 1})
    assert [len(d.get("links", ())) for d in result.decisions()] == [0, 2, 1]
    assert result.notices == [
        "The record lacks the admission of requests that 2 of its calls change or release."
        " Those take no room here."
    ]
    assert is_record(packed)


def test_a_silent_switch_and_a_dead_server_and_coming_home(tmp_path):
    scene = RecordedScene(tmp_path / "record", LINKS, servers=[2], functions=FUNCTIONS, revert_s=1)
    scene.batch([scene.request("far", destinations=["h3"], mbps=90)])
    scene.set_cable(("s2", 21), False)
    scene.clock.run(0.5)
    assert scene.batch([scene.request("chain", chain=["firewall"])])[0].state == "rejected"
    middle = scene.core.find("far").placement.links[0][1]
    scene.switches[middle].channel.hang_up()
    scene.switches[middle].connect = lambda: None
    scene.clock.run(5.5)
    scene.batch([scene.request("behind", destinations=["h3"], mbps=20)])
    assert "rerouted" in scene.kinds("far") or "moved" in scene.kinds("far")
    assert same(scene).rejections().keys() == {"compute", "bandwidth"}

    scene = RecordedScene(tmp_path / "other", revert_s=1)
    scene.batch([scene.request("a", mbps=90)])
    for up in False, True:
        scene.set_cable(("s1", 3), up)
        scene.clock.run(2)
    scene.batch([scene.request("b", mbps=90)])
    result = same(scene)
    assert (result.moves, result.admitted, len(result.preempted)) == (1, 2, 0)


def test_a_degraded_chain_keeps_its_server_for_as_long_as_it_did(tmp_path):
    scene = RecordedScene(tmp_path / "record", servers=[2], mhz=1500, functions=FUNCTIONS)
    scene.batch([scene.request("first", chain=["large"])])
    scene.set_cable(("s3", HOST_PORT), False)
    for name in "early", "late":
        scene.clock.run(0.7 * HOLD_DOWN_S)
        scene.batch([scene.request(name, chain=["large"], destinations=["h2"])])
    assert [d["state"] for d in same(scene).decisions()] == ["active", "rejected", "active"]


def test_a_tenants_limits_change_when_they_did(tmp_path):
    scene = RecordedScene(tmp_path / "record", tenants=TENANTS)
    for max_mbps in 35, 70:
        tenant = TENANTS[0].model_copy(update={"max_mbps": max_mbps})
        scene.core.set_tenants([tenant])
        scene.recorder.note_setup(scene.settings, [tenant])
        scene.batch([scene.request(None, mbps=30) for _ in range(2)], tenant=tenant)
    assert [d["state"] for d in same(scene).decisions()] == ["active", "rejected"] * 2


def test_a_transfer_under_a_used_id_sends_its_own_bytes(tmp_path):
    scene = RecordedScene(tmp_path / "record")
    for megabytes in 2, 1:
        terms = {"mbps": None, "megabytes": megabytes, "deadline": scene.time() + 1.5}
        scene.batch([scene.request("t", **terms)])
        scene.clock.run(1.6)
    result = same(scene)
    assert {name: sent.megabytes for name, sent in result.sent.items()} == {"t": 2, "t#2": 1}
    assert not result.late()


def test_calls_that_a_network_cannot_take_and_lines_that_are_wrong(tmp_path):
    def record(*requests):
        calls = ({"call": "submit", "ids": ["a"], "requests": [r], "tenant": "x"} for r in requests)
        lines = (json.dumps({"time": 5, "kind": "asked"} | call) + "\n" for call in calls)
        (path := tmp_path / "record").write_text("".join(lines))
        return path

    network, good = network_of(LINKS), {"source": "h1", "destinations": ["h2"], "mbps": 1}
    result = replay(network, record(good | {"source": "h9"}, good | {"priority": 7}))
    assert result.admitted == len(result.demands) == 1
    assert "limits of some tenants" in result.notices[0]
    assert "record: line 1: [0].source: unknown host 'h9'" in result.notices[1]
    with pytest.raises(SluiceError, match=r"record: line 2: requests\[0\].mbps"):
        replay(network, record(good, good | {"mbps": "fast"}))
    (requests := tmp_path / "requests.jsonl").write_text(json.dumps(good))
    assert not any(map(is_record, (requests, tmp_path, tmp_path / "missing")))


def test_the_command_replays_on_a_smaller_network_and_says_what_to_enlarge(tmp_path):
    scene = RecordedScene(tmp_path / "record")
    scene.batch([scene.request(None, mbps=8, destinations=["h2"], match=port) for port in PORTS])
    scene.recorded()
    smaller = {
        "switches": [{"name": "s1"}, {"name": "s2"}],
        "links": [{"a": "s1", "b": "s2", "mbps": 10}],
        "hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s2"}],
    }
    (network := tmp_path / "smaller.json").write_text(json.dumps(smaller))

    def simulate(*flags):
        words = ["simulate", f"--network={network}", f"--requests={scene.path}", *flags]
        return CliRunner().invoke(app, [*words, "--policy=shortest"], catch_exceptions=False).stdout

    table = simulate("--upgrades", "--compare=entries=shared")
    assert table.count("1 of 2") >= 2 and "decisions that differ" in table and "s1 - s2" in table
    with pytest.raises(SluiceError, match="cannot be used with a record"):
        simulate("--bound")
