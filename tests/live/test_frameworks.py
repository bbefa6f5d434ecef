"""The same applications carry real packets on os-ken and on Ryu."""

import importlib.util
import os

import pytest

from tests.live.harness import Testbed
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": "s1"}, {"name": "s2"}],
    "links": [{"a": "s1", "b": "s2", "mbps": 10}],
    "hosts": [
        {"name": "h1", "switch": "s1", "ip": "10.0.0.1"},
        {"name": "h2", "switch": "s2", "ip": "10.0.0.2"},
        {"name": "h3", "switch": "s1", "ip": "10.0.0.3"},
    ],
}


@pytest.mark.parametrize("framework", ["os-ken", "ryu"])
def test_traffic_flows_only_while_admitted(framework, tmp_path):
    if framework == "ryu" and not importlib.util.find_spec("ryu"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("run scripts/install-ryu first")
    with Testbed(NETWORK, tmp_path, f"--framework={framework}") as bed:

        def pings():
            return bed.run("h1", "ping", "-c1", "-w1", "-i0.1", "10.0.0.2").returncode == 0

        client = bed.client
        assert client.health()["framework"] == framework
        assert not pings()

        request = {"source": "h1", "destinations": ["h2"], "mbps": 1}
        assert client.submit(request | {"id": "both", "reverse_mbps": 1})["state"] == "active"
        wait_for(pings, what="an answer to ping")
        assert client.submit(request | {"id": "tree", "destinations": ["h2", "h3"]})["group"]
        assert client.trace("tree")["ok"]
        tables = client.flows("s1")
        assert [group["request"] for group in tables["groups"]] == ["tree"]
        assert {meter["request"] for meter in tables["meters"]} == {"both", "tree"}

        bed.reset()
        wait_for(lambda: not pings(), what="ping to stop")
