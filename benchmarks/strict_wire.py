"""The delays of strict requests that burst together on real switches, against their bounds.

A line of 10 Mbit/s wires, which count their framing and have no delay, is filled. Six requests over
three or four hops send their whole bursts together for 20 s, beside floods in the other classes. A
few slow bursts in a run decide the percentile. In the last case, one request shares one wire with
two express ones that send 80 frames at once.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import Result
from tests.live.harness import Testbed
from tests.live.volleys import (
    LARGEST,
    LINE,
    SMALLEST,
    Packet,
    Volley,
    beside_express,
    fill_with_strict,
    fire,
    floods,
    whole_bursts,
)

_SECONDS = 20
#: A meter earns its burst back in 80 ms. This is no multiple of the time between two floods.
_EVERY_S = 0.123


def _p99_ms(packets: list[Packet]) -> float:
    return sorted(packet.delay_ms for packet in packets)[len(packets) * 99 // 100]


def _idle_p99_ms(bed: Testbed, sink: str, port: int) -> float:
    """Of lone small frames from h1, which wait in no queue."""
    return _p99_ms(fire(bed, sink, [Volley("h1", port, [SMALLEST], 0.02)], _SECONDS / 2)[1][port])


def _policed_bytes(bed: Testbed) -> int:
    """A switch that has waited for a CPU meters two bursts at once, and drops some of them."""
    strict = (view["id"] for view in bed.client.requests() if "worst_delay_ms" in view)
    return sum(bed.client.events(name).get("dropped_bytes", 0) for name in strict)


def _measure(
    bed: Testbed, what: str, sink: str, volleys: list[Volley], bounds_ms: dict[int, float]
) -> Iterator[Result]:
    idle_ms = _idle_p99_ms(bed, sink, min(bounds_ms))
    policed = _policed_bytes(bed)
    sent, arrived = fire(bed, sink, volleys, _SECONDS)
    total = sum(sent[port] for port in bounds_ms)
    lost = total - sum(len(arrived[port]) for port in bounds_ms)
    detail = f"of {total:,}; their meters dropped {_policed_bytes(bed) - policed:,} bytes"
    yield Result(f"{what}: packets lost", lost, at_most=0, detail=detail)
    p99_ms = {port: _p99_ms(arrived[port]) for port in bounds_ms}
    closest = max(bounds_ms, key=lambda port: p99_ms[port] / (bounds_ms[port] + idle_ms))
    late = sum(p.delay_ms > bounds_ms[port] for port in bounds_ms for p in arrived[port])
    yield Result(
        f"{what}: the highest p99, as a share of its bound plus the idle p99",
        p99_ms[closest] / (bounds_ms[closest] + idle_ms),
        at_most=1,
        detail=f"{p99_ms[closest]:.2f} ms against {bounds_ms[closest]:.2f} + {idle_ms:.2f} ms; "
        f"{late} packets over the bound itself; load average {os.getloadavg()[0]:.2f}",
    )


def run() -> Iterable[Result]:
    """On links of 10 Mbit/s that count their framing, and have no delay that could be slack."""
    with (
        TemporaryDirectory() as folder,
        Testbed(LINE, Path(folder), "--best-effort", overhead=24) as bed,
    ):
        admitted, _ = fill_with_strict(bed)
        bounds_ms = {port: decision["worst_delay_ms"] for port, (_, decision) in admitted.items()}
        for size in SMALLEST, LARGEST:
            what = f"{len(admitted)} requests over 3 and 4 hops, {size}-byte frames, beside floods"
            volleys = [*whole_bursts(admitted, size, _EVERY_S), *floods()]
            yield from _measure(bed, what, "h6", volleys, bounds_ms)
        bed.release_all()
        decision, volleys = beside_express(bed)
        what = "A bound of 5 ms, beside two express requests that burst"
        yield from _measure(bed, what, "h5", volleys, {5001: decision["worst_delay_ms"]})
