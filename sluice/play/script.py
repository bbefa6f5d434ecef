"""A request file, checked against a lab and laid out in seconds before anything starts."""

import heapq
import math
import secrets
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from netmodel.demand import Demand, check_parts, endpoints_of, resolve
from netmodel.errors import InputError, quote, unknown
from netmodel.files.requests import read_requests
from netmodel.files.text import notice, reading
from netmodel.functions import LoadBalancer
from netmodel.labels import MAX_LABELS
from netmodel.network import DEFAULT_MTU, Network
from netmodel.placement import Endpoint
from netmodel.ports import span
from netmodel.request import Arrival, Match, Request
from netmodel.window import TICK_S

#: The label that every request of a play has, with the play's name.
LABEL = "play"
LONGEST_S = 86_400
#: How long the play goes on after the start of the last request that has no end.
_LAST_SLOTS = 10
#: These lie below the ports that Linux hands out by itself.
_PORTS = range(20_000, 32_768)
_LONGEST_ID = 128


class Listener(NamedTuple):
    """A host and a port at which a request's traffic may arrive."""

    host: str
    port: int


@dataclass(frozen=True)
class Cue:
    """One request. Its times are seconds from the start of the play."""

    line: int
    #: Its id in the file.
    id: str
    #: It is between hosts, and its own id and those that it names are the play's.
    request: Request
    arrives_s: float
    starts_s: float
    leaves_s: float
    src_port: int = 0
    dst_port: int = 0
    listeners: tuple[Listener, ...] = ()

    @property
    def name(self) -> str:
        """Its id at the controller."""
        return self.request.id or ""

    def body(self, origin: float, others: Collection[str]) -> dict[str, Any]:
        """What to submit if the play began at Unix time `origin`, and has `others` in force.

        With its duration it expires by itself, even if the play is killed.
        """
        body = self.request.model_dump(mode="json", exclude_defaults=True)
        body["duration_s"] = max(TICK_S, round(self.leaves_s - self.starts_s, 3))
        if self.starts_s > self.arrives_s:
            body["start_at"] = origin + self.starts_s
        body["apart_from"] = [name for name in self.request.apart_from if name in others]
        if self.request.overrides not in others:
            body.pop("overrides", None)
        return body


@dataclass(frozen=True)
class Script:
    """The requests of a file, in order of arrival."""

    name: str
    cues: Sequence[Cue]
    seconds: float
    addresses: Mapping[str, str]
    #: The largest IP packet that every link passes.
    mtu: int

    @property
    def hosts(self) -> list[str]:
        """Those that send or receive."""
        senders = {cue.request.source for cue in self.cues}
        return sorted(senders | {host for cue in self.cues for host, _ in cue.listeners})


def read_script(
    path: Path, network: Network, usable: Collection[str], slot_s: float, slots: float | None
) -> Script:
    """The play of a file, or of its first `slots`. `usable` are the hosts that it may name."""
    rows, name = read_requests(path, Arrival), secrets.token_hex(4)
    with reading(path):
        if not rows:
            raise ValueError("holds no requests")
        cues = list(_cues(rows, network, usable, name))
        end = slots or max(
            cue.leaves_s if math.isfinite(cue.leaves_s) else cue.starts_s + _LAST_SLOTS
            for cue in cues
        )
        if end * slot_s > LONGEST_S:
            raise ValueError(
                f"it would play for {end * slot_s:,.0f} s, and the limit is {LONGEST_S:,}; give"
                " --slots or a shorter --slot-s"
            )
        played = [_in_seconds(cue, end, slot_s) for cue in cues if cue.starts_s < end]
        if not played:
            raise ValueError(f"no request starts before slot {end:g}")
        if left_out := len(cues) - len(played):
            notice(f"requests that start after the end, and are left out: {left_out:,}")
        played.sort(key=lambda cue: cue.arrives_s)
        played = list(_with_ports(_apart_both_ways(played), network))
    mtu = min((link.mtu or DEFAULT_MTU for link in network.links), default=DEFAULT_MTU)
    return Script(name, played, round(end * slot_s, 9), network.addresses, mtu)


def _cues(
    rows: list[tuple[int, Arrival]], network: Network, usable: Collection[str], play: str
) -> Iterator[Cue]:
    """A cue for each row, with its times still in slots."""
    ids = [arrival.id or f"#{index}" for index, (_, arrival) in enumerate(rows, 1)]
    names: dict[str, str] = {}
    for index, ((line, _), own) in enumerate(zip(rows, ids, strict=True)):
        if own in names:
            raise ValueError(f"line {line}: id: {own} is the id of an earlier request")
        name = f"play-{play}-{own}"
        names[own] = name if len(name) <= _LONGEST_ID else f"play-{play}.{index}"
    hosts, links = _Hosts(network, usable), {(link.a, link.b) for link in network.links}
    for (line, arrival), own in zip(rows, ids, strict=True):
        try:
            _check_playable(arrival)
            demand = resolve(own, arrival, hosts.locate, network.catalogue)
            check_parts(arrival, demand, network.dpids, links)
            _check_chain(demand)
            request = _live(arrival, demand, names, play)
            yield Cue(line, own, request, arrival.slot, *_window(arrival))
        except InputError as error:
            raise ValueError(f"line {line}: {error}") from None


class _Hosts:
    """Finds the host for an endpoint. A switch stands for the first usable host on it."""

    def __init__(self, network: Network, usable: Collection[str]) -> None:
        self._ends, self._aliases = endpoints_of(network)
        self._usable = usable
        self._first = {h.switch: h.name for h in reversed(network.hosts) if h.name in usable}

    def locate(self, name: str) -> Endpoint:
        end = self._ends.get(name) or self._aliases.get(name)
        if end is None:
            raise LookupError(unknown("host or switch", name, list(self._ends)))
        if end.name == end.switch:
            if end.switch not in self._first:
                raise LookupError(f"the switch {end.name} has no host that you can use")
            return self._ends[self._first[end.switch]]
        if end.name not in self._usable:
            raise LookupError(
                f"the controller has not found {end.name}, or it is not your tenant's"
            )
        return end


def _check_playable(arrival: Arrival) -> None:
    match = arrival.match
    refusals = (
        (not arrival.source, "source", "is required, since a live request carries traffic"),
        (arrival.megabytes, "megabytes", "play sends steady rates, and no transfers"),
        (arrival.on_slots, "on_slots", "play sends steady rates, with no pauses"),
        (match.protocol in ("tcp", "icmp"), "match.protocol", "play sends only UDP"),
        (match.source_prefix or match.destination_prefix, "match", "play takes no prefixes"),
        (arrival.chain and arrival.reverse_mbps, "reverse_mbps", "play cannot reply by a chain"),
        (len(arrival.labels) == MAX_LABELS, "labels", "play needs room for one of its own"),
    )
    for applies, field, why in refusals:
        if applies:
            raise InputError.at(field, why)
    if arrival.peak_mbps:
        notice("a request with a peak_mbps sends only its mbps, so it borrows nothing")


def _check_chain(demand: Demand) -> None:
    for i, function in enumerate(demand.chain):
        if function.behaviour is None:
            raise InputError.at(("chain", i), f"{function.name} can only be simulated")


def _live(arrival: Arrival, demand: Demand, names: Mapping[str, str], play: str) -> Request:
    """The request between hosts, under the play's ids, and with no times."""

    def renamed(other: str, field: str) -> str:
        if other not in names:
            raise InputError.at(field, f"no request has the id {quote(other)}")
        return names[other]

    kept = arrival.model_fields_set & Request.model_fields.keys() - {"start_at", "duration_s"}
    fields = {field: getattr(arrival, field) for field in kept}
    fields["id"] = names[demand.id]
    fields["source"] = demand.source.name
    fields["destinations"] = [target.name for target in demand.targets]
    fields["labels"] = {**arrival.labels, LABEL: play}
    fields["apart_from"] = [renamed(other, "apart_from") for other in arrival.apart_from]
    if arrival.overrides:
        fields["overrides"] = renamed(arrival.overrides, "overrides")
    return Request.parse(fields)


def _window(arrival: Arrival) -> tuple[float, float]:
    """The slots in which its traffic starts and ends."""
    start = arrival.slot if arrival.start_at is None else arrival.start_at
    end = round(start + (arrival.slots or arrival.duration_s or math.inf), 9)
    if end <= arrival.slot:
        raise InputError.at("start_at", f"its window ends at {end:g}, before it arrives")
    return max(start, arrival.slot), end


def _in_seconds(cue: Cue, end: float, slot_s: float) -> Cue:
    return replace(
        cue,
        arrives_s=round(cue.arrives_s * slot_s, 9),
        starts_s=round(cue.starts_s * slot_s, 9),
        leaves_s=round(min(cue.leaves_s, end) * slot_s, 9),
    )


def _apart_both_ways(cues: list[Cue]) -> Iterator[Cue]:
    """A live request can name only earlier ones, so each also names those that name it."""
    named_by: dict[str, list[str]] = defaultdict(list)
    for cue in cues:
        partners = tuple(dict.fromkeys((*cue.request.apart_from, *named_by[cue.name])))
        for other in cue.request.apart_from:
            named_by[other].append(cue.name)
        if partners == cue.request.apart_from:
            yield cue
        else:
            yield replace(cue, request=cue.request.model_copy(update={"apart_from": partners}))


def _with_ports(given: Iterator[Cue], network: Network) -> Iterator[Cue]:
    """Give each request a port that no other has meanwhile, and that no match names."""
    cues = list(given)
    named = {span(cue.request.match.dst_port) for cue in cues if cue.request.match.dst_port}
    taken = {port for first, last in named for port in range(first, last + 1)}
    free = deque(port for port in _PORTS if port not in taken)
    held: list[tuple[float, int]] = []  # a heap of ports, by when they are free again
    overridden = {cue.request.overrides for cue in cues}
    for cue in cues:
        while held and held[0][0] <= cue.arrives_s:
            free.append(heapq.heappop(held)[1])
        if not free:
            raise ValueError(
                f"line {cue.line}: no UDP port from {_PORTS[0]} to {_PORTS[-1]} is left for it"
            )
        own, request = free.popleft(), cue.request
        heapq.heappush(held, (cue.leaves_s, own))
        if request.match == Match() and cue.name not in overridden:
            request = request.model_copy(update={"match": Match(protocol="udp", dst_port=own)})
        src_port = span(request.match.src_port)[0] or own
        dst_port = span(request.match.dst_port)[0] or own
        listeners = _listeners(request, dst_port, network)
        yield replace(
            cue, request=request, src_port=src_port, dst_port=dst_port, listeners=listeners
        )


def _listeners(request: Request, port: int, network: Network) -> tuple[Listener, ...]:
    """The destinations, or the backends of a balancer that stands for one."""
    for name in request.chain:
        balancer = network.catalogue[name].behaviour
        if isinstance(balancer, LoadBalancer) and balancer.backends:
            ends, aliases = endpoints_of(network)
            hosts = aliases | ends
            backends = (
                Listener(hosts[backend.host or request.destinations[0]].name, backend.port or port)
                for backend in balancer.targets
            )
            return tuple(dict.fromkeys(backends))
    return tuple(Listener(host, port) for host in request.destinations)
