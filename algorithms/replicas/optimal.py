"""The integer program of section 5.4, for servers that may differ in reliability."""

from collections import defaultdict
from collections.abc import Sequence

from algorithms.batch import Plan, Problem
from algorithms.deadline import Deadline
from algorithms.ledger import Ledger
from algorithms.milp import Program, Solution
from algorithms.replicas.reliability import safest_first
from algorithms.replicas.routes import Routes, shared_entries
from algorithms.replicas.server_options import Assignment, Options, realize, survey
from netmodel.demand import Demand
from netmodel.placement import Placement, Resource


def optimal(problem: Problem) -> Plan:
    """The most revenue that the servers allow, within the time limit.

    That is the `bound`. If links or tables cannot carry the choice, a second program chooses
    again with one fixed route for each replica, and the plan is `proven` only if it loses nothing.
    """
    deadline, surveyed = Deadline(problem.settings.time_limit_s), survey(problem)
    routed = any(demand.targets for demand, _ in surveyed)
    seconds = deadline.left() / (2 if routed else 1)
    assignment, solution = Formulation(problem.ledger, surveyed).solve(seconds)
    bookings, whole = realize(problem, surveyed, assignment)
    if routed and not whole:
        assignment, _ = Formulation(problem.ledger, surveyed, routed=True).solve(deadline.left())
        bookings = max(bookings, realize(problem, surveyed, assignment)[0], key=lambda b: b.revenue)
    bound = max(bookings.revenue, min(solution.bound, sum(d.payment for d, _ in surveyed)))
    proven = (solution.proven and whole) or bookings.revenue >= bound * (1 - 1e-9)
    return bookings.plan()._replace(bound=bound, proven=proven)


class Formulation:
    """A binary for admitting each demand, and one for each server that it could use."""

    def __init__(
        self, ledger: Ledger, surveyed: Sequence[tuple[Demand, Options]], routed: bool = False
    ) -> None:
        self._ledger, self._surveyed, self._program = ledger, surveyed, Program()
        self._uses: dict[Resource, list[tuple[int, float]]] = defaultdict(list)
        self._variables: list[tuple[int, dict[str, int]]] = []
        for demand, options in surveyed:
            self._add_demand(demand, options)
            if routed and options.routes:
                self._add_routes(options.routes, *self._variables[-1])
        by_slot: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for resource, terms in self._uses.items():
            if resource in ledger.slots:
                by_slot[ledger.slots[resource]] += terms
        for slot, terms in by_slot.items():
            self._program.row(terms, upper=max(0, ledger.residual.item(slot)))

    def _add_demand(self, demand: Demand, options: Options) -> None:
        program, target = self._program, options.target
        admit = program.variable(demand.payment)
        on = {server.name: program.variable() for server in options.servers}
        self._variables.append((admit, on))
        for name, variable in on.items():
            self._uses["server", name].append((variable, options.mhz))
        count = [(admit, -options.fewest), *((variable, 1) for variable in on.values())]
        if target.met_by(safest_first(options.servers)[-options.fewest :]):
            program.row(count, 0, 0)
        else:
            program.row(count, lower=0)
            shares = ((on[server.name], target.share(server)) for server in options.servers)
            program.row([(admit, -1), *shares], lower=0)

    def _add_routes(self, routes: Routes, admit: int, on: dict[str, int]) -> None:
        """Charge what `Placement.footprint` does: entries add up, and bandwidth is shared."""
        program, peaks = self._program, dict[Resource, int]()
        common = shared_entries(next(iter(routes.alone.values())))
        for switch, entries in common.items():
            self._uses["table", switch].append((admit, entries))
        for name, variable in on.items():
            route = routes.alone[name]
            for switch, entries in Placement((route,)).entries.items():
                self._uses["table", switch].append((variable, entries - common[switch]))
            for resource, kbps in route.bandwidth().items():
                if resource not in peaks:
                    peaks[resource] = program.variable(upper=float("inf"), integer=False)
                    self._uses[resource].append((peaks[resource], 1))
                program.row({peaks[resource]: 1, variable: -kbps}, lower=0)

    def solve(self, seconds: float, gap: float = 0.0) -> tuple[Assignment, Solution]:
        """The best assignment found from a cold start, and what the solver knows of it."""
        solution = self._program.maximize(seconds, gap)
        if (values := solution.values) is None:
            return {}, solution
        return {
            demand.id: [server for server in options.servers if values[on[server.name]]]
            for (demand, options), (admit, on) in zip(self._surveyed, self._variables, strict=True)
            if values[admit]
        }, solution
