"""One slot of 160 chains on 600 switches, against Algorithm 3.1 transcribed into networkx.

Chains have one to three functions, and the graph is Barabási-Albert's. The transcription,
`tests/oracles/greedy_chains.py`, rebuilds the auxiliary graph for each request and searches it
twice for each server. Its time is extrapolated from 6 of the waiting requests in each of about 10
evenly spaced rounds.
"""

import time
from collections.abc import Iterable, Sequence

from algorithms.engine import Engine, solve
from algorithms.settings import Settings
from benchmarks.report import Result
from netmodel.demand import Demand
from netmodel.generators import barabasi_albert, with_random_capacities, with_servers
from netmodel.network import Network
from netmodel.workloads import Workload, generate
from tests.oracles.greedy_chains import Transcription

SWITCHES, REQUESTS = 600, 160
#: Server counts: GÉANT's nine, which the chains fill, and one per ten switches, which they do not.
SERVERS = (9, 60)
#: The transcription takes minutes, so only some requests of some rounds are timed.
ROUNDS_TIMED, REQUESTS_TIMED = 10, 6


def _decide(
    network: Network, demands: Sequence[Demand], policy: str, simple: bool = False
) -> tuple[float, Engine]:
    """The CPU seconds that a slot takes, from an empty ledger to booked placements."""
    settings = Settings(chain_policy=policy, simple_paths=simple)
    Engine(network, settings).admit_together(demands)  # loads the kernels
    started = time.process_time()
    engine = Engine(network, settings)
    engine.admit_together(demands)
    return time.process_time() - started, engine


def _transcription_s(network: Network, demands: Sequence[Demand]) -> float:
    """An estimate from evenly spaced rounds, each in the state that the algorithm has by then."""
    engine = Engine(network, Settings(chain_policy="cheapest-first"))
    problem = engine.problem(demands)
    solve(problem)
    admitted = problem.ledger.placements  # in order of admission
    oracle, waiting, total = Transcription(network), list(demands), 0.0
    stride = max(1, len(admitted) // ROUNDS_TIMED)
    each_s = 0.0
    for number, (request_id, placement) in enumerate(admitted.items()):
        if number == 0 or number % stride == stride // 2:
            sample = waiting[:: max(1, len(waiting) // REQUESTS_TIMED)][:REQUESTS_TIMED]
            started = time.process_time()
            oracle.round(sample)
            each_s = (time.process_time() - started) / len(sample)
        total += each_s * len(waiting)
        oracle.book(placement.footprint)
        for instance in placement.route.instances:
            oracle.book({("server", instance.server): instance.mhz})
        room = max(oracle.residual["server", server.name] for server in network.servers)
        waiting = [d for d in waiting if d.id != request_id and d.mhz <= room]
    return total


def run() -> Iterable[Result]:
    """The thesis's capacities and requests, on a Barabási-Albert graph."""
    workload = Workload(
        count=REQUESTS, chain=3, min_mbps=10, max_mbps=120, min_delay_ms=40, max_delay_ms=400
    )
    for servers in SERVERS:
        network = with_random_capacities(barabasi_albert(SWITCHES), 0, duplex="full")
        network = with_servers(network, servers, 0)
        demands = generate(network, workload)
        seconds, engine = _decide(network, demands, "cheapest-first")
        plain_s = _transcription_s(network, demands)
        yield Result(
            f"cheapest-first with {servers} servers, times faster than the transcription",
            plain_s / seconds,
            at_least=100,
            detail=f"{seconds:.2f} s of CPU to admit {len(engine.running)}, against "
            f"{plain_s:.0f} s, extrapolated from {REQUESTS_TIMED} requests in each of about "
            f"{ROUNDS_TIMED} rounds",
        )
        others: list[tuple[str, bool]] = [
            ("min-hop", False),
            ("assignment", False),
            ("cheapest-first", True),
        ]
        for policy, simple in others:
            seconds, engine = _decide(network, demands, policy, simple)
            name = f"{policy}{' on simple paths' if simple else ''} with {servers} servers"
            yield Result(f"{name}, s of CPU", seconds, detail=f"admits {len(engine.running)}")
