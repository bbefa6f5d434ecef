"""The integer program of sections 4.1.6 and 4.1.7: a relaxation of what the ledger allows.

It is exact on server MHz, instance rates, shortest delays and host links. Of links and tables it
sees only what no route can avoid, and it lets all migrations happen at once.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, pairwise
from typing import NamedTuple

from algorithms.batch import Problem, Worths
from algorithms.compiled import Floats
from algorithms.ledger import Ledger
from algorithms.milp import Program
from algorithms.scaling.candidate_servers import CandidateServers
from algorithms.scaling.costs import launch_cost
from algorithms.scaling.draft_plan import loads_kbps
from algorithms.scaling.migration import migration_cost, relocated
from algorithms.scaling.route_constraints import (
    ALL_SERVERS,
    Stage,
    Sum,
    Turn,
    keep_in_time,
    limit,
    unavoidable,
)
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Server
from netmodel.placement import Instance, Placement, Resource
from netmodel.units import to_kbps


class Choice(NamedTuple):
    """Where running instances move to, and the instances of each admitted request.

    An instance that is still to be launched has a negative number.
    """

    moves: dict[Instance, Instance]
    chains: dict[str, tuple[Instance, ...]]


class Goal(NamedTuple):
    """With no `worth`, the most worth. Otherwise the least cost of admitting as much.

    With a `cost` too, the fewest hops for no more than that in launches and migrations.
    """

    worth: float | None = None
    cost: float | None = None


class _Job(NamedTuple):
    """One function of one request, and the rate that it takes from an instance."""

    kbps: int
    request: str
    stage: int


class Formulation:
    """The program for one goal."""

    def __init__(self, problem: Problem, worths: Worths, goal: Goal) -> None:
        self.program = program = Program()
        self._ledger = ledger = problem.ledger
        at_least, at_most = goal
        #: What the objective gains by a unit of cost, and by a link that is crossed.
        self._price = -1 if at_least is not None and at_most is None else 0
        self._per_link = self._price * ledger.network.hop_cost if at_most is None else -1
        self._outlay: Sum = []
        self._reach = CandidateServers(ledger.graph)
        self._open = ledger.open_servers()
        self._drafts = count(-1, -1)
        self._charges: dict[Resource, Sum] = defaultdict(list)
        #: For each candidate instance: the variable that is 1 if it exists, and its free kbit/s.
        self._exists: dict[Instance, int] = {}
        self._free: dict[Instance, float] = {}
        self._largest_move = _largest_move(ledger)
        #: Each running instance's possible places, its present one included.
        self._places = {i: self._place(i, problem.running) for i in ledger.instances if i.shared}
        self._admit = {d: program.variable(w * (at_least is None)) for d, w in worths.of.items()}
        self._uses: dict[str, list[dict[Instance, int]]] = {
            d.id: [{} for _ in d.chain] for d in problem.demands
        }
        self._pools: dict[tuple[str, str], list[Instance]] = {}
        self._jobs: dict[str, list[_Job]] = defaultdict(list)
        self._turns: list[Turn] = []
        self._totals: dict[int, list[int]] = {}
        self._waves: dict[Instance, list[int]] = {}
        self._always = program.variable(lower=1)
        for demand in problem.running.values():
            self._protect(demand)
        self._assign(problem.demands)
        limit(program, ledger, self._charges, filter(self._may_move, ledger.placements.values()))
        #: The variables for assignments and hops, which are nearly all of them.
        self.size = len(self._turns) + sum(len(u) for uses in self._uses.values() for u in uses)
        if at_least is not None:
            program.row({self._admit[d]: w for d, w in worths.of.items()}, lower=at_least - 1e-9)
        if at_most is not None:
            unit = max((cost for _, cost in self._outlay), default=0) or 1
            program.row([(v, cost / unit) for v, cost in self._outlay], upper=at_most / unit + 1e-9)

    def _offer(self, instance: Instance, cost: float) -> int:
        """Add the variable that is 1 if an instance exists."""
        self._exists[instance] = variable = self.program.variable(gain=self._price * cost)
        self._outlay.append((variable, cost))
        return variable

    def _join(self, demand: Demand, stages: Sequence[Stage], admit: int) -> None:
        self._turns += keep_in_time(
            self.program, self._reach, demand, stages, admit, self._per_link
        )

    def _place(self, old: Instance, running: Mapping[str, Demand]) -> list[Instance]:
        ledger, places = self._ledger, [old]
        function = ledger.network.catalogue.get(old.function)
        users = ledger.instances[old]
        settled = all(u in running and len(ledger.placements[u].routes) == 1 for u in users)
        if function and function.movable and settled and old.mhz <= self._largest_move:
            others = (server for server in self._open if server.name != old.server)
            places += [relocated(old, server) for server in others]
        for new in places:
            variable = self._offer(new, 0 if new == old else migration_cost(ledger, old, new))
            self._free[new] = (old.max_kbps or math.inf) - ledger.load(old)
            if new != old:
                self._charges["server", new.server].append((variable, old.mhz))
                self._charges["server", old.server].append((variable, -old.mhz))
        self.program.row({self._exists[new]: 1 for new in places}, 1, 1)
        return places

    def _protect(self, demand: Demand) -> None:
        """Keep a running request within its delay bound, wherever its instances go."""
        held = self._ledger.placements.get(demand.id)
        if not (demand.shared and held and self._may_move(held)):
            return
        instances = held.route.instances
        # A failure may have left it beyond its bound, and then it must not make the program void.
        if all(self._reach.hops(demand, [[instance.switch] for instance in instances])):
            stages = [_stage((p, self._exists[p]) for p in self._places[i]) for i in instances]
            self._join(demand, stages, self._always)

    def _may_move(self, held: Placement) -> bool:
        return any(len(self._places.get(instance, ())) > 1 for instance in held.route.instances)

    def _assign(self, demands: Sequence[Demand]) -> None:
        servers = {server.name for server in self._open}
        standing: dict[str, list[Instance]] = defaultdict(list)
        for instance in self._exists:
            if instance.server in servers:
                standing[instance.function].append(instance)
        switches = sorted({server.switch for server in self._open})
        allowed: dict[_Job, set[str]] = {}
        for demand in demands:
            hops = self._reach.hops(demand, [switches] * len(demand.chain))
            for stage, kbps in enumerate(loads_kbps(demand)):
                job = _Job(kbps, demand.id, stage)
                allowed[job] = {b for _, b in hops[stage]}
                self._jobs[demand.chain[stage].name].append(job)
        for function in dict.fromkeys(f for demand in demands for f in demand.chain):
            jobs = self._jobs[function.name]
            jobs.sort(reverse=True)
            for instance in standing[function.name]:
                self._serve(instance, [job for job in jobs if instance.switch in allowed[job]])
            for server in self._open:
                self._launch(function, server, [j for j in jobs if server.switch in allowed[j]])
            self._count(function)
        for demand in demands:
            admit = self._admit[demand.id]
            for uses in self._uses[demand.id]:
                self.program.row([(admit, -1), *((v, 1) for v in uses.values())], 0, 0)
            stages = [_stage(uses.items()) for uses in self._uses[demand.id]]
            self._join(demand, stages, admit)
            for resource, terms in unavoidable(demand, stages, admit):
                self._charges[resource] += terms

    def _launch(self, function: Function, server: Server, jobs: list[_Job]) -> None:
        """Offer new instances. They are alike, so they are ordered by their largest jobs."""
        max_kbps = to_kbps(function.max_mbps) if function.max_mbps else None
        jobs = [job for job in jobs if job.kbps <= (max_kbps or math.inf)]
        most = _enough(jobs, max_kbps or math.inf)
        if function.mhz:
            room = self._ledger.free_mhz(server.name) + sum(
                old.mhz
                for old, places in self._places.items()
                if old.server == server.name and len(places) > 1
            )
            most = min(most, room // function.mhz)
        pool = self._pools[function.name, server.name] = []
        for rank in range(most):
            new = Instance(
                next(self._drafts), function.name, server.name, server.switch,
                function.mhz, max_kbps, True,
            )  # fmt: skip
            variable = self._offer(new, launch_cost(function))
            self._free[new] = max_kbps or math.inf
            self._charges["server", server.name].append((variable, function.mhz))
            self._serve(new, jobs[rank:])
            pool.append(new)
        for first, second in pairwise(pool):
            self.program.row({self._exists[second]: 1, self._exists[first]: -1}, upper=0)

    def _count(self, function: Function) -> None:
        """Total a function's launches. These rows are implied, but the solver can round them."""
        pools = (self._pools[function.name, server.name] for server in self._open)
        if not (drafts := [draft for pool in pools for draft in pool]):
            return
        total = self.program.variable(upper=len(drafts))
        self._totals[total] = [self._exists[draft] for draft in drafts]
        self.program.row([(total, -1), *((v, 1) for v in self._totals[total])], 0, 0)
        self._charges[ALL_SERVERS].append((total, function.mhz))
        spare = sum(self._free[old] for old in self._places if old.function == function.name)
        if (each := drafts[0].max_kbps) and math.isfinite(spare):
            jobs = [(self._admit[j.request], j.kbps / each) for j in self._jobs[function.name]]
            self.program.row([*jobs, (total, -1)], upper=spare / each)

    def _serve(self, instance: Instance, jobs: Sequence[_Job]) -> None:
        exists, free, shares = self._exists[instance], self._free[instance], []
        visits: dict[str, Sum] = defaultdict(list)
        for job in jobs:
            if job.kbps <= free:
                self._uses[job.request][job.stage][instance] = use = self.program.variable()
                visits[job.request].append((use, 1))
                shares.append((use, job.kbps / free))
        # A chain that names a function twice gets two instances of it.
        for uses in visits.values():
            self.program.row([*uses, (exists, -1)], upper=0)
        if sum(share for _, share in shares) > 1:
            self.program.row([*shares, (exists, -1)], upper=0)

    @property
    def migrates(self) -> bool:
        """Whether any instance has a choice of servers."""
        return any(len(places) > 1 for places in self._places.values())

    def order_migrations(self, waves: int) -> None:
        """Allow only migrations that fit in `waves`, each into what the earlier ones left free."""
        rows: dict[tuple[str, int], Sum] = defaultdict(list)
        for old, (_, *others) in self._places.items():
            for new in others:
                when = self._waves[new] = [self.program.variable() for _ in range(waves)]
                self.program.row([(self._exists[new], -1), *((v, 1) for v in when)], 0, 0)
                for wave in range(waves):
                    rows[new.server, wave] += [(v, old.mhz) for v in when[: wave + 1]]
                    rows[old.server, wave] += [(v, -old.mhz) for v in when[:wave]]
        for (server, _), terms in rows.items():
            self.program.row(terms, upper=max(0, self._ledger.free_mhz(server)))

    def forbid(self, failed: Choice) -> None:
        """Add a no-good cut: this combination of moves and servers may not be chosen again."""
        terms = [self._exists[new] for new in failed.moves.values()]
        for name, chain in failed.chains.items():
            for uses, chosen in zip(self._uses[name], chain, strict=True):
                terms += [v for instance, v in uses.items() if instance.server == chosen.server]
        size = len(failed.moves) + sum(map(len, failed.chains.values()))
        self.program.row([(v, 1) for v in terms], upper=size - 1)

    def encode(self, choice: Choice) -> dict[int, float] | None:
        """The variables that are 1 in a choice; None if it launches more than is on offer."""
        ones = {self._exists.get(choice.moves.get(old, old)) for old in self._places}
        spare = {key: iter(pool) for key, pool in self._pools.items()}
        drafts: dict[Instance, Instance] = {}
        for job in (job for jobs in self._jobs.values() for job in jobs):
            if job.request in choice.chains:
                used = choice.chains[job.request][job.stage]
                if used not in drafts:
                    pool = spare.get((used.function, used.server), iter(()))
                    drafts[used] = used if used in self._exists else next(pool, used)
                use = self._uses[job.request][job.stage].get(drafts[used])
                ones |= {use, self._exists.get(drafts[used]), self._admit[job.request]}
        if None in ones:
            return None
        ones.add(self._always)
        for turn, new in enumerate(choice.moves.values()):
            if when := self._waves.get(new):
                ones.add(when[min(turn, len(when) - 1)])
        ones |= {v for v, a, b in self._turns if not (ones.isdisjoint(a) or ones.isdisjoint(b))}
        totals = {v: float(len(ones.intersection(parts))) for v, parts in self._totals.items()}
        return {v: 1.0 for v in ones if v is not None} | totals

    def decode(self, values: Floats) -> Choice:
        """The choice that a solution stands for."""
        moves = {
            old: new
            for old, (_, *others) in self._places.items()
            for new in others
            if values[self._exists[new]]
        }
        chains = {
            name: tuple(i for uses in stages for i, v in uses.items() if values[v])
            for name, stages in self._uses.items()
            if values[self._admit[name]]
        }
        return Choice(moves, chains)


def _largest_move(ledger: Ledger) -> int:
    """MHz that no migrating instance exceeds, whatever moves before it; -1 if none can be first."""
    free = {server.name: max(0, ledger.free_mhz(server.name)) for server in ledger.open_servers()}
    shared = (instance for instance in ledger.instances if instance.shared)
    if any(i.mhz <= mhz and i.server != name for i in shared for name, mhz in free.items()):
        # No migration adds to what the open servers have free between them.
        return sum(free.values())
    return -1


def _stage(options: Iterable[tuple[Instance, int]]) -> Stage:
    stage: Stage = {}
    for instance, variable in options:
        stage.setdefault(instance.switch, []).append(variable)
    return stage


def _enough(jobs: Sequence[_Job], capacity: float) -> int:
    """How many instances hold all the jobs by first fit. No subset of them needs more."""
    bins: list[dict[str, int]] = []
    for kbps, request, _ in jobs:
        fits = (b for b in bins if request not in b and sum(b.values()) + kbps <= capacity)
        if found := next(fits, None):
            found[request] = kbps
        else:
            bins.append({request: kbps})
    return len(bins)
