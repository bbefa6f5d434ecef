"""Admitting one more demand: sharing, launching and moving instances as its path calls for."""

from collections.abc import Collection, Iterable, Mapping
from math import inf

from algorithms.scaling.draft_plan import Draft
from algorithms.scaling.least_delays import allowance_us
from algorithms.scaling.migration import relocated
from algorithms.scaling.stages import MIGRATING, Path, Stages, Tariff
from netmodel.demand import Demand
from netmodel.placement import Instance

#: A path can fail when it is laid out, as where two of its legs need the same link.
_MOST_TRIES = 6


def insert(draft: Draft, demands: Iterable[Demand], tariff: Tariff) -> Draft:
    """Admit each demand that can be, in turn, on its cheapest path. `draft` is used up."""
    # Sharing alone is quick to search and beats any move. The last search is for when moves that
    # cannot be made have crowded out the paths that need none.
    staying = tariff._replace(moving=None)
    sharing = staying._replace(launch=lambda *_: inf)
    searches = [tariff] if tariff.moving is None else [sharing, tariff, staying]
    for tried, demand in enumerate(demands):
        if not draft.context.deadline.allows(tried):
            break
        delays = draft.context.delays_with_room(draft.ledger, min(demand.rates))
        for search in searches:
            stages = Stages(draft, demand, search)
            paths = stages.paths(delays, draft.context.near(demand), allowance_us(demand))
            tries = (_follow(draft, demand, path) for path in paths[:_MOST_TRIES])
            draft = next(filter(None, tries), draft)
            if demand.id in draft.admitted or (search is tariff and not paths):
                break
    return draft


def instances_on(draft: Draft, demand: Demand, path: Path) -> list[Instance]:
    """The instances of a path, once its moves are made."""
    return [
        relocated(node.instance, node.server)
        if node.instance
        else draft.ledger.new_instance(function, node.server, shared=True)
        for function, node in zip(demand.chain, path.nodes, strict=True)
    ]


def _follow(draft: Draft, demand: Demand, path: Path) -> Draft | None:
    """The draft with a demand admitted on a path. If there is none, `draft` is as it was."""
    used = [node.instance.number for node in path.nodes if node.instance]
    owed = dict(path.taken)
    for _, server, instance in path.nodes:
        if instance and instance.server != server.name:
            cleared = _clear(draft, demand, server.name, instance.mhz, used, owed)
            if not (moved := cleared and cleared.moved(instance, server)):
                return None
            draft = moved
            owed[server.name] -= instance.mhz
            owed[instance.server] += instance.mhz
    for name, mhz in owed.items():
        if not (cleared := _clear(draft, demand, name, mhz, used, owed)):
            return None
        draft = cleared
    return None if draft.admit(demand, instances_on(draft, demand, path)) else draft


def _clear(
    draft: Draft,
    demand: Demand,
    server: str,
    mhz: int,
    used: Collection[int],
    owed: Mapping[str, int],
) -> Draft | None:
    """Move instances off a server until it has `mhz` free, sparing those `used` and room `owed`."""
    while mhz > 0 and (lack := mhz - draft.ledger.free_mhz(server)) > 0:
        evictions = Stages(draft, demand, MIGRATING).evictions(server)
        # One that is enough by itself goes first.
        evictions.sort(key=lambda eviction: eviction.instance.mhz < lack)
        moves = (
            draft.moved(instance, refuge)
            for _, instance, refuges in evictions
            if instance.number not in used
            for refuge in refuges
            if draft.ledger.free_mhz(refuge.name) - owed.get(refuge.name, 0) >= instance.mhz
            and not draft.context.spent
        )
        if not (moved := next(filter(None, moves), None)):
            return None
        draft = moved
    return draft
