"""ICMP and IGMP as Sluice reads and writes them, against the framework's own library."""

import random

import pytest
from os_ken.lib.packet import ethernet, icmp, igmp, ipv4, packet, udp

from flowrules.traffic import Traffic
from ryu_apps.icmp_igmp.querier import _drops, _wants
from ryu_apps.openflow.packets import frame_of, query, read_error, read_packet, read_reports

GROUP, SOURCE, OTHER = "239.1.1.1", "10.0.0.1", "10.0.0.9"


def serialized(*protocols):
    (frame := packet.Packet(protocols=list(protocols))).serialize()
    return bytes(frame.data)


def report(kind, sources):
    record = igmp.igmpv3_report_group(kind, address=GROUP, srcs=sources)
    header = ipv4.ipv4(proto=2, src="10.0.0.2", dst="224.0.0.22")
    return serialized(ethernet.ethernet(), header, igmp.igmpv3_report(records=[record]))


def error():
    sent = ipv4.ipv4(proto=17, src=SOURCE, dst=OTHER), udp.udp(7, 9), bytes(500)
    quoted = serialized(ethernet.ethernet(), *sent)[14:]
    message = icmp.icmp(3, 4, data=icmp.dest_unreach(mtu=1400, data=quoted))
    return serialized(ethernet.ethernet(), ipv4.ipv4(proto=1, src=OTHER, dst=SOURCE), message)


@pytest.mark.parametrize(
    ("kind", "sources", "verdict"),
    [
        (igmp.MODE_IS_INCLUDE, [OTHER, SOURCE], "wants"),
        (igmp.MODE_IS_INCLUDE, [OTHER], None),
        (igmp.MODE_IS_EXCLUDE, [OTHER], "wants"),
        (igmp.MODE_IS_EXCLUDE, [SOURCE], None),
        (igmp.CHANGE_TO_INCLUDE_MODE, [SOURCE], "wants"),
        (igmp.CHANGE_TO_INCLUDE_MODE, [OTHER], "drops"),
        (igmp.CHANGE_TO_EXCLUDE_MODE, [], "wants"),
        (igmp.CHANGE_TO_EXCLUDE_MODE, [SOURCE], "drops"),
        (igmp.ALLOW_NEW_SOURCES, [SOURCE], "wants"),
        (igmp.BLOCK_OLD_SOURCES, [SOURCE], "drops"),
        (igmp.BLOCK_OLD_SOURCES, [OTHER], None),
    ],
)
def test_a_source_filter_counts(kind, sources, verdict):
    (heard,) = read_reports(read_packet(report(kind, sources)))
    found = "wants" if _wants(heard, SOURCE) else "drops" if _drops(heard, SOURCE) else None
    assert (heard.group, found) == (GROUP, verdict)


def test_an_error_keeps_its_mtu_and_a_query_is_sound():
    about, cut = read_error(read_packet(error()))
    assert about == Traffic(SOURCE, OTHER, "udp", 7, 9)
    assert packet.Packet(frame_of(cut)).get_protocol(icmp.icmp).data.mtu == 1400
    asked = packet.Packet(query(GROUP, 7, 0.2, 10)).get_protocol(igmp.igmpv3_query)
    assert (asked.address, asked.maxresp, asked.qqic) == (GROUP, 2, 10)


def test_nothing_that_a_host_sends_raises():
    chance, whole = random.Random(0), [error(), report(1, [SOURCE, OTHER])]
    read = 0
    for _ in range(3000):
        sound = read_packet(chance.choice(whole))
        payload = bytearray(sound.payload[: chance.randrange(8, 60)])
        payload[chance.randrange(len(payload))] = chance.randrange(256)
        frame = frame_of(sound._replace(payload=bytes(payload)))
        assert read_packet(frame[: chance.randrange(34)]) is None
        found = read_packet(frame)
        read += bool(read_error(found) or read_reports(found))
    assert read > 500
