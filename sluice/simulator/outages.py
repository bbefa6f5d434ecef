"""When each part of a simulated network is down: by a list of events, and at random."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from netmodel.conditions import Conditions, Event, Failing
from netmodel.errors import InputError, SluiceError, unknown
from netmodel.network import Network
from netmodel.placement import link_between

_MOST_OUTAGES = 1_000_000
_KINDS = "links", "switches", "servers"


class Outage(NamedTuple):
    """One part is down for a time."""

    start: float
    end: float
    part: Failing


def listed_outages(network: Network, events: Iterable[Event]) -> list[Outage]:
    """The outages that some events tell of. An error names the first event at fault."""
    outages, since = list[Outage](), dict[Failing, float]()
    known = {part: None for kind in _KINDS for part in _parts(network, kind)}
    # At one moment a repair comes first, so that a part may fail again at once.
    for index, event in sorted(enumerate(events), key=lambda e: (e[1].slot, e[1].state != "up")):
        part = event.part
        try:
            _check_part(network, event, known)
            if event.state == "up" and part not in since:
                raise InputError.at("state", "it comes up, but no earlier event has left it down")
        except InputError as error:
            if event.file:
                raise SluiceError(f"{event.file}: line {event.line}: {error}") from None
            raise error.within("events", index) from None
        if event.slots:
            outages.append(Outage(event.slot, round(event.slot + event.slots, 9), part))
        elif event.state == "down":
            since.setdefault(part, event.slot)
        else:
            outages.append(Outage(since.pop(part), event.slot, part))
    return outages + [Outage(start, math.inf, part) for part, start in since.items()]


def _check_part(network: Network, event: Event, known: dict[Failing, None]) -> None:
    switches = [name for kind, name, *_ in known if kind == "switch"]
    for end in event.link or ():
        if ("switch", end) not in known:
            raise InputError.at("link", unknown("switch", end, switches))
    if event.link and event.part not in known:
        raise InputError.at("link", f"no link joins {event.link[0]} and {event.link[1]}")
    if event.switch and event.part not in known:
        raise InputError.at("switch", unknown("switch", event.switch, switches))
    if event.server and ("server", event.server) not in known:
        servers = [server.name for server in network.servers]
        raise InputError.at("server", unknown("server", event.server, servers))
    if event.function and event.function not in network.catalogue:
        functions = list(network.catalogue)
        raise InputError.at("function", unknown("function", event.function, functions))


def _parts(network: Network, kind: str) -> list[Failing]:
    if kind == "links":
        return [("link", *link_between(link.a, link.b)) for link in network.links]
    if kind == "switches":
        return [("switch", switch.name) for switch in network.switches]
    return [("server", server.name) for server in network.servers]


def random_outages(
    network: Network, conditions: Conditions, functions: Iterable[str], until: float
) -> list[Outage]:
    """Each part is up and down by turns, for exponential times, from its own stream of numbers.

    So every policy and every workload meets the same failures.
    """
    mttr = conditions.mttr
    if mttr is None:
        return []
    mtbfs = _mtbfs(network, conditions, mttr, functions)
    if not mtbfs:
        raise InputError.at(
            "mttr", "nothing would fail: give --mtbf, or servers a failure_probability"
        )
    expected = sum(until / (mtbf + mttr) for mtbf in mtbfs.values())
    if expected > _MOST_OUTAGES:
        raise InputError.at(
            "mtbf" if conditions.mtbf else "mttr",
            f"{until:,g} slots would have about {expected:,.0f} failures, and the limit is"
            f" {_MOST_OUTAGES:,}",
        )
    outages = []
    for part, mtbf in mtbfs.items():
        draw = random.Random(f"{conditions.failure_seed or 0} {part}")
        # It begins as it would be found at any later moment.
        is_down = draw.random() < mttr / (mtbf + mttr)
        start = 0.0 if is_down else draw.expovariate(1 / mtbf)
        while start < until:
            end = start + draw.expovariate(1 / mttr)
            outages.append(Outage(round(start, 6), round(end, 6), part))
            start = end + draw.expovariate(1 / mtbf)
    return outages


def _mtbfs(
    network: Network, conditions: Conditions, mttr: float, functions: Iterable[str]
) -> dict[Failing, float]:
    if conditions.mtbf:
        kinds = conditions.failing or ("links", "servers")
        return {part: conditions.mtbf for kind in kinds for part in _parts(network, kind)}
    shares: dict[Failing, float] = {}
    used = [network.catalogue[name] for name in sorted(functions) if name in network.catalogue]
    for server in network.servers:
        shares["server", server.name] = server.failure_probability
        for function in used:
            shares["function", server.name, function.name] = function.failure_probability
    return {part: mttr * (1 - share) / share for part, share in shares.items() if share}


def changes(outages: Iterable[Outage]) -> Iterator[tuple[float, frozenset[Failing]]]:
    """Each moment at which some part goes down or comes up, with all that is down from then on."""
    steps: dict[float, Counter[Failing]] = defaultdict(Counter)
    for start, end, part in outages:
        steps[start][part] += 1
        steps[end][part] -= 1
    down = Counter[Failing]()
    for moment in sorted(steps.keys() - {math.inf}):
        down.update(steps[moment])
        down = +down  # drops the parts whose count is back at 0
        yield moment, frozenset(down)
