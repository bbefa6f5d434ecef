"""Algorithm 5.3: the exact optimum where every replica takes the same MHz."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from algorithms.batch import Plan, Problem
from algorithms.compiled import Floats, Ints, kernel
from algorithms.replicas.reliability import safest_first
from algorithms.replicas.server_options import Options, realize, survey
from netmodel.demand import Demand
from netmodel.errors import InputError

_MOST_TABLE_BYTES = 700 * 10**6


def uniform(problem: Problem) -> Plan:
    """Choose by dynamic programming, and give each demand the servers with most room left.

    The program knows servers only. The plan is `proven` if routes exist for all that it chose.
    """
    ledger, surveyed = problem.ledger, survey(problem)
    _check(problem.demands, surveyed)
    mhz, most = max((d.mhz for d in problem.demands), default=0), len(surveyed)
    servers = ledger.open_servers()
    room = {
        s.name: min(most, max(0, ledger.free_mhz(s.name)) // mhz) if mhz else most for s in servers
    }
    jobs = sorted(surveyed, key=lambda job: (-job[1].fewest, -job[0].payment))
    assignment, bound = {}, 0.0
    for demand, options in _select(jobs, list(room.values())):
        assignment[demand.id] = sorted(servers, key=lambda s: -room[s.name])[: options.fewest]
        bound += demand.payment
        for server in assignment[demand.id]:
            room[server.name] -= 1
    bookings, whole = realize(problem, surveyed, assignment)
    return bookings.plan()._replace(bound=bound, proven=whole or bookings.revenue >= bound)


def _check(demands: Sequence[Demand], surveyed: Sequence[tuple[Demand, Options]]) -> None:
    for demand in demands:
        if demand.mhz != demands[0].mhz:
            raise InputError.at(
                "replica_policy",
                f"uniform is for chains of equal MHz, and {demands[0].id} takes "
                f"{demands[0].mhz} where {demand.id} takes {demand.mhz}; use packing",
            )
    for demand, options in surveyed:
        if not options.target.met_by(safest_first(options.servers)[-options.fewest :]):
            raise InputError.at(
                "replica_policy",
                "uniform is for requests that need the same number of replicas on any servers, "
                f"and {demand.id} needs more on some than on others; use packing",
            )


def _select(
    jobs: Sequence[tuple[Demand, Options]], room: Sequence[int]
) -> Sequence[tuple[Demand, Options]]:
    """The best paying of `jobs` that fit. They come by replicas and then payment, most first.

    Jobs fit if, for each i, the first i take at most `limits[i]` places (Corollary 5.4.1). Of
    those with equally many replicas the best paying go first, so a step of the program decides
    only how many of them to take, and keeps one table where the thesis keeps one for each job.
    """
    limits = np.minimum.outer(np.arange(len(jobs) + 1), np.array(room, dtype=np.int64)).sum(axis=1)
    if (np.cumsum([options.fewest for _, options in jobs]) <= limits[1:]).all():
        return jobs
    best, steps, kept_bytes = np.zeros((1, 1)), [], 0
    for replicas, members in groupby(jobs, key=lambda job: job[1].fewest):
        group = list(members)
        places = min(best.shape[1] - 1 + replicas * len(group), int(limits[-1]))
        shape = min(len(best) - 1 + len(group), places // replicas) + 1, places + 1
        taken = np.zeros(shape, dtype=np.min_scalar_type(max(len(group), 256)))
        kept_bytes += taken.nbytes
        if kept_bytes + best.nbytes + 8 * taken.size > _MOST_TABLE_BYTES:
            raise InputError.at(
                "replica_policy",
                f"uniform would need over {_MOST_TABLE_BYTES // 10**6} MB for these "
                f"{len(jobs)} requests; use packing",
            )
        gains = np.cumsum([0.0, *(demand.payment for demand, _ in group)])
        best = _step(best, gains, replicas, limits, taken)
        steps.append((group, replicas, taken))
    count, used = divmod(int(best.argmax()), best.shape[1])
    chosen: list[tuple[Demand, Options]] = []
    for group, replicas, taken in reversed(steps):
        number = int(taken[count, used])
        chosen[:0] = group[:number]
        count, used = count - number, used - number * replicas
    return chosen


@kernel
def _step(
    best: Floats, gains: Floats, replicas: int, limits: Ints, taken: NDArray[np.unsignedinteger]
) -> Floats:
    """The most revenue by jobs and places used, after one more group; `taken` says how."""
    after = np.full(taken.shape, -np.inf)
    for count in range(best.shape[0]):
        reached = np.flatnonzero(best[count] > -np.inf)
        for number in range(min(len(gains), len(after) - count)):
            row = count + number
            for before in reached:
                used = before + number * replicas
                # The limits are concave, so a group that ends within them was within throughout.
                if used > limits[row]:
                    break
                if best[count, before] + gains[number] > after[row, used]:
                    after[row, used] = best[count, before] + gains[number]
                    taken[row, used] = number
    return after
