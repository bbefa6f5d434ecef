"""A protected request on real switches, as each link of its path fails."""

import json

import pytest

from sluice.client import ApiError
from tests.live.cuts import TRAP, cut, stream_across_cut
from tests.waiting import wait_for

REQUEST = {"source": "h1", "destinations": ["h4"], "mbps": 5, "reverse_mbps": 5, "protect": True}
pytestmark = pytest.mark.lab(TRAP)


def test_the_command_books_what_it_installs_and_a_release_removes_it(bed):
    words = ["request", "add", "h1", "h4", "--mbps=5", "--protect", "--json"]
    decision = json.loads(bed.sluice(*words))
    links, backup = ({frozenset(arc) for arc in decision[key]} for key in ("links", "backup_links"))
    assert len(links) == len(backup) == 4
    assert not links & backup
    assert bed.entries() == decision["entries"]
    bed.reset()


def test_a_chain_cannot_be_protected(bed):
    with pytest.raises(ApiError, match="protect") as refusal:
        bed.client.submit({**REQUEST, "chain": ["nat"]})
    assert refusal.value.status == 422


def test_the_trace_follows_the_crankback(bed):
    decision = bed.client.submit(REQUEST)
    out = [tail for tail, _ in decision["links"]]
    expected = out + out[-2::-1] + [head for _, head in decision["backup_links"]]

    def turned_back():
        trace = bed.client.trace(decision["id"])
        passed = [hop["switch"] for hop in trace["hops"]]
        return trace["ok"] and trace["reverse"]["ok"] and passed == expected

    with cut(bed, decision["links"][-1]):
        wait_for(turned_back, 10, "the trace to take the backup")


def test_traffic_outlives_each_link_of_its_path_without_a_controller(bed):
    decision = bed.client.submit(REQUEST)
    # The controller answers ARP, so the hosts must know each other before it goes.
    hosts = {host["name"]: host for host in bed.client.topology()["hosts"]}
    for host, peer in (("h1", "h4"), ("h4", "h1")):
        entry = [hosts[peer]["ip"], "lladdr", hosts[peer]["mac"]]
        device = bed.lab.interface(host, hosts[host]["switch"])
        assert bed.run(host, "ip", "neigh", "replace", *entry, "dev", device).returncode == 0
    bed.controller.kill()
    try:
        for source, target, key in (("h1", "h4", "links"), ("h4", "h1", "reverse_links")):
            for link in decision[key]:
                sent, received = stream_across_cut(bed, source, target, link)
                assert received.count == received.distinct > sent / 2
    finally:
        bed.controller.start()
