"""Decisions at the limits of links and tables, checked against the switches."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

# From s1 to s2 there is a direct but slow link, and a fast detour through s3. From s4 to s5 the
# links are wide, but both ways cross a small table.
NETWORK = {
    "switches": [
        *({"name": f"s{n}"} for n in range(1, 6)),
        {"name": "s6", "tcam": 2},
        {"name": "s7", "tcam": 1},
    ],
    "links": [
        {"a": "s1", "b": "s2", "mbps": 10, "delay_ms": 10},
        {"a": "s1", "b": "s3", "mbps": 10, "delay_ms": 1},
        {"a": "s3", "b": "s2", "mbps": 10, "delay_ms": 1},
        *({"a": a, "b": b, "mbps": 100} for a in ("s4", "s5") for b in ("s6", "s7")),
    ],
    "hosts": [
        *({"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 4, 5)),
        {"name": "h3", "switch": "s1", "mbps": 4},
    ],
}
DIRECT = [["s1", "s2"]]
DETOUR = [["s1", "s3"], ["s3", "s2"]]
pytestmark = pytest.mark.lab(NETWORK)


def flow(port, mbps=1, source="h1", destination="h2", **terms):
    """A request that overlaps none with another port."""
    match = {"protocol": "udp", "dst_port": port}
    return {"source": source, "destinations": [destination], "mbps": mbps, "match": match, **terms}


def post(bed, request, query=""):
    return bed.client.send("POST", f"/v1/requests{query}", json.dumps(request).encode())


def stated_entries(decisions):
    return dict(sum((Counter(d.get("entries", {})) for d in decisions), Counter()))


def assert_rejected(decision, code, *phrases):
    assert (decision["state"], decision.get("reason", {}).get("code")) == ("rejected", code)
    for phrase in phrases:
        assert phrase in decision["reason"]["message"]


def test_a_full_link_diverts_then_rejects(bed):
    first, second = (bed.client.submit(flow(port, 8)) for port in (1, 2))
    assert (first["links"], second["links"]) == (DIRECT, DETOUR)
    status, third = post(bed, flow(3, 8))
    assert status == 409
    assert_rejected(third, "bandwidth", "link s1 -> s", "2 of 10 Mbit/s")
    assert bed.entries() == stated_entries([first, second])

    bed.client.release(first["id"])
    assert bed.client.submit(flow(3, 10))["links"] == DIRECT


def test_a_full_table_diverts_then_rejects(bed):
    *admitted, last = (bed.client.submit(flow(port, 1, "h4", "h5")) for port in range(1, 5))
    assert bed.entries() == stated_entries(admitted) == {"s4": 3, "s5": 3, "s6": 2, "s7": 1}
    assert_rejected(last, "tcam", "has 0 of")
    assert any(f"table of {name}" in last["reason"]["message"] for name in ("s6", "s7"))


def test_a_host_link_is_booked_each_way(bed):
    for ends, name in ((("h3", "h2"), "uplink"), (("h2", "h3"), "downlink")):
        assert bed.client.submit(flow(1, 3, *ends))["state"] == "active"
        assert_rejected(
            bed.client.submit(flow(2, 3, *ends)), "bandwidth", f"{name} of host h3", "1 of 4"
        )


def test_the_way_back_is_all_or_nothing(bed):
    assert_rejected(bed.client.submit(flow(1, reverse_mbps=11)), "bandwidth", "needs 11")
    bed.assert_empty()


def test_a_delay_bound_picks_the_faster_route_or_rejects(bed):
    assert bed.client.submit(flow(1, max_delay_ms=10))["links"] == DIRECT
    hurried = bed.client.submit(flow(2, max_delay_ms=5))
    assert (hurried["links"], hurried["delay_ms"]) == (DETOUR, 2)
    assert_rejected(bed.client.submit(flow(3, max_delay_ms=1)), "delay", "2 ms")


def test_fifty_concurrent_clients_never_overbook(bed):
    together = Barrier(50)

    def ask(port):
        together.wait(30)
        return bed.client.submit(flow(port))

    with ThreadPoolExecutor(50) as pool:
        decisions = list(pool.map(ask, range(1, 51)))
    outcomes = Counter(d["reason"]["code"] if "reason" in d else d["state"] for d in decisions)
    assert outcomes == {"active": 20, "bandwidth": 30}
    load = Counter(tuple(link) for d in decisions for link in d.get("links", ()))
    assert load == {tuple(link): 10 for link in DIRECT + DETOUR}
    assert bed.entries() == stated_entries(decisions)
    assert bed.ofctl("s1", "dump-meters").count("rate=1000 ") == 20


def test_an_overlapping_match_is_a_conflict_until_release(bed):
    narrow = bed.client.submit(flow(1, id="narrow"))
    wide = flow(1, match={})
    assert_rejected(bed.client.submit(wide), "conflict", "narrow")
    assert bed.entries() == narrow["entries"]
    bed.client.release("narrow")
    assert bed.client.submit(wide)["state"] == "active"


def test_a_retry_books_nothing_more(bed):
    status, first = post(bed, flow(1, id="again"))
    booked = bed.bookings()
    assert status == 201
    assert post(bed, flow(1, id="again")) == (200, first)
    assert_rejected(bed.client.submit(flow(2, id="again")), "conflict", "again")
    assert bed.client.request("again") == first
    assert (bed.bookings(), bed.entries()) == (booked, first["entries"])


def test_a_dry_run_only_decides(bed):
    status, preview = post(bed, flow(1, id="maybe"), "?dry_run=true")
    assert (status, preview["dry_run"]) == (200, True)
    assert post(bed, flow(1, 11), "?dry_run=true")[0] == 409
    bed.assert_empty()
    assert bed.client.send("GET", "/v1/requests/maybe")[0] == 404
    assert bed.client.submit(flow(1, id="maybe"))["links"] == preview["links"]


def test_a_batch_is_answered_in_order_and_installed(bed):
    requests = [flow(port, 6, id=f"b{port}") for port in (1, 2, 3)] + [flow(4, 4, id="b4")]
    decisions = bed.client.submit_batch(requests)["decisions"]
    assert [(d["id"], d["state"]) for d in decisions] == [
        ("b1", "active"),
        ("b2", "active"),
        ("b3", "rejected"),
        ("b4", "active"),
    ]
    assert bed.entries() == stated_entries(decisions)
