"""How long protected traffic stops when a link of its path is cut.

Each of four links is cut three times, under a stream of a datagram each millisecond. A gap is the
longest silence, or the time that the lost datagrams span if that is more.
"""

from collections.abc import Iterable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import Result
from netmodel.errors import SluiceError
from tests.live.cuts import INTERVAL_MS, TRAP, stream_across_cut
from tests.live.harness import Testbed

_ROUNDS = 3
_REQUEST = {"source": "h1", "destinations": ["h4"], "mbps": 5, "protect": True}


def _gap(bed: Testbed, link: list[str] | None) -> tuple[float, int]:
    """The outage in ms, by the longest gap or the losses if greater, and the datagrams lost."""
    sent, received = stream_across_cut(bed, "h1", "h4", link)
    bed.wait_discovered()
    lost = sent - received.distinct
    return max(received.longest_gap_ms, lost * INTERVAL_MS), lost


def run() -> Iterable[Result]:
    """Cut each link of the path in turn, with an undisturbed stream after each cut."""
    with TemporaryDirectory() as folder, Testbed(TRAP, Path(folder)) as bed:
        decision = bed.client.submit(_REQUEST)
        if decision["state"] != "active":
            raise SluiceError(f"the request was not admitted: {decision.get('reason')}")
        rounds = [(_gap(bed, link), _gap(bed, None)) for link in decision["links"] * _ROUNDS]
    for what, most, samples in zip(
        ("a link of the path cut", "nothing cut"),
        (50, None),
        zip(*rounds, strict=True),
        strict=True,
    ):
        gaps, lost = zip(*samples, strict=True)
        detail = (
            f"the worst of {len(gaps)}; median {median(gaps):.0f} ms; datagrams lost, at one each "
            f"{INTERVAL_MS} ms: median {median(lost):g}, most {max(lost)}"
        )
        yield Result(f"Gap in ms, {what}", max(gaps), at_most=most, detail=detail)
