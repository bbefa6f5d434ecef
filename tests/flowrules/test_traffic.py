import random
from ipaddress import IPv4Network
from itertools import product

from flowrules.traffic import Claims, Traffic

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
