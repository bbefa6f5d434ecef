"""Seeded random requests between the switches of a network, sized to a load or to matrices."""

import math
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from typing import Any

from netmodel.demand import Demand
from netmodel.drawing import arrivals_in, draw_requests
from netmodel.errors import InputError
from netmodel.files.matrices import read_matrices
from netmodel.files.text import notice, reading
from netmodel.matrices import Series
from netmodel.network import Network
from netmodel.units import to_mbps
from netmodel.workload_fields import MOST_REQUESTS, Workload

__all__ = ["Workload", "generate", "sized"]

#: Defaults for a workload with a `load`: the length of the run in mean stays, and the largest rate
#: as a share of the median link (the thesis's 50 of 1,000 Mbit/s).
_STAYS, _LARGEST = 6, 0.05
#: How many requests are sampled to measure a load. Fewer for multicast, which takes longer.
_SAMPLE, _SAMPLE_OF_TREES = 20_000, 2000
#: How many requests a series of matrices may come to, unless a count is given.
_MOST_UNASKED = 10_000_000


def generate(network: Network, workload: Workload, series: Series | None = None) -> list[Demand]:
    """The workload's requests, in order of arrival, with payments from 1 to 100.

    `series` stands in for the files of `workload.matrices`.
    """
    if workload.matrices and not series:
        series = read_matrices(workload.matrices, network)
    return draw_requests(network, sized(network, workload, series), series)


def sized(network: Network, workload: Workload, series: Series | None = None) -> Workload:
    """Derive rates, stays, arrival rate and count from `load` or `matrices`.

    Fields that were given are kept, except for a count beyond the end of the matrices.
    """
    if workload.matrices:
        return _following(network, workload, series or read_matrices(workload.matrices, network))
    if not workload.load or workload.per_slot:
        return workload
    workload = _with_defaults(network, workload)
    at_a_time, stay = _in_force(network, workload, None)
    implied: dict[str, Any] = {"per_slot": at_a_time / stay}
    if "count" not in workload.model_fields_set:
        slots = max(_STAYS * stay, workload.day or 0)
        implied["count"] = min(max(workload.count, round(slots * at_a_time / stay)), MOST_REQUESTS)
    return workload.model_copy(update=implied)


def _following(network: Network, workload: Workload, series: Series) -> Workload:
    """The workload, with the mean rate of arrivals and the count that a series comes to."""
    workload = _with_defaults(network, workload)
    if not workload.per_slot:
        at_a_time, stay = _in_force(network, workload, series)
        workload = workload.model_copy(update={"per_slot": at_a_time / stay})
    count, in_series = workload.count, arrivals_in(series, workload)
    if not in_series:
        raise InputError.at(
            "matrices", "their traffic comes to no request; scale it up, or lower the rates"
        )
    if "count" not in workload.model_fields_set:
        if in_series > _MOST_UNASKED:
            raise InputError.at(
                "matrices",
                f"their {fmean(series.totals_mbps):,.0f} Mbit/s come to {in_series:,} requests, and"
                f" the limit is {_MOST_UNASKED:,}; scale them down, give a load or a count, or"
                " name fewer",
            )
        count = in_series
    offer = (
        f"{len(series.matrices):,} × {workload.matrix_slots:,} slots are offered as requests"
        f" of {workload.min_mbps:g} to {workload.max_mbps:g} Mbit/s"
    )
    if count < in_series:
        offer += ", but the count stops them before the end"
    with reading(Path(workload.matrices or "")):
        notice(offer)
    return workload.model_copy(update={"count": min(count, in_series)})


def _with_defaults(network: Network, workload: Workload) -> Workload:
    """The workload, with stays that end and with rates that suit the links."""
    implied: dict[str, Any] = {"max_slots": workload.longest_stay}
    if network.links and not workload.model_fields_set & {"min_mbps", "max_mbps"}:
        scale = min(1, _LARGEST * median(link.mbps for link in network.links) / workload.max_mbps)
        for field in ("min_mbps", "max_mbps"):
            implied[field] = max(0.001, round(getattr(workload, field) * scale, 3))
    return workload.model_copy(update=implied)


def _in_force(network: Network, workload: Workload, series: Series | None) -> tuple[float, float]:
    """How many requests are in force at a time, and their mean stay.

    The number follows from the load, or without one from the traffic of the series.
    """
    trial = {
        "count": _SAMPLE_OF_TREES if workload.multicast and workload.load else _SAMPLE,
        "shift": False,
        "day": None,
    }
    sample = draw_requests(
        network, workload.model_copy(update=trial), series.mean if series else None
    )
    stay = workload.mean_slots or fmean(demand.slots or 0 for demand in sample)
    mean_kbps = fmean(demand.kbps for demand in sample)
    if series and not workload.load:
        return fmean(series.totals_mbps) * workload.matrix_scale / to_mbps(mean_kbps), stay
    from netmodel.load import requests_that_fill  # brings in SciPy

    # Every request is given the mean rate, so that a heavy tail adds no noise to any one link.
    kbps = round(mean_kbps)
    full = requests_that_fill(network, (replace(demand, kbps=kbps) for demand in sample))
    at_a_time = (workload.load or 0) * full
    if math.isinf(at_a_time):
        raise InputError.at("load", "these requests take nothing that the network could run out of")
    return at_a_time, stay
