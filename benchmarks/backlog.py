"""The controller's CPU time when much is due at once, against the same work without the trouble.

Each measurement has a new lab, a ring of four switches under `shortest`, and the figure is the
median of 3 rounds. The reservations start 0.3 s after their link is cut. The releases have nothing
to do with the degraded requests.
"""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.cpu_time import cpu_s
from benchmarks.report import Result
from tests.live.harness import Testbed
from tests.waiting import wait_for

RESERVATIONS, DEGRADED, RELEASES, ROUNDS = 2000, 1000, 5, 3
#: The link fails this long before the start, and booking must be over this long after it begins.
_BEFORE_S, _BOOKING_S = 0.3, 6
#: No count is final before the controller has been left alone for this long.
_AFTER_S = 2

_LINKS = ((1, 2), (2, 3), (3, 4), (4, 1))
_RING = {
    "switches": [{"name": f"s{n}", "tcam": 20_000} for n in (1, 2, 3, 4)],
    "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 100} for a, b in _LINKS],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3, 4)],
}


def _cpu_s(bed: Testbed) -> float:
    return cpu_s(bed.controller.process.pid)


def _requests(count: int, **terms: Any) -> list[dict[str, Any]]:
    usual = {"source": "h1", "destinations": ["h2"], **terms}
    return [usual | {"match": {"protocol": "udp", "dst_port": 1 + n}} for n in range(count)]


def _wait_until(bed: Testbed, state: str, count: int) -> None:
    """It looks seldom, since each look costs CPU too."""
    for _ in range(240):
        time.sleep(0.5)
        if bed.metric("requests", state=state) == count:
            return
    raise AssertionError(f"{count} requests did not become {state}")


def _mass_start(bed: Testbed, failure: bool) -> float:
    start_at = time.time() + _BOOKING_S
    bed.client.submit_batch(_requests(RESERVATIONS, mbps=0.01, start_at=start_at))
    time.sleep(start_at - _BEFORE_S - time.time())
    before = _cpu_s(bed)
    if failure:
        bed.lab.set_link("s1", "s2", up=False)
    _wait_until(bed, "active", RESERVATIONS)
    time.sleep(_AFTER_S)
    return _cpu_s(bed) - before


def _waiting(bed: Testbed, priority: bool) -> float:
    """Equals fill both ways round the ring, and one way is cut. The lower priority is elsewhere."""
    bed.client.submit_batch(_requests(2 * DEGRADED, mbps=0.1, priority=int(priority)))
    others = _requests(100, source="h3", destinations=["h4"], mbps=1)
    ids = [decision["id"] for decision in bed.client.submit_batch(others)["decisions"]]
    before = _cpu_s(bed)
    bed.lab.set_link("s1", "s2", up=False)
    _wait_until(bed, "degraded", DEGRADED)
    for request_id in ids[:RELEASES]:  # each frees room on a link that was full
        bed.client.release(request_id)
        time.sleep(_AFTER_S)
    return _cpu_s(bed) - before


def _compare(what: str, measure: Callable[[Testbed, bool], float]) -> Result:
    def once(trouble: bool) -> float:
        with (
            TemporaryDirectory() as folder,
            Testbed(_RING, Path(folder), "--policy=shortest") as bed,
        ):
            wait_for(lambda: bed.client.health()["ready"])
            return measure(bed, trouble)

    rounds = [(once(True), once(False)) for _ in range(ROUNDS)]
    hard, easy = map(median, zip(*rounds, strict=True))
    detail = f"{hard:.2f} s against {easy:.2f} s of CPU, median of {ROUNDS} rounds"
    return Result(what, median(a / b for a, b in rounds), at_most=3, detail=detail)


def run() -> Iterable[Result]:
    """Each measurement has a new controller and a new lab, and the two kinds alternate."""
    yield _compare(f"{RESERVATIONS:,} starts just after a failure, times none", _mass_start)
    yield _compare(f"{DEGRADED:,} degraded requests with a priority, times without", _waiting)
