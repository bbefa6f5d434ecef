import gc
import random
import tracemalloc
from ipaddress import IPv4Network
from itertools import product

import pytest

from flowrules import pattern_table
from flowrules.claims import Claims
from flowrules.traffic import Traffic
from netmodel.window import Window

PAIRS = [("10.0.0.1", "10.0.0.2"), ("10.0.0.2", "10.0.0.1")]
KINDS = [(None,), ("icmp",), *product(["tcp", "udp"], [None, 1, 2], [None, 1, 2])]
PACKETS = list(product(PAIRS, ["icmp", "tcp", "udp", "other"], [1, 2, 3], [1, 2, 3]))


def packets(traffic):
    return {
        (pair, *rest)
        for pair, *rest in PACKETS
        if pair == traffic[:2]
        and all(wanted in (None, value) for wanted, value in zip(traffic[2:5], rest, strict=True))
    }


def test_claims_conflict_exactly_when_they_share_a_packet():
    rng, claims, held = random.Random(1), Claims(), {}
    for i in range(1000):
        traffic = Traffic(*rng.choice(PAIRS), *rng.choice(KINDS))
        wanted = [traffic, traffic.replies()][: rng.randint(1, 2)]
        mine = set().union(*map(packets, wanted))
        rivals = [(name, t) for name, theirs in held.items() for t in theirs if packets(t) & mine]
        if rivals:
            assert claims.holder(wanted) in rivals
        else:
            assert claims.holder(wanted) is None
            claims.add(str(i), wanted)
            held[str(i)] = wanted
        if rng.random() < 0.3:
            claims.remove(name := rng.choice(list(held)), held.pop(name))


def test_prefixes_conflict_exactly_when_they_share_a_packet_and_a_port():
    ends = [f"10.0.0.{n}" for n in range(8)] + ["10.0.0.0/29", "10.0.0.0/30", "10.0.0.4/30"]
    ends += ["10.0.0.2/31", "10.0.0.6/31"]
    rng, held, refused = random.Random(2), {}, 0

    def port(address):
        return int(address[-1]) % 3

    def frames(traffic):
        ports = [traffic.dst_port] if traffic.dst_port else [1, 2, 3]
        return set(product([port(traffic.host)], *map(IPv4Network, traffic[:2]), ports))

    claims = Claims(port)
    for i in range(2000):
        traffic = Traffic(rng.choice(ends), rng.choice(ends), "udp", None, rng.choice([None, 1, 2]))
        if "/" in traffic.source + traffic.destination or rng.random() < 0.2:
            traffic = traffic._replace(sender=rng.choice(ends[:8]))
        rivals = {(name, t) for name, t in held.items() if frames(t) & frames(traffic)}
        assert set(claims.holders(traffic)) == rivals
        for _, rival in rivals:
            assert rival.covers(traffic) == (frames(rival) >= frames(traffic))
        refused += bool(rivals)
        if not rivals:
            claims.add(str(i), [traffic])
            held[str(i)] = traffic
        if held and rng.random() < 0.4:
            claims.remove(name := rng.choice(list(held)), [held.pop(name)])
    assert 100 < refused < 1900


def prefix(address, length):
    return str(IPv4Network((address, length), strict=False)).removesuffix("/32")


@pytest.mark.parametrize("seed", range(4))
def test_holders_are_those_that_a_search_of_every_claim_finds(seed, monkeypatch):
    monkeypatch.setattr(pattern_table, "_ROWS_AT_ONCE", 16)
    rng, held, found = random.Random(seed), {}, 0
    base = rng.getrandbits(32)
    addresses = [0, 2**32 - 1, base, *(base ^ 1 << rng.randrange(32) for _ in range(5))]
    kinds = [(None,), ("icmp",), *product(["tcp", "udp"], *[[None, 1, 256, 65_535]] * 2)]

    def place(address):
        return int(address[-1]) % 2

    def draw():
        exact = rng.random() < 0.5
        ends = (prefix(rng.choice(addresses), 32 if exact else rng.randint(0, 32)) for _ in "ab")
        traffic = Traffic(*ends, *rng.choice(kinds))
        start = rng.randrange(4)
        sender = None if exact else f"10.0.0.{rng.randrange(3)}"
        return traffic._replace(sender=sender), Window(start, start + rng.randint(1, 2))

    claims = Claims(place)
    for i in range(600):
        wanted, window = draw()
        rivals = [
            (name, traffic)
            for name, (traffic, (start, end)) in held.items()
            if start < window.end and window.start < end
            if place(traffic.host) == place(wanted.host) and traffic.overlaps(wanted)
        ]
        assert sorted(claims.holders(wanted, window)) == sorted(rivals)
        found += bool(rivals)
        if all(traffic != wanted for _, traffic in rivals):
            claims.add(str(i), [wanted], window)
            held[str(i)] = wanted, window
        if rng.random() < (0.5 if i < 400 else 1):
            name = rng.choice(list(held))
            traffic, window = held.pop(name)
            claims.remove(name, [traffic], window)
    assert 100 < found < 550


def of_every_length():
    return [
        Traffic(
            prefix("10.0.0.1", a), prefix("10.0.1.1", b), "tcp", None, 1 + 33 * a + b, "10.0.0.1"
        )
        for a, b in product(range(33), repeat=2)
    ]


def bytes_left_by(work):
    tracemalloc.start()
    try:
        work()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def test_queries_leave_nothing_behind():
    claims, queries = Claims(), of_every_length()
    for port in range(1, 1001):
        claims.add(str(port), [Traffic("10.0.0.1", "10.0.1.1", "udp", None, port)])

    def ask():
        assert not any(claims.holder([wanted]) for wanted in queries)

    assert bytes_left_by(ask) < 100_000


def test_released_prefixes_leave_nothing_behind():
    claims, claimed = Claims(), of_every_length()

    def claim_and_release():
        for traffic in claimed:
            claims.add("r", [traffic])
            claims.remove("r", [traffic])

    assert bytes_left_by(claim_and_release) < 100_000
