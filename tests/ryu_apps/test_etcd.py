import pytest

from ryu_apps.store.base import FORMAT, StoreError
from ryu_apps.store.election import Deposed, Election, Leader, Term
from ryu_apps.store.etcd import EtcdStore
from ryu_apps.store.etcd_keys import Keys
from tests.etcd import etcd_server

MANY = {f"key {n}": bytes([n % 256]) * 4000 for n in range(400)}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with etcd_server(tmp_path_factory.mktemp("etcd")) as url:
        yield url


@pytest.fixture
def url(server, tmp_path):
    return f"{server}/{tmp_path.name}"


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
