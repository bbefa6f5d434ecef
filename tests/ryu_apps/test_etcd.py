import json
from base64 import b64encode
from contextlib import closing

import pytest

from netmodel.errors import SluiceError
from ryu_apps.store.base import FORMAT, StoreError
from ryu_apps.store.election import Deposed, Election, Leader, Term
from ryu_apps.store.etcd import EtcdStore
from ryu_apps.store.etcd_keys import Keys
from ryu_apps.store.standby import Standby
from tests.etcd import (
    Proxy,
    etcd_server,
    overloaded,
    putting,
    refuse,
    refuse_when_done,
    swallow,
    swallow_answer,
)
from tests.waiting import wait_for

pytestmark = pytest.mark.slow

MANY = {f"key {n}": bytes([n % 256]) * 4000 for n in range(400)}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with etcd_server(tmp_path_factory.mktemp("etcd")) as url:
        yield url


@pytest.fixture
def url(server, tmp_path):
    return f"{server}/{tmp_path.name}"


@pytest.fixture
def proxy(server):
    with Proxy(server) as proxy:
        yield proxy


def leave_behind(server, root):
    """The keys of a dead leader in format 1, with a sealed journal. Gives what they amount to."""
    journal = json.dumps({"new": b64encode(b"2").decode(), "gone": None})
    values = {"format": "1", "epoch": "1700000000000", "data/old": "1", "data/gone": "1"}
    values |= {"journal/000000000000": journal, "journal/sealed": ""}
    for name, value in values.items():
        key, value = (b64encode(text.encode()).decode() for text in (f"{root}/{name}", value))
        Keys(server, 30).call("kv/put", key=key, value=value)
    return {"old": b"1", "new": b"2"}


def test_etcd_itself_refuses_a_leader_that_has_not_noticed_its_fall(url):
    first = Election(url, "first", 60).contest()
    rival = Election(url, "second", 60)
    rival.contest()
    assert rival.contest() == Leader("first", first.generation)

    keys = Keys(url, 5)
    keys.transact("absent", 0, [keys.put("leader", None)])
    second = rival.contest()
    assert isinstance(second, Term)
    assert second.generation > first.generation
    assert not first.over
    with pytest.raises(Deposed):
        EtcdStore(first).commit({"late": b"write"})
    assert EtcdStore(second).load() == {}
    second.resign()


@pytest.mark.parametrize("writes", range(1, 9))
def test_a_large_commit_is_whole_or_absent_wherever_its_leader_dies(url, writes):
    term = Election(url, "first", 60).contest()
    write, left = term.write, [writes]

    def write_and_die(operations):
        write(operations)
        left[0] -= 1
        if not left[0]:
            term.resign()

    term.write = write_and_die
    with pytest.raises(Deposed):
        EtcdStore(term).commit(MANY)
    successor = EtcdStore.acquire(url, "second", 60)
    assert successor.load() == (MANY if writes > 3 else {})  # three parts, and then the seal
    successor.close()


def test_a_newer_store_is_refused_and_left_alone(url):
    keys = Keys(url, 5)
    keys.transact("absent", 0, [keys.put("format", str(FORMAT + 1).encode())])
    with pytest.raises(StoreError, match="newer"):
        Election(url, "old", 60).contest()
    assert keys.get("leader") is keys.get("epoch") is None


@pytest.mark.parametrize(
    ("fault", "members", "empty"),
    [
        (refuse, 1, False),
        (refuse_when_done, 1, False),
        (refuse_when_done, 1, True),
        (refuse_when_done, 2, False),
    ],
)
def test_a_takeover_survives_a_503_at_any_call(server, proxy, tmp_path, fault, members, empty):
    for spoiled in range(20):
        root = f"/{tmp_path.name}/{spoiled}"
        stored = {} if empty else leave_behind(server, root)
        # So long a lease that a standby which waits for one of its own to run out fails.
        standby = Standby(",".join([proxy.url, server][:members]) + root, "me", 3600)
        due = len(proxy.calls) + spoiled
        proxy.spoil(fault, lambda _, due=due: len(proxy.calls) > due)
        store, values = wait_for(standby.contest, 20, f"the lead, with call {spoiled} spoiled")
        was_reached = proxy.spoiled
        proxy.mend()
        with closing(store):
            assert values == stored
            store.commit({"mine": b"3"})
            assert store.load() == stored | {"mine": b"3"}
        if not was_reached:
            break
    assert 5 < spoiled < 19


def test_an_overloaded_member_is_quoted_and_tried_again(proxy):
    proxy.spoil(overloaded, lambda _: True)
    with pytest.raises(StoreError, match="answered 429: etcdserver: too many requests"):
        Keys(proxy.url, 5).get("format")
    proxy.spoil(overloaded, lambda _: True)
    assert Keys(proxy.url, 5, persist=lambda _: proxy.mend() or True).get("nothing") is None


def test_a_new_leader_does_not_go_back_to_a_member_that_has_failed(server, proxy, url):
    proxy.spoil(refuse, times=100)
    store, _ = Standby(f"{proxy.url},{url}", "me", 3600).contest()
    store.commit({"key": b"value"})
    store.close()
    assert len(proxy.calls) == 1


@pytest.mark.parametrize("fault", [swallow_answer, refuse_when_done])
def test_a_write_whose_answer_is_lost_is_applied_once(proxy, tmp_path, url, fault):
    with closing(EtcdStore.acquire(f"{proxy.url}/{tmp_path.name}", "me", 3600)) as store:
        proxy.spoil(fault, putting(f"/{tmp_path.name}/data/key"))
        store.commit({"key": b"first"})
        assert proxy.spoiled
        assert Keys(url, 30).get("data/key").version == 1
        store.commit({"key": b"second"})
        assert store.load() == {"key": b"second"}
        assert not store.term.doubt


def test_a_write_that_arrives_late_does_not_undo_a_later_one(proxy, tmp_path):
    held = []
    with closing(EtcdStore.acquire(f"{proxy.url}/{tmp_path.name}", "me", 3600)) as store:
        proxy.spoil(lambda forward: held.append(forward) or refuse(forward))
        store.commit({"key": b"first"})
        store.commit({"key": b"second"})
        assert held[0]()[0] == 200
        store.commit({"other": b""})
        assert store.load() == {"key": b"second", "other": b""}


def test_a_leader_that_is_cut_off_doubts_and_then_yields(proxy, tmp_path, url):
    first = Election(f"{proxy.url}/{tmp_path.name}", "first", 2).contest()
    proxy.spoil(swallow, times=1000)
    rival = Standby(url, "second", 3600)
    store, _ = wait_for(rival.contest, 30, "the takeover")
    with closing(store):
        with pytest.raises(Deposed, match="may have lost the lead"):
            first.check()
        proxy.mend()
        wait_for(lambda: first.over, 30, "the term to end")


@pytest.mark.parametrize("ahead", [1, 10**6, 2**63])
def test_a_generation_learned_from_a_switch_holds_for_standbys_and_later_leaders(url, ahead):
    first, rival = Election(url, "first", 3600).contest(), Election(url, "second", 3600)
    rival.contest()
    seen = first.generation + ahead
    assert first.outrank(seen) > seen
    assert rival.contest() == Leader("first", first.generation)
    first.resign()
    second = rival.contest()
    assert second.generation > first.generation
    second.resign()


def test_a_deposed_leader_cannot_outrank_its_successor(url):
    first, keys = Election(url, "first", 3600).contest(), Keys(url, 30)
    keys.transact("absent", 0, [keys.put("leader", None)])
    second = Election(url, "second", 3600).contest()
    with pytest.raises(Deposed):
        first.outrank(second.generation)
    second.resign()


def test_a_url_needs_no_scheme_and_no_proxy_is_used(server, proxy, monkeypatch):
    monkeypatch.setenv("http_proxy", proxy.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    stored = leave_behind(server, "/sluice")
    with closing(EtcdStore.acquire(server.removeprefix("http://"), "me", 3600)) as store:
        assert store.load() == stored
    assert not proxy.calls


@pytest.mark.parametrize(
    "bad",
    ["ftp://127.0.0.1", "127.0.0.1:port", "127.0.0.1,", "127.0.0.1:1/a,127.0.0.1:2/b"],
)
def test_bad_urls_are_refused_by_the_name_of_the_flag(bad):
    with pytest.raises(SluiceError, match="--etcd: "):
        Standby(bad, "me", 3)
