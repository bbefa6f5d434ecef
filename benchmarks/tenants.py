"""One tenant's admissions beside another that calls as fast as it can, against those alone.

The first tenant admits and releases 25 requests a second, each timed from when it is due. The
median is set against that just before the load. The other has 2,000 requests, and calls from a
process of its own, on 1 to 200 connections.

The 24 cases have admissions, rejections, dry runs, listings, scrapes, batches, bad bodies and calls
that get 429. In three of them the first tenant does not pause either. Limits are the defaults, but
for 10 calls a second where 429 is the point.
"""

import json
import random
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.greedy import LOADS
from benchmarks.install import LINE, release, request
from benchmarks.report import Result
from netmodel.errors import SluiceError

#: The greedy tenant has so many requests in force, which makes its listings long.
STANDING = 2000
SAMPLES, INTERVAL_S = 100, 0.04
SAMPLES_WITHOUT_PAUSE = 1000
_WARM_UP_S, _MOST_SETTLING_S = 1, 600

#: Only `limited` has a limit that is not the default, so that its calls get 429.
_TENANTS = {"modest": {}, "greedy": {}, "limited": {"max_calls_per_s": 10}}


class Case(NamedTuple):
    """A kind of load, on so many connections, each of which sends `ahead` calls at once."""

    load: str
    connections: int
    ahead: int = 1
    tenant: str = "greedy"
    #: How often the modest tenant calls. With 0 it calls again as soon as it is answered.
    interval_s: float = INTERVAL_S

    def __str__(self) -> str:
        what = self.load if self.tenant == "greedy" else "calls that get 429"
        where = "one connection" if self.connections == 1 else f"{self.connections} connections"
        if self.ahead > 1:
            what = f"pipelined {what}"
        return f"{what} on {where}"


CASES = (
    *(Case("admissions and releases", n) for n in (1, 32, 200)),
    *(Case("rejections", n) for n in (1, 32, 200)),
    Case("dry runs", 32),
    Case("availability", 32),
    *(Case("listings", n) for n in (1, 32)),
    Case("scrapes", 32),
    Case("topologies", 32),
    Case("events", 32),
    Case("long polls", 200),
    Case("health checks", 200),
    Case("unknown paths", 32, ahead=100),
    Case("dry runs", 200, tenant="limited"),
    Case("invalid bodies", 32),
    Case("large bodies", 8),
    *(Case("batches", n) for n in (1, 4)),
    Case("admissions and releases", 200, interval_s=0),
    Case("listings", 1, interval_s=0),
    Case("dry runs", 200, tenant="limited", interval_s=0),
)


def _token(tenant: str) -> str:
    return f"the-token-of-{tenant}"


def _admissions_ms(bench: Bench, interval_s: float) -> list[float]:
    """Time counts from when a request is due, so a stall counts against each that it delays."""
    rng, began, times = random.Random(1), time.perf_counter(), []
    for n in range(SAMPLES if interval_s else SAMPLES_WITHOUT_PAUSE):
        due = began + (n + rng.random() / 2) * interval_s if interval_s else time.perf_counter()
        late_s = time.perf_counter() - due
        if late_s < 0:
            time.sleep(-late_s)
        seconds, decision = bench.call("POST", "/v1/requests", request(STANDING + 1))
        times.append(1000 * (max(0, late_s) + seconds))
        release(bench, [decision])
    return times


@contextmanager
def _greedy(bench: Bench, case: Case) -> Iterator[dict[int, int]]:
    """Afterwards, the dictionary has the number of calls that got each status."""
    terms = bench.port, _token(case.tenant), case.load, case.connections, case.ahead
    argv, statuses = [sys.executable, "-m", "benchmarks.greedy", *map(str, terms)], {}
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdout
        child.stdout.readline()
        yield statuses
        counts = json.loads(child.communicate()[0])
    statuses.update({int(status): count for status, count in counts.items()})
    if not statuses.keys() <= LOADS[case.load][1] | {429}:
        raise SluiceError(f"{case} got the statuses {statuses}")


def _settle(bench: Bench) -> None:
    """Wait until the controller is through with the calls that the greedy tenant has left."""
    deadline, quiet = time.monotonic() + _MOST_SETTLING_S, 0
    while quiet < 6:  # longer than the requests of a batch last
        before = bench.cpu_s()
        time.sleep(0.5)
        quiet = quiet + 1 if bench.cpu_s() - before < 0.05 else 0
        if time.monotonic() > deadline:
            raise SluiceError(f"the controller is still busy after {_MOST_SETTLING_S} s")


def _compare(bench: Bench, case: Case) -> Result:
    idle = _admissions_ms(bench, case.interval_s)
    with _greedy(bench, case) as statuses:
        began, used_s = time.monotonic(), bench.cpu_s()
        time.sleep(_WARM_UP_S)
        busy = _admissions_ms(bench, case.interval_s)
        seconds, used_s = time.monotonic() - began, bench.cpu_s() - used_s
    _settle(bench)
    return Result(
        f"Admission{'' if case.interval_s else ' without a pause'} beside {case}, times idle",
        median(busy) / median(idle),
        at_most=3,
        detail=f"{median(busy):.1f} ms against {median(idle):.1f} ms, median of {len(busy)}; "
        f"90th percentile {quantiles(busy, n=10)[-1]:.0f} ms; "
        f"the other had {sum(statuses.values()) / seconds:,.1f} replies a second, "
        f"and the controller used {used_s / seconds:.2f} of a core",
    )


@contextmanager
def _with_tenants() -> Iterator[Bench]:
    """A controller in which the greedy tenant has its requests, to be called as the modest one."""
    with TemporaryDirectory() as folder:
        for name in _TENANTS:
            Path(folder, name).write_text(_token(name))
        tenants = [{"name": n, "token_file": n, **limits} for n, limits in _TENANTS.items()]
        (file := Path(folder, "tenants.json")).write_text(json.dumps({"tenants": tenants}))
        with controllers(LINE, flags=[f"--tenants={file}"]) as bench:
            bench.headers["Authorization"] = f"Bearer {_token('greedy')}"
            bench.call("POST", "/v1/batches", {"requests": [*map(request, range(1, STANDING + 1))]})
            bench.headers["Authorization"] = f"Bearer {_token('modest')}"
            _settle(bench)
            yield bench


def run() -> Iterable[Result]:
    """Time the modest tenant before and during each kind of load."""
    return in_lab("benchmarks.tenants", LINE)


def main() -> None:
    """The part that runs beside the switches."""
    with _with_tenants() as bench:
        for case in CASES:
            print(json.dumps(_compare(bench, case)))


if __name__ == "__main__":
    main()
