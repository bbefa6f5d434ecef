"""The sums of the real recorder's lines are what the model's meters passed."""

import pytest

from netmodel.tenants import Tenant
from sluice.records.files import read_records
from sluice.records.usage import Question, usage
from tests.simulation.recording import Recording
from tests.simulation.scene import Sending
from tests.simulation.test_apply import apply


class Metered(Recording, Sending):
    def burst(self, name, mbps, seconds=0.5):
        self.send(name, mbps)
        self.clock.run(seconds)
        self.send(name, 0)

    def passed_bytes(self, request):
        return round(self.traffic.passed_kbit[request.request.match.dst_port] * 125)

    def come_back(self):
        self.restart()
        self.boot()


def sums(*paths, by="label:job"):
    rows = usage(read_records(paths), Question([by]))
    return {row[by]: (row["admitted"], row["rejected"], row["carried_bytes"]) for row in rows}


@pytest.fixture
def scene(tmp_path):
    return Metered(tmp_path / "record", tenants=[Tenant(name="red", token_file="red")])


def test_across_a_crash_a_rotation_and_a_reused_id(scene):
    (first,) = scene.batch([scene.request("a", mbps=5, labels={"job": "first"})])
    scene.batch([scene.request("huge", mbps=500, labels={"job": "huge"})])
    scene.batch([scene.request("a", labels={"job": "id taken"})])
    scene.burst("a", 20)
    # The record gets ahead of the store, so the next controller counts these bytes again.
    stored = dict(scene.store.values)
    scene.recorded()
    scene.crash()
    scene.store.values = stored
    scene.clock.run(0.1)
    scene.traffic.kbps[first.request.match.dst_port] = 3000
    scene.clock.run(0.5)
    scene.come_back()
    scene.burst("a", 4)
    older = scene.rotate("record.1")
    scene.release("a")
    (second,) = scene.batch([scene.request("a", mbps=5, labels={"job": "second"})])
    scene.burst("a", 2)
    lines = scene.recorded()
    assert sums(scene.path, older) == {
        "first": (1, 0, scene.passed_bytes(first)),
        "huge": (0, 1, 0),
        "id taken": (0, 1, 0),
        "second": (1, 0, scene.passed_bytes(second)),
    }
    (released,) = (line for line in lines if line["kind"] == "released")
    (row,) = usage(read_records([older, scene.path]), Question(labels=["job=first"]))
    assert row["dropped_bytes"] == released["total_dropped_bytes"] > 0
    own = (line.fields.get("carried_bytes", 0) for line in read_records([older, scene.path]))
    assert sum(own) > scene.passed_bytes(first) + scene.passed_bytes(second)


def test_bytes_outlast_lines_that_a_crash_has_lost(scene):
    (request,) = scene.batch([scene.request("a", mbps=5)], tenant=scene.tenants[0])
    scene.burst("a", 4)
    scene.recorded()
    kept = scene.path.read_bytes()
    scene.burst("a", 4)
    scene.recorded()
    scene.wait(scene.core.journal.save_history())
    scene.crash()
    scene.path.write_bytes(kept + b'{"time":12.5,"kind":"us')
    scene.come_back()
    scene.release("a")
    scene.wait(scene.recorder.finish())
    assert sums(scene.path, by="tenant") == {"red": (1, 0, scene.passed_bytes(request))}


@pytest.mark.parametrize("written", [False, True])
def test_an_admission_just_before_a_crash_counts_once(scene, written):
    scene.process.spawn(scene.submit("a", labels={"job": "x"}))
    while "a" not in scene.core.view.records:
        scene.clock.run(0.01, most_events=1)
    stored = dict(scene.store.values)
    if written:
        scene.recorded()
    scene.crash()
    scene.clock.run(0.1)
    scene.store.values = stored
    scene.come_back()
    assert [line["kind"] for line in scene.recorded()].count("admitted") == 1 + written
    assert sums(scene.path) == {"x": (1, 0, 0)}


@pytest.mark.parametrize("by_file", [False, True])
def test_bytes_go_to_the_labels_that_a_request_had_then(scene, by_file):
    terms = scene.request("a", mbps=5).model_dump(exclude_unset=True)
    apply(scene, terms | {"labels": {"job": "old"}})
    request = scene.core.find("a")
    scene.burst("a", 4)
    before = scene.passed_bytes(request)
    if by_file:
        apply(scene, terms | {"labels": {"job": "new"}})
    else:
        scene.amend("a", labels={"job": "new"})
    scene.burst("a", 2)
    scene.recorded()
    after = scene.passed_bytes(request) - before
    assert sums(scene.path) == {"old": (1, 0, before), "new": (0, 0, after)}
