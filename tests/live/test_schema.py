"""The OpenAPI document and the metrics, against a controller with real switches."""

import json
import os
import subprocess
import sys

import pytest

from mininet_topos.probe import Sender
from tests.spec import Checked, sample
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": "s1"}, {"name": "s2"}],
    "links": [{"a": "s1", "b": "s2", "mbps": 50, "delay_ms": 1}],
    "hosts": [{"name": f"h{h}", "switch": f"s{s}"} for h, s in enumerate((1, 2, 2), 1)],
    "servers": [{"name": f"m{n}", "switch": f"s{n}", "mhz": 2000} for n in (1, 2)],
    "functions": [{"name": "firewall"}],
}
FLOW = {"id": "r1", "source": "h1", "destinations": ["h2"], "mbps": 1}
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,negative_data_rejection"
)
#: A value that is too long for its field may be too long for the URL as well.
REFUSALS = """[checks.negative_data_rejection]
expected-statuses = [400, 401, 403, 404, 405, 409, 414, 415, 422, 429, "5xx"]
"""
pytestmark = pytest.mark.lab(NETWORK)


def test_the_client_reaches_every_route_and_each_reply_is_as_documented(bed):
    client = Checked(bed.controller.url)
    submit = client.spec["paths"]["/v1/requests"]["post"]["requestBody"]["content"]
    for example in submit["application/json"]["examples"].values():
        assert client.submit(example["value"])["state"] in ("active", "scheduled")
    assert client.submit(FLOW | {"id": "rival"})["reason"]["code"] == "conflict"
    shared = {"source": "h3", "destinations": ["h1"], "chain": ["firewall"], "sharing": "shared"}
    assert "scaling" in client.submit_batch([shared | {"mbps": 1}])
    assert client.amend("r1", {"mbps": 20}, dry_run=True)["dry_run"]
    assert client.amend("r1", {"mbps": 20})["request"]["mbps"] == 20
    refused = client.amend("r1", {"mbps": 500})
    assert (refused["reason"]["code"], refused["request"]["mbps"]) == ("bandwidth", 20)
    assert all(client.trace(view["id"])["ok"] for view in client.requests("active"))
    assert client.trace_packet("h1", "h2") and client.diagnosis() == []
    assert client.flows("s1")["meters"] and client.flows("s2")["flows"]
    server = client.instances()[0]["server"]
    assert client.logs(client.instances()[0]["id"])
    assert client.drain(server)["moved"]
    client.reopen(server)
    assert client.drain_link("s1", "s2")["stuck"] and client.drain_switch("s2")["stuck"]
    client.reopen_link("s1", "s2")
    client.reopen_switch("s2")
    assert client.optimize(dry_run=True)["moved"] == []
    assert client.availability("h1", "h2", mbps=1)["max_mbps"]
    assert client.events()["events"] and client.events("r1")["events"]
    assert client.measures("r1")["forward"] and client.caller() == {"role": "writer"}
    client.release("r1")
    assert client.measures("r1")["unmeasured"]["rate"] == "it is released"
    assert client.request("r1")["state"] == "released"
    assert client.amend("r1", {"mbps": 1})["reason"]["code"] == "conflict"
    filed = [FLOW | {"id": "filed", "match": {"protocol": "udp"}, "labels": {"team": "a"}}]
    assert client.apply(filed, "file")["added"] and client.release_labelled("team=a")
    assert client.reload(dry_run=True)["changes"] == [] and client.backup()
    client.submit(FLOW | {"id": "later", "start_at": "2100-01-31T09:00:00Z"})
    assert client.layout() and client.link("s1", "s2")["upcoming"]
    assert client.topology() and client.health() and client.metrics() and client.openapi()
    operations = {
        op["operationId"] for path in client.spec["paths"].values() for op in path.values()
    }
    assert client.reached == operations


def test_metrics_follow_bookings_and_keep_the_drops_of_a_released_request(bed):
    client = bed.client

    def dropped():
        return sample(client, "sluice_meter_dropped_packets_total", switch="s1")

    admitted, before = sample(client, "sluice_decisions_total", state="active"), dropped()
    for dry_run in (True, False, False):
        client.submit(FLOW, dry_run)
    assert sample(client, "sluice_decisions_total", state="active") == admitted + 1
    assert sample(client, "sluice_requests", state="active") == 1
    assert sample(client, "sluice_link_booked_mbps", to="s2") == 1
    assert sample(client, "sluice_link_booked_mbps", to="s1") == 0
    assert sample(client, "sluice_switch_booked_entries", switch="s1") == bed.entries()["s1"]

    def on_switch():
        return client.flows("s1")["meters"][0]["dropped_packets"]

    Sender(bed.lab, "h1", bed.network.addresses["h2"], 5001, mbps=10, seconds=0.6).finish()
    wait_for(lambda: 0 < dropped() - before == on_switch(), what="the drops to be counted")
    total = dropped()
    client.release("r1")
    assert dropped() == total


def test_metrics_count_a_repair(bed):
    before = sample(bed.client, "sluice_repairs_total", kind="degraded")
    bed.client.submit(FLOW)
    port = bed.client.topology()["links"][0]["a_port"]
    bed.ofctl("s1", "mod-port", port, "down")
    try:
        wait_for(lambda: sample(bed.client, "sluice_repairs_total", kind="degraded") == before + 1)
        assert sample(bed.client, "sluice_link_up", to="s2") == 0
    finally:
        bed.ofctl("s1", "mod-port", port, "up")
        bed.wait_discovered()


def test_schemathesis_finds_nothing(bed, tmp_path):
    options = {
        "checks": CHECKS,
        "phases": "examples,coverage,fuzzing,stateful",
        "seed": 1,
        "max-examples": 40,
        "max-redirects": 0,
        "generation-database": "none",
        "suppress-health-check": "all",
        "report-har-path": "calls.har",
    }
    (tmp_path / "schemathesis.toml").write_text(REFUSALS)
    argv = [sys.executable, "-m", "schemathesis.cli", "run", f"{bed.controller.url}/openapi.json"]
    done = subprocess.run(
        [*argv, "--no-shrink", *(f"--{name}={value}" for name, value in options.items())],
        cwd=tmp_path,
        env={name: value for name, value in os.environ.items() if "proxy" not in name.lower()},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    calls = json.loads((tmp_path / "calls.har").read_text())["log"]["entries"]
    assert {200, 201, 204, 404, 422} <= {call["response"]["status"] for call in calls}
