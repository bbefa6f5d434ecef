"""A reason's `bottleneck`, against what its message says."""

import copy
import json
import pickle
import random
import re

import pytest

import sluice
from netmodel.decision import Bottleneck, Reason, reason_view
from netmodel.tenants import Tenant
from ryu_apps.store.requests import decode
from tests.simulation.scene import Scene
from tests.simulation.world import network_of

RING = [(1, 2), (2, 3), (3, 4), (4, 1), (2, 4)]
HOSTS = [{"name": f"h{n}", "switch": f"s{n}", "mbps": 60} for n in range(1, 5)]
NARROW_NAT = [{"name": "nat", "mhz": 500, "max_mbps": 30}]
LINK = r"(?:link (\w+) ->? (\w+)|the \w*link of host (\w+))"
#: The first that matches counts.
PHRASES = {
    "buffer": rf"the buffer of {LINK} has ",
    "link": r"link (\w+) ->? (\w+) has ",
    "uplink": r"the uplink of host (\w+) has ",
    "downlink": r"the downlink of host (\w+) has ",
    "host_link": r"the link of host (\w+) has ",
    "table": r"the table of (\w+) has ",
    "meters": r"switch (\w+) has \d+ of \d+ meters",
    "groups": r"switch (\w+) has \d+ of \d+ groups",
    "server": r"server (\w+) has \d+ of \d+ MHz",
    "instance": r"(\w+) on (\w+) has \S+ of \S+ Mbit/s",
}


def named_in(message):
    for kind, phrase in PHRASES.items():
        if found := re.search(phrase, message):
            return {"kind": kind, "names": list(filter(None, found.groups()))}
    return None


def switches(**limits):
    return [{"name": f"s{n}", **limits} for n in range(1, 5)]


def requests(terms):
    rng = random.Random(1)
    for slot in range(30):
        source, *others = rng.sample(["h1", "h2", "h3", "h4"], 3)
        request = {"source": source, "destinations": others[:1], "mbps": rng.randint(10, 40)}
        request |= {"slot": slot} | (terms(rng, slot, others) if callable(terms) else terms)
        yield {name: value for name, value in request.items() if value is not None}


def tree(rng, slot, others):
    return {"destinations": others}


def reservation(rng, slot, others):
    return {"start_at": slot + rng.randint(1, 9), "duration_s": 50}


def transfer(rng, slot, others):
    return {"mbps": None, "megabytes": rng.randint(100, 200), "deadline": slot + 40}


def ranked(rng, slot, others):
    return {"priority": slot // 10}


NAT, SHARED = {"chain": ["nat"]}, {"chain": ["nat"], "sharing": "shared"}
#: The kinds that must turn up, the network, the requests' terms and the settings.
CASES = {
    "paths": ("link", {}, {}, {}),
    "trees": ("table", {"tcam": 4}, tree, {}),
    "shared entries": ("table", {"tcam": 3}, {}, {"entries": "shared"}),
    "hosts": ("uplink downlink", {"hosts": HOSTS, "mbps": 1000}, {}, {}),
    "shared duplex": ("host_link", {"hosts": HOSTS, "duplex": "shared"}, {}, {}),
    "meters": ("meters", {"switches": switches(meters=1)}, {}, {}),
    "groups": ("groups", {"switches": switches(groups=0)}, tree, {}),
    "bursts": ("buffer", {}, {"burst_ms": 700}, {}),
    "hosts' bursts": ("buffer", {"hosts": HOSTS, "mbps": 1000}, {"burst_ms": 700}, {}),
    "protected": ("link", {}, {"protect": True}, {}),
    "avoiding": ("link", {}, {"avoid": {"links": [["s2", "s4"]]}}, {}),
    "strict": ("link", {}, {"strict_delay": True, "max_delay_ms": 900}, {}),
    "reservations": ("link", {}, reservation, {}),
    "transfers": ("link", {"mbps": 30}, transfer, {}),
    "priorities": ("link", {}, ranked, {}),
    "chains": ("server", {"mhz": 1000}, NAT, {}),
    "min-hop": ("link", {"mhz": 10**6}, NAT, {"chain_policy": "min-hop"}),
    "literal": ("server", {"mhz": 1000}, NAT, {"chain_policy": "literal-min-hop"}),
    "shared chains": ("server", {"mhz": 1000, "functions": NARROW_NAT}, SHARED, {}),
    "replicas": ("server", {"mhz": 1000}, NAT | {"replicas": 2}, {}),
    "replicas' routes": ("link", {"mhz": 10**6}, NAT | {"replicas": 2}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_bottleneck_is_what_the_message_names(case):
    kinds, fields, terms, settings = CASES[case]
    network = network_of(RING, **{"servers": (1, 3), "mbps": 50} | fields)
    run = sluice.simulate(network, requests(terms), sluice.Settings(**settings))
    reasons = [decision["reason"] for decision in run.decisions() if "reason" in decision]
    for reason in reasons:
        assert reason.get("bottleneck") == named_in(reason["message"]), reason
    assert {r["bottleneck"]["kind"] for r in reasons if "bottleneck" in r} >= set(kinds.split())


def test_a_full_instance_is_named_by_its_function_and_server():
    network = network_of(RING, servers=[1], functions=NARROW_NAT)
    request = {"source": "h1", "destinations": ["h2"], "mbps": 20} | SHARED
    run = sluice.simulate(network, [request])
    view = reason_view(run.ledger.quote(run.outcomes[0]))
    assert view["bottleneck"] == {"kind": "instance", "names": ["nat", "m1"]}
    assert view["bottleneck"] == named_in(view["message"])


def test_a_reason_is_still_a_pair():
    reason = Reason("tcam", "full", Bottleneck("table", ("s1",)))
    code, message = reason
    assert reason == (code, message) == Reason("tcam", "full")
    assert reason._asdict() == {"code": "tcam", "message": "full"}
    for twin in pickle.loads(pickle.dumps(reason)), copy.deepcopy(reason):
        assert reason_view(twin) == reason_view(reason)


def test_a_tenant_that_is_offered_less_gets_the_bottleneck():
    tenant = Tenant.parse({"name": "a", "token_file": "-"})
    net = Scene([(1, 3)], tenants=[tenant])
    net.admit("first", mbps=60)
    (record,) = net.batch([net.request("second", mbps=60)], tenant=tenant)
    reason = record.view()["reason"]
    assert "would fit" in reason["message"]
    assert reason["bottleneck"] == {"kind": "link", "names": ["s1", "s3"]}


def test_the_store_keeps_the_bottleneck_and_opens_without_one():
    net = Scene()
    net.admit("stays", source="h2", mbps=60)
    net.admit("waits", mbps=60)
    net.cut(("s1", 3))
    assert net.paths()["waits"] == "bandwidth"
    reason = net.shown("waits")["reason"]
    assert reason["bottleneck"] == {"kind": "link", "names": ["s2", "s3"]}
    value = net.store.values["request/waits"]
    assert reason_view(decode("request/waits", value, {}).reason) == reason
    older = json.loads(value)
    del older["reason"]["bottleneck"], reason["bottleneck"]
    assert reason_view(decode("request/waits", json.dumps(older), {}).reason) == reason
