"""A simulation's requests, checked against its network."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from netmodel.demand import Demand, check_parts, endpoints_of, resolve
from netmodel.errors import FieldProblem, InputError, SluiceError, quote, unknown
from netmodel.files.requests import read_requests
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import Arrival
from netmodel.window import ALWAYS, Window

Requests = Iterable[Demand | Arrival | Mapping[str, Any]]


def to_demands(network: Network, requests: Requests) -> list[Demand]:
    """Check requests against a network. An `InputError` is located by the request's index.

    Endpoints are hosts, their addresses, or switches. In a name, `_` may stand for a space.
    A `start_at` or a `deadline` counts in slots. If any request has one, so does a `duration_s`.
    """
    endpoints, aliases = endpoints_of(network)

    def locate(name: str) -> Endpoint:
        if endpoint := endpoints.get(name) or aliases.get(name):
            return endpoint
        raise LookupError(unknown("host or switch", name, list(endpoints)))

    switches, links = endpoints.keys() - network.addresses, {(k.a, k.b) for k in network.links}
    demands: dict[str, Demand] = {}
    durations: dict[str, float] = {}
    for index, request in enumerate(requests):
        try:
            if not isinstance(request, Demand):
                arrival = request if isinstance(request, Arrival) else Arrival.parse(dict(request))
                request = resolve(arrival.id or f"#{index + 1}", arrival, locate, network.catalogue)
                if request.avoid or request.path:
                    check_parts(arrival, request, switches, links)
                if arrival.start_at is not None or arrival.deadline is not None:
                    request = _in_its_window(request, arrival)
                if arrival.duration_s:
                    durations[request.id] = arrival.duration_s
            if request.id in demands:
                raise InputError.at("id", f"{request.id} is the id of an earlier request")
        except InputError as error:
            raise error.within(index) from None
        demands[request.id] = request
    for index, demand in enumerate(demands.values()):
        for i, other in enumerate(demand.apart_from):
            if other not in demands:
                raise InputError.at(
                    (index, "apart_from", i), f"no request has the id {quote(other)}"
                )
    if all(demand.window == ALWAYS for demand in demands.values()):
        return list(demands.values())
    return [_timed(demand, durations.get(demand.id)) for demand in demands.values()]


def _timed(demand: Demand, duration_s: float | None) -> Demand:
    """A demand of a run with reservations, in which every stay is a window."""
    if duration_s:
        demand = replace(demand, duration_s=duration_s)
    if demand.window != ALWAYS:
        return demand
    return demand.during(Window.of(demand.slot, None, demand.slots or duration_s))


def _in_its_window(demand: Demand, arrival: Arrival) -> Demand:
    window = Window.of(arrival.slot, arrival.start_at, arrival.slots or arrival.duration_s)
    if arrival.deadline is not None:
        window = Window(window.start, round(arrival.deadline, 3))
    if window.end <= arrival.slot:
        name = "start_at" if arrival.deadline is None else "deadline"
        raise InputError.at(name, f"its window ends at {window.end:g}, before it arrives")
    demand, since = demand.during(window), max(arrival.slot, window.start)
    return demand.transferring(demand.transfer._replace(since=since)) if demand.transfer else demand


def load_requests(network: Network, path: Path | str) -> list[Demand]:
    """Read a request file, and check it against a network."""
    rows = read_requests(Path(path), Arrival)
    try:
        return to_demands(network, (request for _, request in rows))
    except InputError as error:
        (index, *where), message = error.problems[0]
        problem = FieldProblem(tuple(where), message)
        raise SluiceError(f"{path}: line {rows[int(index)][0]}: {problem}") from None
