import random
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
        and all(wanted in (None, value) for wanted, value in zip(traffic[2:], rest, strict=True))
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
            claims.remove(held.pop(rng.choice(list(held))))
