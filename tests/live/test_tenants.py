"""Two tenants on one network, with a host in common."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sluice.client import ApiError, Client
from tests.live.harness import Testbed
from tests.prometheus import DASHBOARD, RULES, dashboard_queries, prometheus_server
from tests.spec import sample

NETWORK = {
    "switches": [{"name": "s1"}, {"name": "s2"}],
    "links": [{"a": "s1", "b": "s2", "mbps": 20}],
    "hosts": [{"name": f"h{n}", "switch": f"s{2 - n % 2}"} for n in (1, 2, 3, 4)],
    "servers": [{"name": "m1", "switch": "s1"}],
}
TENANTS = """
tenants:
  - {name: red, token_file: red, hosts: [h1, h2, h3], max_mbps: 18}
  - name: blue
    token_file: blue
    hosts: [h1, 10.0.0.2, h4]
    max_mbps: 12
    max_requests: 4
    max_mhz: 100000
    max_priority: 3
"""


@pytest.fixture(scope="module")
def shared_bed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tenants")
    (folder / "tenants.yaml").write_text(TENANTS)
    for name in "red", "blue", "operator", "reader":
        (folder / name).write_text(name * 8)
    flags = f"--token-file={folder}/operator", f"--read-token-file={folder}/reader"
    bed = Testbed(NETWORK, folder, f"--tenants={folder}/tenants.yaml", *flags)
    bed.client, bed.red, bed.blue, bed.reader = (
        Client(bed.controller.url, token=name * 8) for name in ("operator", "red", "blue", "reader")
    )
    with bed:
        yield bed


def asked(name, port, mbps=1, **terms):
    match = {"protocol": "udp", "dst_port": port}
    return {
        "id": name,
        "source": "h1",
        "destinations": ["h2"],
        "mbps": mbps,
        "match": match,
        **terms,
    }


def test_no_route_shows_or_changes_the_request_of_another(bed):
    secret = asked("secret", 7777, 7.125, chain=["ids"], sharing="shared", reverse_mbps=1)
    secret["labels"] = {"team": "a"}
    before = bed.red.submit(secret)
    bed.red.submit(asked("secret-later", 7778, start_at=time.time() + 600))
    assert bed.red.submit(asked("secret-huge", 7779, 99))["reason"]["code"] == "quota"
    bed.blue.submit(asked("mine", 1, chain=["ids"], sharing="shared"))
    bodies = {"submit": asked("clash", None), "amend": {"mbps": 2}}
    bodies["submit_batch"] = {"requests": [asked("clash", 7778)]}
    bodies["apply"] = {"name": "file", "requests": [], "prune": True}
    packet = "source=h1&destination=h2"
    queries = {"availability": packet, "trace_packet": f"{packet}&protocol=udp&dst_port=7777"}
    queries["release_all"] = "label=team"
    statuses = {}
    for template, methods in bed.blue.openapi()["paths"].items():
        names = {
            "id": "secret",
            "name": "m1" if "servers" in template else "s1",
            "a": "s1",
            "b": "s2",
        }
        for method, operation in methods.items():
            name = operation["operationId"]
            path = template.format(**names) + (f"?{queries[name]}" if name in queries else "")
            body = json.dumps(bodies[name]).encode() if name in bodies else None
            statuses[name], answer = bed.blue.send(method.upper(), path, body)
            if "{id}" in template:
                assert (statuses[name], answer) == (404, {"error": "there is no request 'secret'"})
            elif name not in ("openapi", "submit_batch", "list_requests", "trace_packet", "events"):
                assert not re.search(r"secret|\bred\b|\b777\d\b|\b[78]\.125", str(answer)), name
            assert "{id}" in template or not re.search(r"secret|\bred\b", str(answer)), name
    refused = {name for name, status in statuses.items() if status == 403}
    assert refused == {"backup", "diagnosis", "optimize", "reload"} | {
        f"{verb}{part}" for verb in ("drain", "reopen") for part in ("", "_link", "_switch")
    }
    assert not bed.blue.trace_packet("h1", "h2", protocol="udp", dst_port=7777)["ok"]
    assert bed.blue.trace("mine")["ok"] and bed.red.trace("secret")["ok"]
    assert {flow["request"] for flow in bed.blue.flows("s1")["flows"]} == {"mine"}
    assert [(i["requests"], i["counters"]) for i in bed.blue.instances()] == [(["mine"], {})]
    assert [host["name"] for host in bed.blue.topology()["hosts"]] == ["h1", "h2", "h4"]
    assert sample(bed.blue, "sluice_requests", state="active") == 1
    assert [c.health()["requests"] for c in (bed.blue, bed.controller.client, bed.reader)] == [
        1,
        0,
        3,
    ]
    assert bed.red.request("secret") == before == bed.reader.request("secret")
    assert {view["id"] for view in bed.client.requests(tenant="blue")} == {"mine", "clash"}


def test_a_tenant_learns_of_a_link_and_a_request_only_what_is_its_own(bed):
    bed.red.submit(asked("alike", 1, peak_mbps=5))
    bed.red.submit(asked("later", 2, 3, start_at=time.time() + 600))
    bed.blue.submit(asked("alike", 3))
    callers = bed.red, bed.blue, bed.reader
    assert [client.link("s1", "s2")["upcoming_total"] for client in callers] == [1, 0, 1]
    assert [len(list(client.requests(on="s2/s1"))) for client in callers] == [2, 1, 3]
    assert [bool(client.events(search="later is")["events"]) for client in callers] == [1, 0, 1]
    assert bed.blue.measures("alike")["id"] == "alike"
    assert [client.caller() for client in (bed.blue, bed.reader, bed.client)] == [
        {"role": "tenant", "tenant": "blue"},
        {"role": "reader"},
        {"role": "writer"},
    ]


def test_a_tenant_reads_only_the_logs_of_its_dedicated_instances(bed):
    def status(client, instance):
        return client.send("GET", f"/v1/instances/{instance}/logs")[0]

    (own,) = bed.red.submit(asked("own", 1, chain=["nat"]))["instances"]
    (shared,) = bed.red.submit(asked("shared", 2, chain=["nat"], sharing="shared"))["instances"]
    assert bed.red.logs(own)[-1].endswith("forwarding")
    callers = bed.red, bed.blue, bed.client
    assert [status(client, own) for client in callers] == [200, 404, 200]
    assert [status(client, shared) for client in callers] == [403, 404, 200]
    assert [status(client, "nat-999") for client in callers] == [404] * 3


def test_each_tenant_has_every_id_to_itself(bed):
    for client, port in (bed.red, 1), (bed.blue, 2):
        assert client.submit(asked("same", port))["id"] == "same"
    bed.controller.kill()
    bed.controller.start()
    bed.wait_discovered()
    assert [view["id"] for view in bed.client.requests("active")] == ["same", "same@blue"]
    bed.red.release("same")
    assert bed.blue.amend("same", {"mbps": 2})["request"]["match"]["dst_port"] == 2
    assert [(e["request"], e["kind"]) for e in bed.blue.events("same")["events"]] == [
        ("same", "admitted"),
        ("same", "amended"),
    ]


def test_hosts_and_priorities_are_limited(bed):
    bed.blue.submit(asked("tree", 1, destinations=["h2", "h4"]))
    for field, call in [
        ("source", lambda: bed.blue.submit(asked("r", 2, source="10.0.0.3"))),
        ("destinations", lambda: bed.blue.submit(asked("r", 2, destinations=["nobody"]))),
        ("priority", lambda: bed.blue.submit(asked("r", 2, priority=4))),
        (
            r"requests\[1\].priority",
            lambda: bed.red.submit_batch([asked("r", 2), asked("s", 3, priority=1)]),
        ),
        ("destinations", lambda: bed.blue.amend("tree", {"destinations": ["h2", "h3"]})),
        ("priority", lambda: bed.blue.amend("tree", {"priority": 4})),
        ("destination", lambda: bed.blue.availability("h1", "h3")),
        ("source", lambda: bed.blue.trace_packet("h3", "h2")),
    ]:
        with pytest.raises(ApiError, match=f"^{field}: tenant") as refused:
            call()
        assert refused.value.status == 403
    assert bed.client.health()["requests"] == 1
    assert bed.controller.client.send("GET", "/v1/requests")[0] == 401


def test_quotas_hold_under_concurrent_calls(bed):
    with ThreadPoolExecutor(12) as pool:
        views = list(pool.map(bed.blue.submit, (asked(f"r{n}", n, 5) for n in range(1, 13))))
    assert sorted(v.get("reason", {}).get("code", "") for v in views) == [""] * 2 + ["quota"] * 10
    assert bed.blue.availability("h1", "h2")["max_mbps"] == 2
    batch = bed.blue.submit_batch(asked(f"b{n}", n, 0.1) for n in range(20, 24))
    assert [view["state"] for view in batch["decisions"]] == ["active"] * 2 + ["rejected"] * 2
    assert bed.blue.amend("b20", {"mbps": 2})["reason"]["code"] == "quota"


def test_a_pre_emption_names_nobody_across_tenants(bed):
    bed.red.submit(asked("victim", 1, 15))
    view = bed.blue.submit(asked("taker", 2, 10, priority=3))
    assert view["preempts"] == {"moved": [], "degraded": [], "others": 1}
    assert "taker" not in str([bed.red.request("victim"), bed.red.events()])


def test_prometheus_answers_the_dashboard_and_says_whose_request_is_degraded(bed, tmp_path):
    victim = 'vic"tim\\n {{.}} é'
    with prometheus_server(tmp_path, bed.controller.url, "reader" * 8) as prometheus:
        bed.red.submit(asked(victim, 1, 15))
        bed.blue.submit(asked("taker", 2, 12, priority=3))
        bed.client.submit(asked("own", 3, 7))
        prometheus.wait_for_data("sluice_request_degraded")
        bed.red.submit(asked("huge", 4, 99))  # a rate shows only what follows the first scrape

        for _, query in dashboard_queries(".*"):
            prometheus.wait_for_data(query)
        trouble = dict(dashboard_queries("red"))["Requests in trouble"]
        row = {"tenant": "red", "id": victim, "trouble": "degraded", "code": "preempted"}
        assert prometheus.wait_for_data(trouble) == [row]
        variable = DASHBOARD["templating"]["list"][1]["query"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable).groups()
        assert prometheus.get(f"label/{label}/values", **{"match[]": metric}) == ["blue", "red"]

        queries = [rule["expr"] for rule in RULES.values()] + [q for _, q in dashboard_queries("")]
        known = {*prometheus.get("label/__name__/values")}
        known.update(re.findall(r"# TYPE (\w+)", bed.reader.metrics()))
        assert set(re.findall(r"sluice_\w+", " ".join(queries))) <= known

        degraded, at_quota, _ = prometheus.wait_for_alerts(
            "SluiceRequestDegraded", "SluiceTenantAtQuota", "SluiceLinkNearlyFull"
        )
        labels = {"job": "sluice", "severity": "warning", "tenant": "red", "id": victim}
        assert (degraded["state"], degraded["labels"]) == ("pending", labels)
        quoted = json.dumps(victim, ensure_ascii=False)
        assert degraded["annotations"]["summary"].startswith(f'Request {quoted} of tenant "red" is')
        assert 'Tenant "blue" uses 100% of its max_mbps' in at_quota["annotations"]["summary"]
        groups = prometheus.get("rules")["groups"]
        assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}
