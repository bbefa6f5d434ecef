"""Ranges of ports, DSCPs and priorities, against sets of packets that are listed one by one."""

import random
from itertools import product

import pytest

from flowrules.claims import Claims
from flowrules.rules import LABEL_PRIORITY, SYSTEM_PRIORITY
from flowrules.traffic import Traffic
from netmodel.errors import InputError
from netmodel.ports import blocks
from netmodel.request import Match

ADDRESSES = [f"10.0.0.{n}" for n in range(4)]
PREFIXES = {"10.0.0.0/30": ADDRESSES, "10.0.0.2/31": ADDRESSES[2:]} | {a: [a] for a in ADDRESSES}


def ports_in(ports):
    if isinstance(ports, str):
        first, last = map(int, ports.split("-"))
        return range(first, last + 1)
    return [ports] if ports else range(6)


def packets_of(traffic):
    dscps = (0, 1, 2) if traffic.dscp is None else [traffic.dscp]
    protocols = [traffic.protocol] if traffic.protocol else ("tcp", "udp", "other")
    ends = PREFIXES[traffic.source], PREFIXES[traffic.destination]
    return set(product(*ends, protocols, *map(ports_in, traffic[3:5]), dscps))


def drawn(chance):
    protocol = chance.choice([None, "tcp", "udp"])
    ports = [protocol and chance.choice([None, 1, 3, "1-2", "2-4"]) for _ in range(2)]
    ends = chance.choices(list(PREFIXES), k=2)
    return Traffic(*ends, protocol, *ports, "router", chance.choice([None, 0, 1]))


def test_overlapping_and_covering_are_those_of_the_packets():
    chance, claims = random.Random(0), Claims()
    held = {traffic: packets_of(traffic) for traffic in (drawn(chance) for _ in range(60))}
    for traffic in held:
        claims.add(str(traffic), [traffic])
    for wanted in (drawn(chance) for _ in range(200)):
        own = packets_of(wanted)
        overlapping = {traffic for traffic, packets in held.items() if packets & own}
        assert {traffic for _, traffic in claims.holders(wanted)} == overlapping
        assert set(filter(wanted.overlaps, held)) == overlapping
        assert set(filter(wanted.covers, held)) == {t for t, some in held.items() if some <= own}
        for other in held:
            assert not wanted.has_longer_prefix(other) or wanted.priority > other.priority


def test_the_blocks_of_a_range_hold_each_of_its_ports_once():
    chance = random.Random(1)
    for first, last in [
        (1, 65_535),
        *(sorted(chance.sample(range(1, 2000), 2)) for _ in range(50)),
    ]:
        found = [f"{block}/65535".split("/")[:2] for block in blocks(f"{first}-{last}")]
        matched = [
            p
            for value, mask in found
            for p in range(65_536 if last > 2000 else 2048)
            if p & int(mask) == int(value)
        ]
        assert matched == list(range(first, last + 1)) and len(found) <= 30


def test_every_priority_lies_between_those_of_labels_and_of_discovery():
    widest = Traffic("0.0.0.0/0", "0.0.0.0/0", sender="10.0.0.1")
    narrowest = Traffic("10.0.0.1", "10.0.0.2", "udp", 1, 2, dscp=3, overrides=True)
    assert LABEL_PRIORITY < widest.priority < narrowest.priority < SYSTEM_PRIORITY


@pytest.mark.parametrize(
    "ports", ["5100-5000", "0-10", "1-65536", "80", "a-b", 0, 1.5, [1, 2], True]
)
def test_bad_ports_get_one_error(ports):
    with pytest.raises(
        InputError, match=r"^dst_port: must be a port from 1 to 65535 or a range[^;]*$"
    ):
        Match.parse({"protocol": "udp", "dst_port": ports})
