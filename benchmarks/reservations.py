"""Admission latency with 10,000 and 100,000 reservations in the calendar, against none.

Two controllers, each on a ring of eight switches, get the same requests in turn. One holds
reservations of a minute to a day, spread over a year. There is a median for each of three kinds of
request, 300 of each: with no end, with an end, and for later.
"""

import json
import random
import time
from collections.abc import Iterable
from itertools import count, pairwise
from statistics import median
from typing import Any

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.install import BATCH, release
from benchmarks.report import Result, first_seed
from netmodel.errors import SluiceError
from netmodel.network import Host, Link, Network, Switch

TARGETS = {10_000: 2, 100_000: 3}
SAMPLES = 300
_DAY_S = 86_400


def _ring(first: int) -> Network:
    """Eight switches with two chords, so that routes differ. It turns no reservation away."""
    names = [f"s{n}" for n in range(first, first + 8)]
    ends = [*pairwise([*names, names[0]]), (names[0], names[4]), (names[2], names[6])]
    return Network(
        switches=tuple(Switch(name=name, tcam=100_000) for name in names),
        links=tuple(Link(a=a, b=b, mbps=100_000) for a, b in ends),
        hosts=tuple(Host(name=f"h{name[1:]}", switch=name) for name in names),
    )


#: Each has a controller of its own, and only one gets reservations.
FULL, EMPTY = _ring(1), _ring(9)
_numbers = count()


def _request(network: Network, kind: str, rng: random.Random) -> dict[str, Any]:
    """Windows are a minute to a day, anywhere in the next year, each with times of its own."""
    source, target = rng.sample(network.hosts, 2)
    high, low = divmod(next(_numbers), 60_000)
    match = {"protocol": "udp", "src_port": high + 1, "dst_port": low + 1}
    request = {"source": source.name, "destinations": [target.name], "mbps": 1, "match": match}
    if kind != "for ever":
        request["duration_s"] = rng.uniform(60, _DAY_S)
    if kind == "later":
        request["start_at"] = time.time() + rng.uniform(1, 365) * _DAY_S
    return request


def _median_ms(benches: list[tuple[Bench, Network]], kind: str) -> list[float]:
    """The controllers take the same requests in turn, so that drift favours neither."""
    times: list[list[float]] = [[] for _ in benches]
    for sample in range(SAMPLES):
        for (bench, network), found in zip(benches, times, strict=True):
            request = _request(network, kind, random.Random(first_seed() + sample))
            seconds, decision = bench.call("POST", "/v1/requests", request)
            found.append(seconds * 1000)
            release(bench, [decision])
    return list(map(median, times))


def run() -> Iterable[Result]:
    """Time requests for now, with and without an end, and reservations."""
    parts = ("switches", "links", "hosts")
    both = Network.parse({part: getattr(FULL, part) + getattr(EMPTY, part) for part in parts})
    return in_lab("benchmarks.reservations", both)


def main() -> None:
    """The part that runs beside the switches."""
    rng, booked = random.Random(first_seed()), 0
    with controllers(FULL) as full, controllers(EMPTY, pair=1) as empty:
        for size, bound in TARGETS.items():
            while booked < size:
                batch = {"requests": [_request(FULL, "later", rng) for _ in range(BATCH)]}
                decisions = full.call("POST", "/v1/batches", batch)[1]["decisions"]
                if any(decision["state"] != "scheduled" for decision in decisions):
                    raise SluiceError("a reservation was turned away")
                booked += BATCH
                empty.call("GET", "/healthz")  # or it would close the idle connection
            for kind in ("for ever", "for a while", "later"):
                beside, alone = _median_ms([(full, FULL), (empty, EMPTY)], kind)
                what = f"Admission {kind} beside {size:,} reservations, times that beside none"
                detail = f"medians of {beside:.2f} ms and {alone:.2f} ms"
                print(json.dumps(Result(what, beside / alone, at_most=bound, detail=detail)))


if __name__ == "__main__":
    main()
