"""The delay of a request with `max_delay_ms` beside busy neighbours, against its delay alone.

A wire of 10 Mbit/s, which counts Ethernet's 24 bytes a frame, is booked as 2 + 4 + 4. The request
of 2 Mbit/s is express, and its delay is the median of three rounds of 5 s.
"""

from collections.abc import Iterable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import Result
from tests.live.harness import Testbed
from tests.live.neighbours import BURSTS, SMALLEST, book, stream, wire

_ROUNDS, _SECONDS = 3, 5
_SMALL = {"mbps": 4, "size": SMALLEST, "together": 8}
_NEIGHBOURS = {
    "nothing": {},
    "two that burst": {"h2": BURSTS, "h3": BURSTS},
    "small frames": {"h2": _SMALL, "h3": {"mbps": 4}},
    "a flood of best effort": {"h4": {"mbps": 30, "size": 1472}},
}


def run() -> Iterable[Result]:
    """Book 2 + 4 + 4 Mbit/s on a 10 Mbit/s link that counts Ethernet's framing overhead."""
    with (
        TemporaryDirectory() as folder,
        Testbed(wire(10), Path(folder), "--best-effort", overhead=24) as bed,
    ):
        book(bed, {"mbps": 2, "max_delay_ms": 5}, {"mbps": 4}, {"mbps": 4})
        rounds = [
            {name: stream(bed, 2, _SECONDS, **others) for name, others in _NEIGHBOURS.items()}
            for _ in range(_ROUNDS)
        ]
    p99 = {name: median(each[name][1].p99_delay_ms for each in rounds) for name in _NEIGHBOURS}
    alone = p99.pop("nothing")
    for name, delay_ms in p99.items():
        lost = max(each[name][0] for each in rounds)
        detail = f"{delay_ms:.2f} ms against {alone:.2f} ms alone; at most {lost:.2%} lost"
        yield Result(f"Added p99 delay in ms, beside {name}", delay_ms - alone, None, 5, detail)
