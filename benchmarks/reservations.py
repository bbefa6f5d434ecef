"""Admission latency with 10,000 and 100,000 reservations in the calendar, against none."""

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
SAMPLES = 200
_DAY_S = 86_400

_NAMES = [f"s{n}" for n in range(1, 9)]
#: A ring with chords, so that routes differ, and so roomy that no reservation is turned away.
RING = Network(
    switches=tuple(Switch(name=name, tcam=100_000) for name in _NAMES),
    links=tuple(
        Link(a=a, b=b, mbps=100_000)
        for a, b in [*pairwise([*_NAMES, "s1"]), ("s1", "s5"), ("s3", "s7")]
    ),
    hosts=tuple(Host(name=f"h{name[1:]}", switch=name) for name in _NAMES),
)


class _Workload:
    """Windows of a minute to a day, anywhere in the next year, each with times of its own."""

    def __init__(self) -> None:
        self._rng, self._numbers = random.Random(first_seed()), count()

    def request(self, kind: str) -> dict[str, Any]:
        source, target = self._rng.sample(RING.hosts, 2)
        high, low = divmod(next(self._numbers), 60_000)
        match = {"protocol": "udp", "src_port": high + 1, "dst_port": low + 1}
        request = {"source": source.name, "destinations": [target.name], "mbps": 1, "match": match}
        if kind == "for ever":
            return request
        request["duration_s"] = self._rng.uniform(60, _DAY_S)
        if kind == "later":
            request["start_at"] = time.time() + self._rng.uniform(1, 365) * _DAY_S
        return request


def _latencies(bench: Bench, workload: _Workload) -> dict[str, float]:
    """The median milliseconds for each kind of window."""
    times: dict[str, list[float]] = {"for ever": [], "for a while": [], "later": []}
    for _ in range(SAMPLES):
        for kind, found in times.items():
            seconds, decision = bench.call("POST", "/v1/requests", workload.request(kind))
            found.append(seconds * 1000)
            release(bench, [decision])
    return {kind: median(found) for kind, found in times.items()}


def run() -> Iterable[Result]:
    """Time requests for now, with and without an end, and reservations."""
    return in_lab("benchmarks.reservations", RING)


def main() -> None:
    """The part that runs beside the switches."""
    workload, booked = _Workload(), 0
    with controllers(RING) as bench:
        _latencies(bench, workload)  # to warm up
        empty = _latencies(bench, workload)
        for size, bound in TARGETS.items():
            while booked < size:
                batch = {"requests": [workload.request("later") for _ in range(BATCH)]}
                decisions = bench.call("POST", "/v1/batches", batch)[1]["decisions"]
                if any(decision["state"] != "scheduled" for decision in decisions):
                    raise SluiceError("a reservation was turned away")
                booked += BATCH
            for kind, ms in _latencies(bench, workload).items():
                what = f"Admission {kind} beside {size:,} reservations, times that beside none"
                detail = f"medians of {ms:.2f} ms and {empty[kind]:.2f} ms"
                print(json.dumps(Result(what, ms / empty[kind], at_most=bound, detail=detail)))


if __name__ == "__main__":
    main()
