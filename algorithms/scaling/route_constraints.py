"""What the optimum's program says about routes: their delay, and the least that they take."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

from algorithms.ledger import Ledger
from algorithms.milp import Program
from algorithms.routing.legs import unrouted_legs
from algorithms.scaling.candidate_servers import END, CandidateServers, budget_us
from netmodel.demand import Demand
from netmodel.placement import Instance, Placement, Resource, Route

Sum = list[tuple[int, float]]
#: By switch, the variables of which one is 1 if a function of a chain runs there.
Stage = dict[str, list[int]]
#: A hop's variable, which is 1 if one of the variables at each of its ends is.
Turn = tuple[int, list[int], list[int]]

#: The MHz of the open servers together. ("out", switch) and ("in", switch) pool links likewise.
ALL_SERVERS: Resource = ("servers",)


def keep_in_time(
    program: Program,
    reach: CandidateServers,
    demand: Demand,
    stages: Sequence[Stage],
    admit: int,
    per_link: float,
) -> list[Turn]:
    """Send `admit` along hops that join the stages, and bound the sum of their delays.

    Each hop gains `per_link` for each of the fewest links that it can cross.
    """
    hops, budget = reach.hops(demand, stages), budget_us(demand)
    sizes = [1, *map(len, stages), 1]
    whole = [len(hop) for hop in hops] == [a * b for a, b in pairwise(sizes)]
    if whole and not per_link and sum(max(hop.values(), default=0) for hop in hops) <= budget:
        return []
    turns: list[Turn] = []
    delay: Sum = []
    ends = {END: [admit]}
    for hop, (here, there) in zip(hops, pairwise([ends, *stages, ends]), strict=True):
        gains = {pair: per_link and per_link * reach.links(demand, *pair) for pair in hop}
        taken = {pair: program.variable(gain, integer=False) for pair, gain in gains.items()}
        turns += [(v, here[a], there[b]) for (a, b), v in taken.items()]
        delay += [(v, hop[pair]) for pair, v in taken.items()]
        for side, stage in enumerate((here, there)):
            for switch, variables in stage.items():
                flow = [(v, -1) for pair, v in taken.items() if pair[side] == switch]
                program.row([*flow, *((v, 1) for v in variables)], 0, 0)
    if math.isfinite(budget):
        program.row([*delay, (admit, -budget)], upper=0)
    return turns


def unavoidable(
    demand: Demand, stages: Sequence[Stage], admit: int
) -> Iterator[tuple[Resource, Sum]]:
    """What any route takes: host links, ingress entries, and the links at either end."""
    anywhere = [Instance(n, f.name, "", "", 0) for n, f in enumerate(demand.chain)]
    legs = unrouted_legs(demand, anywhere)
    for resource, amount in Placement((Route(tuple(legs), 0),)).footprint.items():
        yield resource, [(admit, amount)]
    for stage in stages:
        for switch, variables in stage.items():
            yield ("table", switch), [(v, 1) for v in variables]
    source, rates = demand.source.switch, demand.rates
    away: list[tuple[Resource, Stage, int]] = [(("out", source), stages[0], rates[0])]
    for switch in dict.fromkeys(receiver.switch for receiver in demand.receivers):
        away += [(("in", switch), stages[-1], rates[-1]), (("table", switch), stages[-1], 1)]
    for resource, stage, amount in away:
        local = stage.get(resource[1], [])
        yield resource, [(admit, amount), *((v, -amount) for v in local)]


def limit(
    program: Program, ledger: Ledger, charges: Mapping[Resource, Sum], moving: Iterable[Placement]
) -> None:
    """Add a row for whatever could run out. A placement that is `moving` may free its route."""
    residual = ledger.residual.copy()
    for held in moving:
        for slot, amount in ledger.charge(held.footprint).items():
            residual[slot] += amount * (ledger.resources[slot][0] in ("link", "table"))
    room = {resource: max(0, residual.item(slot)) for resource, slot in ledger.slots.items()}
    room[ALL_SERVERS] = sum(room["server", server.name] for server in ledger.open_servers())
    for tail, head in ledger.graph.arcs:
        for cut in ("out", tail), ("in", head):
            room[cut] = room.get(cut, 0) + room["link", tail, head]
    for resource, terms in charges.items():
        if resource not in room:
            continue
        # Its variables are counts, not 0 or 1, so their coefficients say too little.
        pooled = resource == ALL_SERVERS
        if pooled or sum(max(0, amount) for _, amount in terms) > room[resource]:
            unit = math.gcd(*(int(amount) for _, amount in terms)) or 1
            program.row([(v, n / unit) for v, n in terms], upper=room[resource] // unit)
