"""The CPU time of a whole simulation with departures, against a release.

There are 30,000 requests on each network. Each version runs in a process of its own, and the figure
is the median of 7 alternating rounds.

SLUICE_SEED draws other workloads.
"""

import json
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.released import exported, running_from
from benchmarks.report import Result, first_seed

RELEASE, REQUESTS, ROUNDS = "a38b975", 30_000, 7
CASES: tuple[tuple[str, dict[str, Any]], ...] = (
    ("sndlib:abilene", {"load": 4}),
    ("sndlib:germany50", {"load": 1.5}),
    ("geant", {"load": 2, "multicast": 0.2}),
    ("waxman:250", {"load": 8, "min_mbps": 20, "max_mbps": 200}),
)

#: Simulates once for each line that it reads. The first short run loads the kernels.
_RUNNER = """
import gc, json, sys, time, sluice
network = sluice.load_network(sys.argv[1])
demands = sluice.generate(network, sluice.Workload(**json.loads(sys.argv[2])))
sluice.simulate(network, demands[:500])
for _ in sys.stdin:
    gc.collect()
    started = time.process_time()
    run = sluice.simulate(network, demands)
    print(time.process_time() - started, run.admitted, flush=True)
    del run
"""


@contextmanager
def _runner(tree: Path, network: str, workload: dict[str, Any]) -> Iterator[subprocess.Popen[str]]:
    argv = [sys.executable, "-c", _RUNNER, network, json.dumps(workload)]
    with running_from(tree):
        process = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with process:
        yield process


def _simulate(runner: subprocess.Popen[str]) -> tuple[float, int]:
    """The microseconds for each request, and how many were admitted."""
    assert runner.stdin and runner.stdout
    print(file=runner.stdin, flush=True)
    seconds, admitted = runner.stdout.readline().split()
    return float(seconds) / REQUESTS * 1e6, int(admitted)


def _measure(released: Path, network: str, terms: dict[str, Any]) -> Result:
    workload = terms | {"count": REQUESTS, "seed": first_seed()}
    here = Path(__file__).parents[1]
    with _runner(here, network, workload) as new, _runner(released, network, workload) as old:
        rounds = [(*_simulate(new), *_simulate(old)) for _ in range(ROUNDS)]
    ours, admitted, theirs, admitted_then = map(median, zip(*rounds, strict=True))
    kind = " with multicast" if terms.get("multicast") else ""
    return Result(
        f"{network} at load {terms['load']:g}{kind}, times the CPU of {RELEASE}",
        median(now / then for now, _, then, _ in rounds),
        at_most=0.5,
        detail=f"{ours:.1f} µs against {theirs:.1f} µs for a request, median of {ROUNDS} rounds; "
        f"{admitted:,} against {admitted_then:,} of {REQUESTS:,} admitted",
    )


def run() -> Iterable[Result]:
    """Each version simulates the same workloads in a process of its own, and they take turns."""
    with exported(RELEASE) as released:
        for network, terms in CASES:
            yield _measure(released, network, terms)
