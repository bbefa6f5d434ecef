"""A system call that blocks holds up only what needs its answer."""

import os
import select
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.live.agreement import stored
from tests.live.cuts import cut
from tests.live.harness import START_S, Testbed
from tests.live.streams import Stream, streaming, wait_flowing
from tests.waiting import wait_for

#: Longer than Open vSwitch waits for a silent controller.
FAULT_S = 12

# Chains from h1 to h2 would sooner use `named`, which is on their way.
NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 100} for a, b in ((1, 2), (2, 3), (1, 3))],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
    "servers": [
        {"name": "named", "switch": "s1", "agent": "http://agent.sluice.test:8470"},
        {"name": "other", "switch": "s3"},
    ],
}
# The machine's own resolver, or its cache, would send the queries elsewhere.
PRIVATE_RESOLVER = """
for file in resolv.conf nsswitch.conf; do mount --bind "$0/$file" "/etc/$file" || exit; done
[ ! -d /run/nscd ] || mount -t tmpfs none /run/nscd || exit
exec "$@"
"""


class BlockedBed(Testbed):
    """Its controller alone asks `nameserver` for names, and has a disk that can be stalled."""

    def __init__(self, folder, nameserver):
        super().__init__(NETWORK, folder)
        # The longest wait that the resolver allows, so that one lookup outlasts a test.
        resolver = f"nameserver {nameserver}\noptions timeout:30 attempts:5\n"
        (folder / "resolv.conf").write_text(resolver)
        (folder / "nsswitch.conf").write_text("hosts: dns\n")
        self._armed, self._held, shim = folder / "armed", folder / "held", folder / "slow_sync.so"
        files = f'-DARMED="{self._armed}"', f'-DHELD="{self._held}"'
        source = Path(__file__).with_name("slow_sync.c")
        subprocess.run(["gcc", "-shared", "-fPIC", *files, "-o", shim, source], check=True)
        self.controller._argv[:0] = [
            *("unshare", "--mount", "--propagation=private", "sh", "-c", PRIVATE_RESOLVER, folder),
            *("env", f"LD_PRELOAD={shim}", "SLUICE_AGENT_TOKEN=a-token-for-this-test"),
        ]

    def wait_discovered(self):
        """Wait for all but the server whose name has no address."""
        whole = {"ready": True, "switches": 3, "links": 3, "hosts": 3, "servers": 1}
        wait_for(lambda: whole.items() <= self.client.health().items(), START_S, "discovery")

    @contextmanager
    def stalled_write(self, call, *args):
        """Make a call, whose sync lasts as long as the block. Yields the call's future."""
        with ThreadPoolExecutor(1) as pool:
            self._armed.touch()
            try:
                future = pool.submit(call, *args)
                wait_for(self._held.exists, 30, "a sync")
                yield future
            finally:
                self._armed.unlink(missing_ok=True)
                self._held.unlink(missing_ok=True)


@pytest.fixture(scope="module")
def dns():
    """A nameserver that nobody runs. Its port is fixed, so each process has its own address."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as silent:
        silent.bind((f"127.53.{os.getpid() // 250 % 250}.{os.getpid() % 250 + 1}", 53))
        silent.setblocking(False)
        yield silent


@pytest.fixture(scope="module")
def shared_bed(tmp_path_factory, dns):
    with BlockedBed(tmp_path_factory.mktemp("blocking"), dns.getsockname()[0]) as running:
        yield running


def request(name, target, source="h1", **terms):
    return {"id": name, "source": source, "destinations": [target], "mbps": 5, **terms}


def admit(bed, *args, **terms):
    return bed.admit(request(*args, **terms))


@contextmanager
def no_switch_disconnects(bed):
    """Make the block last as long as the fault must."""
    earlier, end = bed.controller.log, time.monotonic() + FAULT_S
    yield
    time.sleep(max(0, end - time.monotonic()))
    assert bed.client.health()["switches"] == 3
    assert "disconnected" not in bed.controller.log.removeprefix(earlier)


def assert_repaired(bed, name, host):
    wait_for(lambda: len(bed.client.request(name).get("links", ())) == 2, 30, "a reroute")
    wait_flowing(bed, [host])


def deny_names(dns):
    """Answer each query that waits with "no such name"."""
    with suppress(BlockingIOError):
        while True:
            query, asker = dns.recvfrom(512)
            dns.sendto(query[:2] + b"\x81\x83" + query[4:], asker)


def test_silent_dns_affects_only_the_server_that_has_a_name(bed, dns):
    assert select.select([dns], [], [], 30)[0], "the controller has asked for no name"
    assert b"\x05agent\x06sluice\x04test" in dns.recv(512, socket.MSG_PEEK)
    with no_switch_disconnects(bed):
        admit(bed, "plain", "h2")
        assert admit(bed, "chain", "h1", "h2", chain=["firewall"])["servers"] == ["other"]
        servers = bed.client.topology()["servers"]
        assert {s["name"]: s["up"] for s in servers} == {"named": False, "other": True}
        assert [instance["server"] for instance in bed.client.instances()] == ["other"]
        streams = Stream("h1", ["h2"]), Stream("h2", ["h1"])
        with streaming(bed, streams), cut(bed, ("s1", "s2")):
            assert_repaired(bed, "plain", "h2")
            wait_flowing(bed, ["h1"])

    complaint = "server named cannot be reached: no agent answers at http://agent.sluice.test"
    assert complaint not in bed.controller.log, "the lookup did not last"
    wait_for(lambda: deny_names(dns) or complaint in bed.controller.log, 30, "the complaint")


def test_a_lookup_holds_up_neither_a_stop_nor_a_start(bed, dns):
    admit(bed, "chain", "h2", chain=["firewall"])
    views = list(bed.client.requests("active"))
    assert select.select([dns], [], [], 30)[0], "no lookup is under way"
    try:
        bed.controller.stop()
    finally:
        bed.controller.start()
    bed.wait_discovered()
    assert list(bed.client.requests()) == views


def test_a_slow_sync_holds_up_only_writes(bed):
    client = bed.client
    admit(bed, "kept", "h2")
    with streaming(bed, [Stream("h1", ["h2"])]):
        stall = bed.stalled_write(client.submit, request("waiting", "h3"))
        with stall as write, no_switch_disconnects(bed), cut(bed, ("s1", "s2")):
            assert_repaired(bed, "kept", "h2")
            assert client.trace("kept")["ok"]
            assert client.submit(request("dry", "h3", "h2"), dry_run=True)["state"] == "active"
            (stuck,) = wait_for(lambda: client.health()["stuck"], 30, "the store to be stuck")
            assert (stuck["waiting_for"], stuck["count"]) == ("store", 1)
            assert stuck["seconds"] >= 5
            assert "the store has not answered" in client.health()["status"]
            assert 'sluice_stuck{waiting_for="store"} 1' in client.metrics()
            assert not write.done()
        assert write.result()["state"] == "active"
    wait_for(lambda: client.health()["ready"], 30, "the store to catch up")
    assert 'sluice_stuck{waiting_for="store"} 0' in client.metrics()
    views = [client.request(name) for name in ("kept", "waiting")]
    wait_for(lambda: [record.view() for record in stored(bed)] == views, 30, "both to be stored")


def test_a_repair_comes_before_an_amendment_that_waits_for_the_disk(bed):
    admit(bed, "kept", "h2")
    with streaming(bed, [Stream("h1", ["h2"])]):
        stall = bed.stalled_write(bed.client.amend, "kept", {"mbps": 6})
        with stall as write, cut(bed, ("s1", "s2")):
            assert_repaired(bed, "kept", "h2")
    view = write.result()
    assert (view["state"], view["request"]["mbps"], len(view["links"])) == ("active", 6, 2)
    wait_for(lambda: [record.view() for record in stored(bed)] == [view], 30, "the store to agree")
