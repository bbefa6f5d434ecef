"""Admission latency with 10,000 requests active, against that of the same network when empty.

Requests arrive 25 a second for three periods of the audit, on the line of `install`, and each is
released once it is confirmed. Time counts from when a request is due, so a stall counts against
every request that it delays. The baseline is taken half before and half after.
"""

import json
import time
from collections.abc import Iterable
from itertools import count
from statistics import quantiles
from typing import Any

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.install import BATCH, LINE, release, request
from benchmarks.report import Result
from netmodel.errors import SluiceError
from ryu_apps.config import Operation

ACTIVE = 10_000
#: Three periods of the audit, so that its work is part of what is timed.
SPAN_S = 3 * Operation().audit_s
INTERVAL_S = 0.04


def _latencies(bench: Bench, span_s: float) -> list[float]:
    """Seconds from when each request is due to its reply.

    Arrivals follow a fixed schedule, so a stall counts against every request that it delays.
    """
    latencies, start = [], time.perf_counter()
    for n in range(round(span_s / INTERVAL_S)):
        early_s = start + n * INTERVAL_S - time.perf_counter()
        time.sleep(max(0, early_s))
        seconds, decision = bench.call("POST", "/v1/requests", request(ACTIVE + 1 + n))
        latencies.append(seconds + max(0, -early_s))
        release(bench, [decision])
    return latencies


def _fill(bench: Bench) -> list[dict[str, Any]]:
    decisions, ports = [], count(1)
    for _ in range(ACTIVE // BATCH):
        batch = {"requests": [request(next(ports)) for _ in range(BATCH)]}
        decisions += bench.call("POST", "/v1/batches", batch)[1]["decisions"]
    if (active := bench.call("GET", "/healthz")[1]["requests"]) != ACTIVE:
        raise SluiceError(f"only {active} of {ACTIVE} requests were admitted")
    return decisions


def run() -> Iterable[Result]:
    """Time the empty network before and after the full one, so that drift favours neither."""
    return in_lab("benchmarks.scale", LINE)


def main() -> None:
    """The part that runs beside the switches."""
    with controllers(LINE) as bench:
        empty = _latencies(bench, SPAN_S / 2)
        decisions = _fill(bench)
        full = _latencies(bench, SPAN_S)
        release(bench, decisions)
        empty += _latencies(bench, SPAN_S / 2)
    for name, percentile, bound in (("median", 50, 2), ("p99", 99, 2)):
        a, b = (quantiles(times, n=100)[percentile - 1] * 1000 for times in (full, empty))
        what = f"Admission with {ACTIVE:,} requests active, {name}, times that of an empty network"
        detail = f"{a:.2f} ms against {b:.2f} ms, {len(full)} requests in {SPAN_S:g} s"
        print(json.dumps(Result(what, a / b, at_most=bound, detail=detail)))


if __name__ == "__main__":
    main()
