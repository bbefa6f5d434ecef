"""The hand-packed messages, against the framework's serializer and parser."""

import struct
from types import SimpleNamespace

import pytest

from flowrules.diff import Edit
from flowrules.rules import (
    CONTROLLER,
    IN_PORT,
    IPV4,
    POP_VLAN,
    PUSH_VLAN,
    Bucket,
    Flow,
    Group,
    Meter,
)
from netmodel.queues import Queue
from ryu_apps.core.channel import Probe
from ryu_apps.framework import lldp, ofproto, packet, parser
from ryu_apps.openflow import decode, encode, frames, listed

DATAPATH = SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)
XID = 0x7FFFFFFE
MAC = "0e:00:fd:e8:01:00"
ADDRESSES = (("ipv4_src", "10.0.0.1"), ("ipv4_dst", "239.192.0.255"))
MATCHES = [
    (),
    (("eth_dst", MAC),),
    (("in_port", 7), ("eth_dst", MAC), ("eth_src", "00:00:00:00:00:01")),
    (("in_port", 65_000), ("eth_type", IPV4), *ADDRESSES),
    (("eth_type", IPV4), ("ip_proto", 6), *ADDRESSES, ("tcp_src", 1), ("tcp_dst", 65_535)),
    (("eth_type", IPV4), ("ip_proto", 17), *ADDRESSES, ("udp_src", 53), ("udp_dst", 5001)),
    (("eth_src", "0e:00:00:00:00:00/ff:fc:00:00:00:00"),),
    (("eth_type", IPV4), ("vlan_vid", 0x1064), ("ipv4_dst", "10.0.2.0/255.255.255.0")),
]
ACTIONS = [
    (),
    (("output", CONTROLLER),),
    (("eth_dst", MAC), ("group", 65_000 << 16)),
    (("ipv4_dst", "10.0.0.2"), ("udp_dst", 9), ("output", IN_PORT), ("output", 2)),
    (("set_queue", 2), POP_VLAN, PUSH_VLAN, ("vlan_vid", 0x1064), ("output", 2)),
]


def serialized(message):
    message.set_xid(XID)
    message.serialize()
    return bytes(message.buf)


def action(name, value):
    if name == "output":
        return parser.OFPActionOutput(value, ofproto.OFPCML_NO_BUFFER)
    if name == "group":
        return parser.OFPActionGroup(value)
    if name == "set_queue":
        return parser.OFPActionSetQueue(value)
    if name in ("pop_vlan", "push_vlan"):
        return parser.OFPActionPushVlan(value) if value else parser.OFPActionPopVlan()
    return parser.OFPActionSetField(**{name: value})


@pytest.mark.parametrize("verb", ["add", "modify", "delete"])
@pytest.mark.parametrize("meter", [0, 130_999])
def test_flow_mods(verb, meter):
    for match in MATCHES:
        for actions in ACTIONS:
            flow = Flow("s1", 300, match, actions, 0x51CE << 48 | 9, meter, table=1)
            instructions = [parser.OFPInstructionMeter(meter)] if meter else []
            if actions:
                applied = [action(*a) for a in actions]
                kind = ofproto.OFPIT_APPLY_ACTIONS
                instructions.append(parser.OFPInstructionActions(kind, applied))
            expected = parser.OFPFlowMod(
                DATAPATH,
                cookie=flow.cookie,
                table_id=1,
                command=ofproto.OFPFC_DELETE_STRICT if verb == "delete" else ofproto.OFPFC_ADD,
                priority=300,
                out_port=ofproto.OFPP_ANY,
                out_group=ofproto.OFPG_ANY,
                match=parser.OFPMatch(
                    **{n: tuple(v.split("/")) if "/" in str(v) else v for n, v in match}
                ),
                instructions=[] if verb == "delete" else instructions,
            )
            assert encode.message(Edit(verb, flow), XID) == serialized(expected), flow


@pytest.mark.parametrize("verb", ["add", "modify", "delete"])
@pytest.mark.parametrize(
    ("kind", "number"), [("all", ofproto.OFPGT_ALL), ("fast_failover", ofproto.OFPGT_FF)]
)
def test_group_mods(verb, kind, number):
    group = Group("s1", 65_000 << 16, kind, (*map(Bucket, ACTIONS), Bucket(ACTIONS[1], 3)))
    buckets = [
        parser.OFPBucket(watch_port=b.watch_port, actions=[action(*a) for a in b.actions])
        for b in group.buckets
        if verb != "delete"
    ]
    command = getattr(ofproto, f"OFPGC_{verb.upper()}")
    expected = parser.OFPGroupMod(DATAPATH, command, number, group.id, buckets)
    assert encode.message(Edit(verb, group), XID) == serialized(expected)


@pytest.mark.parametrize("verb", ["add", "modify", "delete"])
@pytest.mark.parametrize(("kbps", "sent"), [(1, 1), (20_000, 20_000), (10**11, 2**32 - 1)])
def test_meter_mods(verb, kbps, sent):
    expected = parser.OFPMeterMod(
        DATAPATH,
        getattr(ofproto, f"OFPMC_{verb.upper()}"),
        ofproto.OFPMF_KBPS | ofproto.OFPMF_BURST | ofproto.OFPMF_STATS,
        1000,
        [] if verb == "delete" else [parser.OFPMeterBandDrop(sent, 5000)],
    )
    assert encode.message(Edit(verb, Meter("s1", 1000, kbps, 5000)), XID) == serialized(expected)


def test_barrier():
    assert encode.barrier(XID) == serialized(parser.OFPBarrierRequest(DATAPATH))


def test_requests_and_frames():
    frame, cookie, mask = bytes(range(61)), 0x51CE << 48 | 5, 0xFFFF << 48 | 7
    outputs = [action("output", port) for port in (1, 65_000)]
    out = parser.OFPPacketOut(DATAPATH, ofproto.OFP_NO_BUFFER, CONTROLLER, outputs, frame)
    port_mod = parser.OFPPortMod(DATAPATH, 7, MAC, config=4, mask=68)
    flows = parser.OFPFlowStatsRequest(DATAPATH, cookie=cookie, cookie_mask=mask)
    for packed, expected in [
        (encode.packet_out(frame, [1, 65_000]), out),
        (encode.port_mod(7, MAC, 4, 68), port_mod),
        (encode.role(2, 2**64 + 9, XID), parser.OFPRoleRequest(DATAPATH, 2, 9)),
        (encode.multipart(ofproto.OFPMP_FLOW, encode.flows_with(cookie, mask), XID), flows),
    ]:
        assert packed[:4] + XID.to_bytes(4) + packed[8:] == serialized(expected)


@pytest.mark.parametrize("match", MATCHES)
def test_a_listed_flow_gives_its_match_and_its_packets(match):
    flow_mod = encode.message(Edit("add", Flow("s1", 1, match, (), 0)), XID)
    entry = bytes(32) + (7).to_bytes(8) + bytes(8) + flow_mod[48:]
    assert listed.flow_packets(entry) == (match, 7)


def test_a_strict_probe_is_the_smallest_lldp_frame_and_goes_to_its_queue():
    token = bytes(range(12))
    frame = frames.probe_frame(Probe(token, 1, Queue.STRICT))
    assert (len(frame), frame[:2].hex(), frames.probe_token(frame)) == (60, "0e04", token)
    assert packet.Packet(frame).get_protocol(lldp.lldp).tlvs[1].port_id == token
    actions = [parser.OFPActionSetQueue(Queue.STRICT), parser.OFPActionOutput(1, 0xFFFF)]
    out = parser.OFPPacketOut(DATAPATH, ofproto.OFP_NO_BUFFER, CONTROLLER, actions, frame)
    assert encode.packet_out(frame, [1], Queue.STRICT)[8:] == serialized(out)[8:]


def received(kind, body):
    """A message from a switch, and the framework's reading of it."""
    message = encode.HEADER.pack(4, kind, 8 + len(body), XID) + body
    return message, parser.msg_parser(DATAPATH, 4, kind, len(message), XID, message)


@pytest.mark.parametrize("fields", [{}, {"in_port": 9}, {"in_port": 70_000, "eth_type": IPV4}])
def test_packet_in(fields):
    parser.OFPMatch(**fields, tunnel_id=3).serialize(match := bytearray(), 0)
    head = struct.pack("!IHBBQ", ofproto.OFP_NO_BUFFER, 5, 1, 0, 77)
    message, parsed = received(ofproto.OFPT_PACKET_IN, head + match + b"\0\0frame")
    assert decode.packet_in(message) == (parsed.match.get("in_port", 0), b"frame")
    assert parsed.data == b"frame"


def test_port_status():
    port = struct.pack("!I4x6s2x16s8I", 7, bytes(range(6)), b"eth7", *range(1, 9))
    message, parsed = received(ofproto.OFPT_PORT_STATUS, b"\2" + bytes(7) + port)
    port = parsed.desc
    assert decode.port_status(message) == (2, 7, port.hw_addr, port.config, port.state)
