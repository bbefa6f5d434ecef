"""A link repair and an admission beside slow work, against the same on an idle controller.

A repair is the gap in a stream of a datagram each millisecond whose link is cut, as the median of
9. An admission is the median of 100. Idle times are taken before and after. The silent switch is on
no other request's route, and the batch shares its ingress with the repaired request.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.report import Result
from netmodel.request import Request
from tests.live import slow_work
from tests.live.cuts import INTERVAL_MS, stream_across_cut
from tests.live.harness import Testbed
from tests.waiting import wait_for

REPAIRS, ADMISSIONS, BATCH = 9, 100, 10_000

_LINK = ["s5", "s6"]
_PLAIN = {"id": "plain", "source": "h1", "destinations": ["h2"], "mbps": 1}
_STREAM = {"id": "stream", "source": "h5", "destinations": ["h6"], "mbps": 3}
#: s7 hangs off s1, so no other switch's traffic needs it.
_NETWORK = slow_work.NETWORK | {
    "switches": [{"name": f"s{n}", "tcam": 2 * BATCH} for n in range(1, 8)],
    "links": [*slow_work.NETWORK["links"], {"a": "s1", "b": "s7"}],
}
_ROOMY = _NETWORK | {"links": [link | {"mbps": 1000} for link in _NETWORK["links"]]}

Slow = Callable[[Testbed], AbstractContextManager[Callable[[], bool]]]


@contextmanager
def _silent_switch(bed: Testbed) -> Iterator[Callable[[], bool]]:
    """An admission waits on a switch that has just fallen silent."""
    with ThreadPoolExecutor(1) as pool, bed.relay.muted(bed.network.dpids["s7"]):
        call = pool.submit(bed.client.submit, {"source": "h7", "destinations": ["h1"], "mbps": 1})
        wait_for(lambda: bed.client.topology()["switches"][-1]["entries"], 10, "the booking")
        yield lambda: not call.done()
        call.result()
    bed.wait_discovered()


@contextmanager
def _batch(bed: Testbed) -> Iterator[Callable[[], bool]]:
    """A large batch is being admitted at the ingress switch of the request that is repaired."""
    ends = {"source": "h5", "destinations": ["h1"], "mbps": 0.01}
    batch = [ends | {"match": {"protocol": "udp", "dst_port": 1 + n}} for n in range(BATCH)]
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(bed.client.submit_batch, batch)
        wait_for(lambda: bed.client.health()["requests"] > 1, 30, "the batch to begin")
        yield lambda: bed.client.health()["requests"] < BATCH
    assert all(decision["state"] == "active" for decision in call.result()["decisions"])


@contextmanager
def _idle(bed: Testbed) -> Iterator[Callable[[], bool]]:
    yield lambda: True


def _repair_ms(bed: Testbed) -> float:
    """The gap in a stream whose link is cut."""
    assert bed.client.submit(_STREAM)["links"] == [_LINK]
    sent, received = stream_across_cut(bed, "h5", "h6", _LINK)
    bed.client.release("stream")
    wait_for(lambda: all(k["up"] for k in bed.client.topology()["links"] if k["b"] == "s6"))
    return max(received.longest_gap_ms, (sent - received.distinct) * INTERVAL_MS)


def _admission_ms(bed: Testbed) -> float:
    body = Request.parse(_PLAIN).model_dump_json(exclude_defaults=True).encode()
    with closing(HTTPConnection(bed.controller.url.removeprefix("http://"))) as http:
        http.connect()
        time.sleep(0.01)
        start = time.perf_counter()
        http.request("POST", "/v1/requests", body)
        (response := http.getresponse()).read()
        seconds = time.perf_counter() - start
    assert response.status == 201
    bed.client.release("plain")
    return seconds * 1000


def _samples(bed: Testbed, slow: Slow, measure: Callable[[Testbed], float], count: int) -> Any:
    """Take `count` samples that end while the slow work still runs, restarting it as needed."""
    samples: list[float] = []
    for _ in range(3 * REPAIRS):
        with slow(bed) as under_way:
            while len(samples) < count and (sample := measure(bed)) and under_way():
                samples.append(sample)
        bed.reset()
        if len(samples) == count:
            return samples
    raise AssertionError("the slow work keeps ending too soon")


def _compare(bed: Testbed, name: str, slow: Slow, bounds: tuple[Any, Any]) -> Iterator[Result]:
    kinds = ("Link repair", _repair_ms, REPAIRS), ("Admission", _admission_ms, ADMISSIONS)
    for (what, measure, count), bound in zip(kinds, bounds, strict=True):
        idle = _samples(bed, _idle, measure, count)
        busy = _samples(bed, slow, measure, count)
        idle += _samples(bed, _idle, measure, count)
        a, b = median(busy), median(idle)
        detail = f"{a:.1f} ms against {b:.1f} ms, median of {count}; the worst {max(busy):.0f} ms"
        yield Result(f"{what} beside {name}, times idle", a / b, at_most=bound, detail=detail)


def run() -> Iterable[Result]:
    """Each comparison has its idle times before and after, in the same lab."""
    for name, slow, network, flags, bounds in (
        ("a 20 s agent", slow_work.slow_start, _NETWORK, (), (3, 3)),
        ("150 starting chains", slow_work.many_starts, _NETWORK, (), (3, 3)),
        ("a silent switch", _silent_switch, _NETWORK, (), (3, 3)),
        ("two long solves", slow_work.long_solves, _NETWORK, slow_work.SOLVER_FLAGS, (3, 3)),
        (f"a batch of {BATCH:,}", _batch, _ROOMY, (), (10, None)),
    ):
        with (
            TemporaryDirectory() as folder,
            Testbed(
                network, Path(folder), "--policy=shortest", *flags, relayed=slow is _silent_switch
            ) as bed,
        ):
            yield from _compare(bed, name, slow, bounds)
            if slow is _batch:
                lines = bed.controller.log.splitlines()
                false = [s for s in lines if "disconnected" in s or " is down" in s]
                count = sum(" - ".join(_LINK) not in s.replace("s6 - s5", "s5 - s6") for s in false)
                yield Result(f"False failures beside {name}", count, at_most=0)
