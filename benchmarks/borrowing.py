"""Senders that go on and off, with floors that borrow, on SNDlib's matrices.

The controller's own planners run in virtual time. Senders have no headers, and follow a new rate at
once. The max-min optimum shares links out anew at every instant.

SLUICE_MATRICES names other networks, with commas, and SLUICE_SEED draws other workloads.
"""

import os
from collections.abc import Iterable, Sequence
from itertools import takewhile
from statistics import fmean
from typing import Any

import numpy as np

from algorithms.compiled import Floats
from algorithms.settings import Settings
from benchmarks.report import Result, first_seed
from benchmarks.transfers import MATRICES
from netmodel.network import Network
from netmodel.placement import Placement
from netmodel.workloads import Workload, generate
from ryu_apps.paper.senders import on_periods
from sluice.networks import load_network
from sluice.simulator import Simulation, simulate

#: The mean seconds for which a sender is on. It is off for twice as long.
_ON_S = (30, 5)
#: A peak is so many times its floor, and so many requests are offered for each link.
_PEAK, _PER_LINK = 5, 12
_SECONDS, _SAMPLE_S = 300, 0.25
_SETTINGS = Settings(policy="shortest")


def _requests(network: Network, on_s: float) -> list[dict[str, Any]]:
    """All are there from the start to the end."""
    count = _PER_LINK * len(network.links)
    workload = Workload(load=1, count=count, min_mbps=10, max_mbps=100, seed=first_seed())
    times = {"slots": _SECONDS, "on_slots": on_s, "off_slots": 2 * on_s}
    return [
        {"id": f"{first_seed()}-{d.id}", "source": d.source.name, "mbps": d.kbps / 1000}
        | {"destinations": [d.targets[0].name], **times}
        for d in generate(network, workload)
    ]


def _max_min_mbps(uses: Floats, capacity: Floats, floors: Floats, peaks: Floats) -> float:
    """By progressive filling, written apart from Sluice's. `uses` has a column for each sender."""
    rates, rising = floors.copy(), np.ones(len(floors), dtype=bool)
    while rising.any():
        room, sharers = capacity - uses @ rates, uses @ rising
        rise = min((room[sharers > 0] / sharers[sharers > 0]).min(), (peaks - rates)[rising].min())
        rates[rising] += rise
        full = capacity - uses @ rates < 1e-6
        rising &= (rates < peaks - 1e-6) & ~uses[full].any(axis=0)
    return float(rates.sum())


def _optimum_megabytes(run: Simulation) -> float:
    """On the same routes, if all of each link were shared out anew at every instant."""
    pairs = zip(run.demands, run.outcomes, strict=True)
    admitted = [(demand, outcome) for demand, outcome in pairs if isinstance(outcome, Placement)]
    uses = np.zeros((len(run.ledger.capacity), len(admitted)))
    instants = np.arange(_SAMPLE_S / 2, _SECONDS, _SAMPLE_S)
    is_on = np.zeros((len(instants), len(admitted)), dtype=bool)
    for column, (demand, placement) in enumerate(admitted):
        uses[[run.ledger.slots["link", *arc] for arc in placement.links], column] = 1
        for start, end in takewhile(lambda period: period[0] < _SECONDS, on_periods(demand)):
            is_on[(start <= instants) & (instants < end), column] = True
    floors, capacity = np.array([d.kbps / 1000 for d, _ in admitted]), run.ledger.capacity / 1000
    rates = (_max_min_mbps(uses[:, on], capacity, floors[on], _PEAK * floors[on]) for on in is_on)
    return sum(rates) * _SAMPLE_S / 8


def _ratios(network: Network, on_s: float) -> Sequence[float]:
    floors = _requests(network, on_s)
    peaks = [request | {"mbps": _PEAK * request["mbps"]} for request in floors]
    borrowers = [request | {"peak_mbps": _PEAK * request["mbps"]} for request in floors]
    borrowing = simulate(network, borrowers, _SETTINGS)
    rigid = (simulate(network, requests, _SETTINGS).sent_megabytes for requests in (floors, peaks))
    return [borrowing.sent_megabytes / other for other in (*rigid, _optimum_megabytes(borrowing))]


def run() -> Iterable[Result]:
    """The controller's own rounds of lending, which learn of a sender only from its meter."""
    names = os.environ.get("SLUICE_MATRICES", MATRICES).split(",")
    others = "rigid requests for the floor", "rigid requests for the peak", "the max-min optimum"
    for on_s in _ON_S:
        rows = [_ratios(load_network(f"sndlib:{name}"), on_s) for name in names]
        for other, ratios in zip(others, zip(*rows, strict=True), strict=True):
            yield Result(
                f"Traffic of senders that are on for {on_s} s, times that of {other}",
                fmean(ratios),
                at_least=0.95 if other == others[-1] else None,
                detail=f"{min(ratios):.3f} to {max(ratios):.3f}",
            )
