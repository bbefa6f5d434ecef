"""Moving an instance, with every request that passes through it, to another server."""

from collections.abc import Mapping, Sequence

import numpy as np

from algorithms.batch import Migration
from algorithms.ledger import Ledger
from algorithms.routing.router import fewest_links
from algorithms.routing.search import distances
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Instance, Placement
from netmodel.units import to_mbps


def relocated(instance: Instance, server: Server) -> Instance:
    """What an instance becomes on another server."""
    return instance._replace(server=server.name, switch=server.switch)


def plan_migration(
    ledger: Ledger, running: Mapping[str, Demand], instance: Instance, server: Server
) -> Migration | Reason:
    """A migration that keeps every delay bound and whose overlap fits. Books nothing."""
    new = relocated(instance, server)
    trial = ledger.copy()
    router = fewest_links(trial)
    placements = {}
    for request_id in ledger.instances[instance]:
        held = ledger.placements[request_id]
        trial.release(request_id)
        instances = tuple(new if i == instance else i for i in held.route.instances)
        found = router.route(running[request_id], instances)
        if isinstance(found, Reason):
            return found
        placements[request_id] = found.placement.after(held)
        if reason := trial.reserve(request_id, held.overlap(found.placement)):
            return reason
    return Migration(instance, new, placements, migration_cost(ledger, instance, new))


def migration_cost(ledger: Ledger, old: Instance, new: Instance) -> float:
    """Equation 4.2: the rate through the instance, times the links between the two servers."""
    graph = ledger.graph
    if old.switch not in graph.index:
        return 0.0
    hops, _ = distances(
        graph.offsets, graph.heads, np.ones(len(graph.arcs)), graph.index[old.switch]
    )
    return to_mbps(ledger.load(old)) * min(hops.item(graph.index[new.switch]), len(graph.names))


def carry_out(ledger: Ledger, migration: Migration) -> Reason | None:
    """Book a migration by way of its overlap, or change nothing and say why."""
    held = {request_id: ledger.placements[request_id] for request_id in migration.placements}
    for request_id, placement in migration.placements.items():
        if reason := ledger.reserve(request_id, held[request_id].overlap(placement)):
            _book_all(ledger, held)
            return reason
    _book_all(ledger, migration.placements)
    return None


def needed_for(
    ledger: Ledger, migrations: Sequence[Migration], placements: Mapping[str, Placement]
) -> tuple[Migration, ...]:
    """Those of a plan's migrations that these new placements cannot do without. Books nothing."""
    kept = list(migrations)
    for migration in reversed(migrations):
        others = [other for other in kept if other is not migration]
        later = others[kept.index(migration) :]
        after = [*placements.values(), *(p for other in later for p in other.placements.values())]
        relied_on = any(migration.new in placement.loads for placement in after)
        relied_on = relied_on or any(other.old == migration.new for other in later)
        if not relied_on and _all_fit(ledger.copy(), others, placements):
            kept = others
    return tuple(kept)


def _all_fit(
    trial: Ledger, migrations: Sequence[Migration], placements: Mapping[str, Placement]
) -> bool:
    if any(carry_out(trial, migration) for migration in migrations):
        return False
    return not any(trial.reserve(name, placement) for name, placement in placements.items())


def _book_all(ledger: Ledger, placements: Mapping[str, Placement]) -> None:
    for request_id, placement in placements.items():
        refusal = ledger.reserve(request_id, placement)
        assert refusal is None, "a part of what is booked always fits"
