"""One whole decision under the default policy, against networkit's bare search.

The method is that of `decision`, with 40 requests booked for each switch.
"""

from collections.abc import Callable, Iterable
from statistics import median

from algorithms.engine import Engine
from algorithms.routing.search import BLOCKED, arc_costs
from benchmarks.decision import microseconds
from benchmarks.report import Result
from netmodel.demand import Demand
from netmodel.errors import SluiceError
from netmodel.generators import waxman, with_random_capacities
from netmodel.units import to_mbps
from netmodel.workloads import Workload, generate

#: By the number of switches: how many times networkit's time a decision may take.
TARGETS = {250: 2, 2500: 1}
#: The requests for each switch that are offered before anything is timed.
LOAD, DEMANDS, ROUNDS = 40, 500, 15
_KBPS = 25_000


def _baseline(engine: Engine) -> Callable[[Demand], object]:
    """networkit at its best: its graph and weights are ready, and one search object is reused."""
    try:
        import networkit
    except ImportError:
        raise SluiceError("networkit is not installed: pip install '.[bench]'") from None

    ledger, ours = engine.ledger, engine.ledger.graph
    weights = engine.policy.router(ledger).weights
    slots = ours.link_slots, ours.table_slots
    costs = arc_costs(*slots, ledger.residual, weights, to_mbps(_KBPS), _KBPS)
    graph = networkit.Graph(len(ours.names), weighted=True, directed=True)
    for tail, head, cost in zip(ours.tails.tolist(), ours.heads.tolist(), costs, strict=True):
        if cost < BLOCKED:
            graph.addEdge(tail, head, cost)
    dijkstra = networkit.distance.BidirectionalDijkstra(graph, 0, 1, True)

    def search(demand: Demand) -> object:
        dijkstra.setSource(ours.index[demand.source.switch])
        dijkstra.setTarget(ours.index[demand.targets[0].switch])
        return dijkstra.run().getPath(), graph

    return search


def _measure(switches: int, degree: int) -> Result:
    engine = Engine(with_random_capacities(waxman(switches, degree), 0))
    demands = generate(engine.ledger.network, Workload(count=LOAD * switches + DEMANDS))
    for demand in demands[DEMANDS:]:
        engine.admit(demand)
    actions = engine.preview, _baseline(engine)
    rounds = [[microseconds(a, demands[:DEMANDS]) for a in actions] for _ in range(ROUNDS)]
    ours, theirs = map(median, zip(*rounds, strict=True))
    return Result(
        f"Decision at {switches:,} switches and mean degree {degree}, times networkit's search",
        median(a / b for a, b in rounds),
        at_most=TARGETS[switches],
        detail=f"{ours:.1f} µs against {theirs:.1f} µs of CPU, median of {ROUNDS} rounds",
    )


def run() -> Iterable[Result]:
    """Time both in alternation, on the same demands."""
    return (_measure(switches, degree) for switches in TARGETS for degree in (4, 10))
