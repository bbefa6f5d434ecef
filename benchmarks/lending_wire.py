"""Borrowers and transfers with real TCP, on links that count Ethernet's framing.

Three switches are in a line, on wires of 20 and 10 Mbit/s. A share of a link is TCP's payload in
its fifth second. Fair shares are over two bottlenecks, and the three transfers fill their link.
"""

import os
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from benchmarks.report import Result
from tests.live import lending
from tests.live.harness import Testbed

_ROUNDS = 3


def _rounds(bed: Testbed, trial: Callable[..., Any], *terms: object) -> list[Any]:
    outcomes = []
    for _ in range(_ROUNDS):
        outcomes.append(trial(bed, *terms))
        if not bed.controller.process:
            bed.start_controller()
        bed.release_all()
    return outcomes


def _worst(
    what: str, values: Iterable[float], at_least: float | None = None, at_most: float | None = None
) -> Result:
    low, *_, high = sorted(values)
    detail = f"{low:.4f} to {high:.4f} in {_ROUNDS} rounds"
    return Result(what, high if at_least is None else low, at_least, at_most, detail)


def _borrowing(bed: Testbed) -> Iterable[Result]:
    shares = _rounds(bed, lending.alone)
    yield _worst("Share of an idle link for TCP in its fifth second", shares, at_least=0.85)
    for protocol in "tcp", "udp":
        errors = (abs(n - 1) for ns in _rounds(bed, lending.three, protocol, 12) for n in ns)
        yield _worst(f"Distance from a fair share, {protocol.upper()}", errors, at_most=0.15)
    lost, floors = zip(*_rounds(bed, lending.waking, 4, 6), strict=True)
    yield _worst("Share that a waking lender loses", lost, at_most=0.001)
    yield _worst("Share of its floor that a borrower has 2 s later", floors, at_least=0.85)
    lost, _ = zip(*_rounds(bed, lending.waking, 4, 6, True), strict=True)
    yield _worst("Share that it loses if the controller is dead", lost, at_most=0.001)


def _transfers(bed: Testbed) -> Iterable[Result]:
    times = _rounds(bed, lending.one_transfer, 8)
    yield _worst("Time for a transfer alone, times what the link allows", times, at_most=1.25)
    spare, lost = zip(*_rounds(bed, lending.full_link, 36), strict=True)
    where = "on a full link, across a restart"
    yield _worst(f"Seconds before the deadline {where}", chain(*spare), at_least=0)
    yield _worst(f"Share that a steady request loses {where}", lost, at_most=0.001)


def run() -> Iterable[Result]:
    """Each figure is the worst of its rounds."""
    with TemporaryDirectory() as folder, Testbed(lending.line(), Path(folder), overhead=24) as bed:
        for congestion in os.environ.get("SLUICE_TCP", "cubic,bbr").split(","):
            with patch.dict(os.environ, SLUICE_TCP=congestion):
                for name, *rest in chain(_borrowing(bed), _transfers(bed)):
                    yield Result(f"{congestion}: {name}", *rest)
