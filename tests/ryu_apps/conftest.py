from contextlib import ExitStack

import pytest

from ryu_apps.store.etcd import EtcdStore
from ryu_apps.store.sqlite import SqliteStore
from tests.etcd import etcd_server


@pytest.fixture(scope="module")
def etcd_url(tmp_path_factory):
    with etcd_server(tmp_path_factory.mktemp("etcd")) as url:
        yield url


@pytest.fixture(params=["sqlite", pytest.param("etcd", marks=pytest.mark.slow)])
def open_store(request, tmp_path):
    """Opens one and the same store, which begins empty, as each new controller would."""
    url = request.getfixturevalue("etcd_url") if request.param == "etcd" else None
    with ExitStack() as stack:

        def open_it():
            store = (
                EtcdStore.acquire(url, "http://127.0.0.1:1", 30) if url else SqliteStore(tmp_path)
            )
            stack.callback(store.close)
            return store

        first = open_it()
        first.commit(dict.fromkeys(first.load()))
        first.close()
        yield open_it


@pytest.fixture
def store(open_store):
    return open_store()
