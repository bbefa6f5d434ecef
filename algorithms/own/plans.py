"""Runs a user's policy on a copy of the books, and carries its plan out on another to check it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from types import MappingProxyType

from algorithms.batch import Migration, Plan, Problem
from algorithms.ledger import Ledger
from algorithms.own.finding import find_own
from algorithms.own.instances import Launches, may_migrate, open_server
from algorithms.routing.serving import items, serving
from algorithms.routing.vetting import vetted_reason
from algorithms.scaling.migration import carry_out, migration_cost, relocated
from algorithms.user_code import PolicyError, blaming, params_for
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.errors import quote
from netmodel.placement import Instance, Placement, Route


def own_plan(setting: str, problem: Problem) -> Plan:
    """The plan of the user's policy for a setting. Any fault in it is a `PolicyError`."""
    settings, policy = problem.settings, find_own(problem.settings, setting)
    theirs = Problem(
        problem.ledger.detached(),
        tuple(problem.demands),
        settings,
        MappingProxyType(problem.running),
    )
    name = settings.name_of(setting)
    with blaming(name, name.partition(":")[0]):
        params = params_for(policy, settings.params)
        given = policy(**params)(theirs) if isinstance(policy, type) else policy(theirs, **params)
        if not (isinstance(given, Plan) and isinstance(given.outcomes, Mapping)):
            raise PolicyError(f"it must give a Plan of outcomes by id, not {quote(given)}")
        demands = {demand.id: demand for demand in problem.demands}
        for request_id in given.outcomes:
            if request_id not in demands:
                stray = quote(request_id)
                raise PolicyError(f"its plan has {stray}, which is not in problem.demands")
        if given.migrations and setting != "scaling_policy":
            raise PolicyError("only a policy for shared chains may migrate instances")
        if setting == "move_policy":
            return _moves(problem.ledger.copy(), demands, given)
        return _admissions(problem._replace(ledger=problem.ledger.copy()), given)


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except PolicyError as error:
        raise PolicyError(f"its plan is refused at {subject}: {error}") from None


def _must_fit(refusal: Reason | None) -> None:
    if refusal:
        raise PolicyError(f"it does not fit: {refusal.message}")


def _admissions(problem: Problem, given: Plan) -> Plan:
    ledger, launches = problem.ledger, Launches(problem.ledger)
    if given.bound is not None and not isinstance(given.bound, Real):
        raise PolicyError(f"a plan's bound must be a number, not {quote(given.bound)}")
    migrations = tuple(_migrated(problem, move) for move in items(given.migrations, Migration))
    outcomes: dict[str, Outcome] = {}
    for demand in problem.demands:
        with _about(demand.id):
            outcome = given.outcomes.get(demand.id)
            if not isinstance(outcome, Placement):
                outcomes[demand.id] = vetted_reason(outcome, "a Placement or a Reason for each id")
            elif demand.chain:  # its ledger is the room that it has throughout its window
                outcomes[demand.id] = placement = launches.serving(demand, outcome)
                _must_fit(ledger.reserve(demand.id, placement))
            else:
                outcomes[demand.id] = placement = serving(ledger.room_for(demand), demand, outcome)
                _must_fit(ledger.book(demand, placement))
    if given.bound is None:
        return Plan(outcomes, migrations=migrations)
    return Plan(outcomes, float(given.bound), bool(given.proven), migrations)


def _migrated(problem: Problem, given: Migration) -> Migration:
    """The migration built anew, and booked."""
    ledger = problem.ledger
    old, wanted = items((given.old, given.new), Instance)
    with _about(f"the migration of {old.name}"):
        if not may_migrate(problem, old):
            raise PolicyError("it is not a shared instance whose users are all in problem.running")
        new = relocated(old, open_server(ledger, wanted.server))
        if wanted != new or new == old:
            raise PolicyError("the new instance must be the old one, on another server")
        users = ledger.instances[old]
        if given.placements.keys() != users.keys():
            raise PolicyError("it needs a placement for each of its users, and no others")
        placements = {}
        for request_id in users:
            held, demand = ledger.placements[request_id], problem.running[request_id]
            instances = tuple(new if i == old else i for i in held.route.instances)
            moved = _through(ledger, demand, given.placements[request_id], [instances])
            placements[request_id] = moved.after(held)
        migration = Migration(old, new, placements, migration_cost(ledger, old, new))
        _must_fit(carry_out(ledger, migration))
    return migration


def _moves(ledger: Ledger, demands: Mapping[str, Demand], given: Plan) -> Plan:
    """Only the requests that move, in the order of the plan."""
    moves: dict[str, Outcome] = {}
    for request_id, outcome in given.outcomes.items():
        demand, held = demands[request_id], ledger.booking(request_id)
        if isinstance(outcome, Reason) or held is None:
            continue
        with _about(request_id):
            room = ledger.room_for(demand)
            if demand.strict or demand.transfer:  # its bound or its rates are worked out afresh
                room = _without(ledger, demand)
            moved = _through(room, demand, outcome, [route.instances for route in held.routes])
            moved = Placement(moved.routes, held.reliability).after(held)
            if moved != held:
                _must_fit(ledger.refusal_beside(demand, moved))
                ledger.book(demand, moved, force=True)
                moves[request_id] = moved
    return Plan(moves)


def _without(ledger: Ledger, demand: Demand) -> Ledger:
    trial = ledger.copy()
    trial.release(demand.id)
    return trial.room_for(demand)


def _through(
    room: Ledger, demand: Demand, given: object, instances: list[tuple[Instance, ...]]
) -> Placement:
    """A placement for a request in force, whose routes must pass just these instances."""
    if not isinstance(given, Placement):
        raise PolicyError(f"it must give a Placement for {demand.id}, not {quote(given)}")
    if [tuple(route.instances) for route in items(given.routes, Route)] != instances:
        raise PolicyError(f"{demand.id} must keep its number of routes, and its instances")
    return serving(room, demand, given)
