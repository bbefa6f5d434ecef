"""A controller on the model network stores its requests for real, and another takes them up."""

import json
import sqlite3
import tracemalloc
from contextlib import closing
from pathlib import Path

import pytest

from netmodel.request import MAX_DESTINATIONS, Request
from ryu_apps.core.archive import Archive
from ryu_apps.core.loop import Future
from ryu_apps.core.records import Released
from ryu_apps.store.base import FORMAT, StoreError
from ryu_apps.store.etcd import EtcdStore
from ryu_apps.store.etcd_keys import Keys
from ryu_apps.store.sqlite import FILE, SqliteStore
from tests.simulation.scene import Scene

HOSTS = [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)]
REQUESTS = {
    "both ways": {"reverse_mbps": 2, "duration_s": 60, "max_delay_ms": 50},
    "tree": {"destinations": ["h2", "h3"]},
    "protected": {"protect": True},
    "shared": {"chain": ["nat"], "sharing": "shared", "reverse_mbps": 1},
    "replicas": {"chain": ["firewall"], "replicas": 2},
}


class RealStore:
    """A real store, in the place of the model one."""

    def __init__(self, store):
        self._store = store

    @property
    def values(self):
        return self._store.load()

    def commit(self, process, changes):
        self._store.commit(changes)
        (done := Future()).set(None)
        return done


def scene_on(store):
    net = Scene(servers=(1, 2), policy="priced")
    net.store, net.observer = RealStore(store), None
    return net


def filled(store, requests=REQUESTS):
    net = scene_on(store)
    net.restart()
    net.boot()
    for name, terms in requests.items():
        net.admit(name, **{"destinations": ["h2"], "mbps": 5} | terms)
    net.wait(net.core.set_closed("m2", True))
    net.wait(net.core.journal.catch_up())
    return net


def booked(ledger):
    return {r: used for r in ledger.resources if (used := ledger.usage(*r)[0])}


def degraded(core):
    return {record.id for record in core.entries() if record.state == "degraded"}


def links(net, **changes):
    return [link.model_dump() | changes for link in net.network.links]


def test_everything_comes_back(store):
    net = filled(store)
    old, new = net.core, net.restart()
    assert new.view.records == old.view.records
    assert booked(new.ledger) == booked(old.ledger)
    assert new.ledger.instances == old.ledger.instances
    assert new.ledger.closed == {"m2"}
    assert new.engine.running == old.engine.running
    assert new.engine.policy.state() == old.engine.policy.state()
    assert new.engine.policy.state()["history"]["decisions"] == 5
    assert new.topology.wiring == old.topology.wiring
    for record in old.entries():
        assert new.installer.rules_of(record.circuit.serial) == old.rules(record)
    assert new.circuits.free_label(100) > max(r.circuit.serial for r in old.entries())
    fresh = new.ledger.new_instance(net.network.catalogue["nat"], net.network.servers[0])
    assert fresh.number > max(instance.number for instance in old.ledger.instances)
    assert net.paths(30).keys() == REQUESTS.keys()
    assert net.edits == []
    assert net.paths(31).keys() == REQUESTS.keys() - {"both ways"}


@pytest.fixture(params=["sqlite", "etcd"])
def format_1(request, tmp_path):
    """A store that 3182d7d wrote, and a way to read which format it is marked with."""
    with closing(sqlite3.connect(tmp_path / FILE)) as connection:
        connection.executescript(Path(__file__).with_name("store-format-1.sql").read_text())
        rows = connection.execute("SELECT key, value FROM entries").fetchall()
    if request.param == "sqlite":
        with closing(store := SqliteStore(tmp_path)):

            def marked():
                with store._reading() as reader:
                    return reader.execute("PRAGMA user_version").fetchone()[0]

            yield store, marked
        return
    keys = Keys(url := f"{request.getfixturevalue('etcd_url')}/old", 5)
    values = {"format": b"1", "epoch": b"1700000000000"} | {f"data/{k}": v for k, v in rows}
    keys.transact("absent", 0, [keys.put(*item) for item in values.items()])
    with closing(EtcdStore.acquire(url, "http://127.0.0.1:1", 30)) as store:
        yield store, lambda: int(keys.get("format").value)


def test_a_store_of_format_1_opens_whole_and_becomes_the_present_format(format_1):
    store, marked = format_1
    before, net = store.load(), scene_on(store)
    assert marked() == 1
    first = net.restart(servers=[{"name": f"m{n}", "switch": f"s{n}"} for n in (1, 2)])
    for switch in net.switches.values():
        switch.cut = True
    net.wait(first.journal.catch_up())
    assert (marked(), store.load().keys() >= before.keys()) == (FORMAT, True)
    core = net.restart()
    assert core.view.records == first.view.records
    for record in core.entries():
        (event,) = core.history.stories[record.id].events
        assert (event.kind, event.time) == ("admitted", round(record.created_at, 3))
    records = core.view.records
    assert {r.id: r.state for r in records.values()} == dict.fromkeys(REQUESTS, "active")
    assert records["both ways"].expires_at == 61
    assert records["protected"].demand.protect
    assert records["protected"].placement.route.legs[0].backup == (("s1", "s3"), ("s3", "s2"))
    assert core.ledger.usage("link", "s1", "s2") == (20_000, 100_000)  # all but the tree
    assert len(core.ledger.instances) == 3
    assert core.ledger.closed == {"m2"}


@pytest.mark.parametrize(
    ("changes", "lost"),
    [
        ({"hosts": HOSTS[:2]}, {"tree"}),
        ({"servers": []}, {"shared", "replicas"}),
        ({"functions": [{"name": "nat"}]}, {"replicas"}),
        ({"switches": [{"name": f"s{n}", "dpid": 9 + n} for n in (1, 2, 3)]}, set(REQUESTS)),
    ],
)
def test_what_the_network_file_has_lost_degrades_its_users(store, changes, lost):
    net = filled(store)
    for switch in net.switches.values():
        switch.cut = True
    for _ in range(2):
        core = net.restart(**changes)
        assert core.view.records.keys() == REQUESTS.keys()
        assert degraded(core) == lost
        routed = {name for name, held in core.ledger.placements.items() if held.route.legs}
        assert routed == REQUESTS.keys() - lost
        net.wait(core.journal.catch_up())


def test_the_most_valuable_keep_a_link_that_has_shrunk(store):
    net = filled(store, {"cheap": {"payment": 1}, "dear": {"payment": 9}})
    core = net.restart(links=links(net, mbps=7))
    assert degraded(core) == {"cheap"}
    assert (core.ledger.residual >= 0).all()


def test_a_delay_bound_is_checked_again(store):
    net = filled(store, {"loose": {"max_delay_ms": 5}, "tight": {"max_delay_ms": 1.5}})
    slowed = [k | {"delay_ms": 9} if (k["a"], k["b"]) == ("s1", "s2") else k for k in links(net)]
    net.restart(links=slowed)
    assert net.paths(3) == {"loose": [("s1", "s3"), ("s3", "s2")], "tight": "delay"}


@pytest.mark.parametrize(
    "key", ["request/tree", "switch/s1", "counters", "prices", "history/tree", "expired/x", "other"]
)
@pytest.mark.parametrize("value", [b"{", b'{"serial": -1}'])
def test_a_value_that_does_not_parse_is_refused_by_name(store, key, value):
    net = filled(store)
    store.commit({key: value})
    before = store.load()
    with pytest.raises(StoreError, match=f"corrupt: '{key}'"):
        net.restart()
    assert store.load() == before


def test_a_repair_goes_with_the_next_commit_that_works(store, monkeypatch):
    def refuse(_):
        raise StoreError("full")

    net = filled(store, {"moved": {}, "kept": {"destinations": ["h3"]}})
    with monkeypatch.context() as patch:
        patch.setattr(store, "commit", refuse)
        net.cut(("s1", 2))
        paths = net.paths()
        with pytest.raises(StoreError):
            net.wait(net.process.admission.release("kept"))
    net.admit("later", source="h2")
    records = net.restart().view.records
    assert records.keys() == {"moved", "kept", "later"}
    assert records["moved"].placement.links == paths["moved"] == [("s1", "s3"), ("s3", "s2")]


@pytest.mark.parametrize(("names", "count"), [(1, 11_000), (MAX_DESTINATIONS, 250)])
def test_memory_stays_flat_over_finished_requests(names, count):
    text = json.dumps({"source": "a", "destinations": [f"h{n}" for n in range(names)], "mbps": 1})
    archive, sizes = Archive(), []
    tracemalloc.start()
    try:
        for turn in range(2):
            for n in range(count):
                archive.add(Released(f"{turn}-{n}", Request.parse(json.loads(text)), 0, None))
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] < 1.15 * sizes[0]
    assert archive.get(f"1-{count - 1}")
