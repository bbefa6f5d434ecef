"""The steps of a user's plan. Each books what it gives into the problem's ledger.

A step that does not fit books nothing, and gives the reason. `weights` has a value for each of
`ledger.resources`; without them, routes take the fewest links.
"""

from collections.abc import Sequence

from algorithms.batch import Migration, Problem
from algorithms.books import Books
from algorithms.compiled import Floats
from algorithms.moving import elsewhere
from algorithms.own.instances import instances_at, may_migrate
from algorithms.replicas.replica_sites import Sites
from algorithms.routing.router import Router, fewest_links
from algorithms.routing.trees import TREES
from algorithms.scaling.migration import carry_out, plan_migration
from algorithms.user_code import PolicyError
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import quote
from netmodel.network import Server
from netmodel.placement import Instance


def book_route(problem: Problem, demand: Demand, weights: Floats | None = None) -> Outcome:
    """The lightest route with room, for a demand without a chain."""
    outcome = _router(problem, problem.ledger.room_for(demand), weights).place(demand)
    if isinstance(outcome, Reason):
        return outcome
    return problem.ledger.book(demand, outcome) or outcome


def book_chain(
    problem: Problem,
    demand: Demand,
    at: Server | Sequence[Server | Instance],
    weights: Floats | None = None,
) -> Outcome:
    """A chain on one server, or with a place for each function: a server, or a shared instance."""
    ledger = problem.ledger
    places = [at] * len(demand.chain) if isinstance(at, Server) else list(at)
    all_places = all(isinstance(place, Server | Instance) for place in places)
    if len(places) != len(demand.chain) or not all_places:
        raise PolicyError(
            f"book_chain needs a Server, or a Server or an Instance for each of the"
            f" {len(demand.chain)} functions of {demand.id}, not {quote(at)}"
        )
    instances = instances_at(ledger, demand, places)
    return _booked(problem, demand, _router(problem, ledger, weights).place(demand, instances))


def book_replicas(problem: Problem, demand: Demand, servers: Sequence[Server]) -> Outcome:
    """The fewest replicas that meet a demand's target, on these servers, the earlier the better."""
    return _booked(problem, demand, Sites(problem.ledger, demand, problem.settings).place(servers))


def book_migration(problem: Problem, instance: Instance, server: Server) -> Migration | Reason:
    """Move a running shared instance and its users. Do so before any new demand is booked."""
    ledger = problem.ledger
    if not may_migrate(problem, instance):
        return Reason("conflict", f"{instance.name} is not a shared instance that may move now")
    if server.name == instance.server:
        return Reason("conflict", f"{instance.name} is on {server.name} already")
    migration = plan_migration(ledger, problem.running, instance, server)
    if isinstance(migration, Reason):
        return migration
    return carry_out(ledger, migration) or migration


def book_move(problem: Problem, demand: Demand, weights: Floats | None = None) -> Outcome:
    """The lightest route for a demand in force, if that is another and fits beside its own."""

    def find(room: Books, instances: tuple[Instance, ...]) -> Outcome:
        return _router(problem, room, weights).place(demand, instances)

    placement = elsewhere(problem.ledger, demand, find)
    if placement is None:
        return Reason("policy", "no lighter route has room beside the one that it has")
    problem.ledger.book(demand, placement, force=True)
    return placement


def _router(problem: Problem, room: Books, weights: Floats | None) -> Router:
    tree = TREES[problem.settings.tree]
    return fewest_links(room, tree) if weights is None else Router(room, weights, tree)


def _booked(problem: Problem, demand: Demand, outcome: Outcome) -> Outcome:
    if isinstance(outcome, Reason):
        return outcome
    return problem.ledger.reserve(demand.id, outcome) or outcome
