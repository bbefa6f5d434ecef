"""Model switches on loopback, of which some send what no switch should."""

import asyncio
import json
import struct
import threading
from contextlib import contextmanager
from importlib.util import find_spec

import pytest

from tests import switch_messages as m
from tests.live.harness import ControllerProcess, Testbed
from tests.live.model_switches import Switch
from tests.waiting import wait_for

NETWORK = {
    "switches": [{"name": "s1"}, {"name": "s2"}],
    "hosts": [
        {"name": f"h{n}", "switch": "s1", "port": n, "mac": f"02:00:00:00:00:0{n}"} for n in (1, 2)
    ],
}
UNKNOWN_ACTION = m.item(77, bytes(4))


class Sound(Switch):
    def __init__(self, dpid):
        super().__init__(dpid, [], {})
        self.ports, self.was_dropped, self.group_mods = [1, 2], False, 0

    def connection_lost(self, error):
        self.transport, self.was_dropped = None, True

    def take(self, kind, xid, body):
        self.group_mods += kind == 15
        super().take(kind, xid, body)


class EmptyBucket(Sound):
    def listing(self, kind, query):
        return m.group(m.bucket(length=0)) if kind == m.GROUPS else super().listing(kind, query)


class EmptyHelloElement(Sound):
    def send(self, kind, xid, body=b""):
        super().send(kind, xid, m.item(1, bytes(4), 0) if kind == m.HELLO else body)


class Endless(Sound):
    """Lists groups until it is dropped, or has sent twice what should be borne."""

    def take(self, kind, xid, body):
        if kind == 18 and body[1] == m.GROUPS:
            self.listing_task = asyncio.create_task(self.list_groups(xid))
        else:
            super().take(kind, xid, body)

    async def list_groups(self, xid):
        group = m.group(m.bucket(m.item(77, bytes(2**16 - 60))))
        for _ in range(4096):
            while self.transport and self.transport.get_write_buffer_size():
                await asyncio.sleep(0.001)
            if self.transport and not self.transport.is_closing():
                self.send(m.MULTIPART, xid, struct.pack("!HH4x", m.GROUPS, 1) + group)


class Foreign(Sound):
    """Another application has given it rules that the framework does not know."""

    def __init__(self, dpid):
        super().__init__(dpid)
        self.flows[b"foreign"] = m.flow(m.item(78, bytes(4)) + m.apply(UNKNOWN_ACTION))

    def listing(self, kind, query):
        if kind == m.GROUPS:
            return m.group(m.bucket(UNKNOWN_ACTION), kind=200)
        return super().listing(kind, query)


@contextmanager
def connected(switch, controller):
    loop = asyncio.new_event_loop()
    loop.run_until_complete(loop.create_connection(lambda: switch, *controller.openflow))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield switch
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        if switch.transport:
            switch.transport.abort()
        loop.run_until_complete(asyncio.sleep(0))
        loop.close()


def is_up(controller, name):
    return any(s["name"] == name and s["up"] for s in controller.client.topology()["switches"])


@pytest.fixture(scope="module", params=["os-ken", "ryu"])
def controller(request, tmp_path_factory):
    """It has a sound switch, which must stay connected throughout."""
    if request.param == "ryu" and not find_spec("ryu"):
        pytest.skip("Ryu is not installed")
    folder = tmp_path_factory.mktemp("faulty")
    (path := folder / "network.json").write_text(json.dumps(NETWORK))
    with (
        ControllerProcess(folder, path, f"--framework={request.param}") as running,
        connected(Sound(1), running) as sound,
    ):
        wait_for(lambda: is_up(running, "s1"), 60, "the sound switch")
        yield running
        assert not sound.was_dropped


@pytest.mark.parametrize(
    ("model", "line"),
    [
        (EmptyBucket, "dropped s2, which sent a bucket of length 0"),
        (EmptyHelloElement, "dropped the switch at 127.0.0.1, which sent a hello element"),
        (Endless, "dropped s2, which sent a multipart reply that does not end"),
    ],
)
def test_a_faulty_switch_is_dropped_and_the_others_go_on(controller, model, line):
    before = len(controller.log)
    with connected(model(2), controller) as faulty:
        wait_for(lambda: faulty.was_dropped, 60, "the switch to be dropped")
    decision = controller.client.submit({"source": "h1", "destinations": ["h2"], "mbps": 1})
    assert decision["state"] == "active"
    controller.client.release(decision["id"])
    (said,) = controller.log[before:].splitlines()
    assert line in said


def test_rules_that_the_framework_cannot_parse_are_left_alone(controller):
    with connected(Foreign(2), controller) as switch:
        wait_for(lambda: is_up(controller, "s2"), 60, "the switch")
        tables = controller.client.flows("s2")
        (flow,) = (flow for flow in tables["flows"] if flow["cookie"] == "0x7")
        assert flow["actions"] == ["other:instruction 78", "other:action 77"]
        assert [group["type"] for group in tables["groups"]] == ["type 200"]
        assert not switch.was_dropped
        assert switch.group_mods == 0


def test_the_extensions_of_open_vswitch_are_not_taken_for_faults(tmp_path):
    flows = [
        "ip,ct_state=+trk,actions=ct(commit,nat(src=10.0.0.9),exec(set_field:1->ct_mark))",
        "tcp,tcp_flags=+syn,actions=controller(userdata=01.02.03.04.05,pause)",
        "reg0=1/1,actions=learn(table=6,eth_dst=eth_src,output:in_port),resubmit(,6)",
        "udp,actions=clone(dec_ttl,output:1),note:01,write_actions(group:9),write_metadata:1/1",
        "dl_type=0x894f,nsh_spi=5,actions=clear_actions,goto_table:6",
    ]
    with Testbed(NETWORK, tmp_path) as bed:
        bed.ofctl("s1", "add-group", "group_id=9,type=select,bucket=ct(commit),bucket=output:1")
        for priority, flow in enumerate(flows):
            bed.ofctl("s1", "add-flow", f"table=5,priority={priority},{flow}")
        tables = bed.client.flows("s1")
        assert sum(flow["table"] == 5 for flow in tables["flows"]) == len(flows)
        assert tables["groups"][0]["buckets"] == [["other:NXActionCT"], ["output:1"]]
        assert "dropped" not in bed.controller.log
