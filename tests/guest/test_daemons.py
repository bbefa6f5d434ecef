"""Real dhcpcd and keepalived, in hosts of a lab that is on the kernel datapath and has netem."""

import re
from contextlib import contextmanager

import pytest

from tests.live.processes import started
from tests.live.traffic import admit
from tests.waiting import wait_for

FLOATING = "10.0.0.100"
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": "s1", "b": b, "mbps": 10, "delay_ms": 15} for b in ("s2", "s3")],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
    "floating": [FLOATING],
}
pytestmark = pytest.mark.lab(NETWORK, "--best-effort", datapath="kernel")

DHCP_SERVER = "interface h1-eth0\nstart 10.0.0.50\nend 10.0.0.50\noption subnet 255.0.0.0\n"
VRRP = """
vrrp_instance service {{
    interface {host}-eth0
    virtual_router_id 1
    priority {priority}
    virtual_ipaddress {{
        {address}/32
    }}
}}
"""


@pytest.fixture
def bed(shared_bed):
    yield shared_bed
    shared_bed.release_all()


def addresses(bed, host):
    return bed.output(host, "ip", "-brief", "address")


def test_the_labs_links_have_their_delay(bed):
    admit(bed, "h1", "h2", reverse_mbps=1)
    report = bed.output("h1", "ping", "-c20", "-i0.2", "h2")
    assert 30 <= float(re.search(r"= ([\d.]+)/", report)[1]) < 40


def test_dhcpcd_checks_an_address_and_takes_it(bed, tmp_path):
    (settings := tmp_path / "udhcpd.conf").write_text(f"{DHCP_SERVER}lease_file {tmp_path}/leases")
    with started(bed.lab.command("h1", ["busybox", "udhcpd", "-f", str(settings)])):
        client = ["dhcpcd", "--oneshot", "--nobackground", "--ipv4only", "--script=/bin/true"]
        done = bed.run("h3", *client, "h3-eth0", timeout_s=90)
    assert "probing address 10.0.0.50" in done.stderr and "DAD detected" not in done.stderr
    assert "10.0.0.50/8" in addresses(bed, "h3")
    admit(bed, "h2", "10.0.0.50")


def test_a_request_follows_keepaliveds_address(bed, tmp_path):
    @contextmanager
    def keepalived(host, priority):
        settings = tmp_path / f"{host}.conf"
        settings.write_text(VRRP.format(host=host, priority=priority, address=FLOATING))
        files = [f"--use-file={settings}", f"--pid={settings}.1", f"--vrrp_pid={settings}.2"]
        with started(bed.lab.command(host, ["keepalived", "--dont-fork", "--vrrp", *files])):
            yield

    def reaches(switch):
        links = bed.client.request(request["id"]).get("links")
        return links == [["s1", switch]] and not bed.run("h1", "ping", "-c1", FLOATING).returncode

    with keepalived("h2", 100):
        wait_for(lambda: FLOATING in addresses(bed, "h2"), 60, "h2 to lead")
        request = admit(bed, "h1", FLOATING, reverse_mbps=1)
        assert reaches("s2")
        with keepalived("h3", 200):
            wait_for(lambda: FLOATING in addresses(bed, "h3"), 60, "h3 to take over")
            wait_for(lambda: reaches("s3"), what="the request to follow")
        wait_for(lambda: reaches("s2"), 30, "the request to come back")
