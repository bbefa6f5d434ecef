"""The integer program of sections 4.1.6 and 4.1.7: a relaxation of what the ledger allows.

It is exact on server MHz, instance rates, shortest delays and host links. Of links and tables it
sees only what no route can avoid, and it lets all migrations happen at once.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, pairwise
from typing import NamedTuple

from algorithms.batch import Problem
from algorithms.compiled import Floats
from algorithms.milp import Program
from algorithms.routing.legs import unrouted_legs
from algorithms.scaling.migration import _cost as migration_cost
from algorithms.scaling.reach import END, Hops, Reach, budget_us
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Server
from netmodel.placement import Instance, Placement, Resource, Route
from netmodel.units import to_kbps

Sum = list[tuple[int, float]]
#: By switch, the variables of which one is 1 if a function of a chain runs there.
Stage = dict[str, list[int]]


class Choice(NamedTuple):
    """Where running instances move to, and the instances of each admitted request.

    An instance that is still to be launched has a negative number.
    """

    moves: dict[Instance, Instance]
    chains: dict[str, tuple[Instance, ...]]


class _Job(NamedTuple):
    """One function of one request, and the rate that it takes from an instance."""

    kbps: int
    request: str
    stage: int


class Formulation:
    """Maximizes the requests admitted or, given how many to admit, minimizes the cost."""

    def __init__(self, problem: Problem, at_least: int | None = None) -> None:
        self.program = program = Program()
        self._ledger = ledger = problem.ledger
        self._price = 0 if at_least is None else -1
        self._reach = Reach(ledger.graph)
        self._open = ledger.open_servers()
        self._drafts = count(-1, -1)
        self._charges: dict[Resource, Sum] = defaultdict(list)
        #: Whether each instance that may be exists, and the kbit/s that it has free if so.
        self._exists: dict[Instance, int] = {}
        self._free: dict[Instance, float] = {}
        #: Each running instance's possible places, its present one included.
        self._places = {i: self._place(i, problem.running) for i in ledger.instances if i.shared}
        self._admit = {d.id: program.variable(gain=at_least is None) for d in problem.demands}
        self._uses: dict[str, list[dict[Instance, int]]] = {
            d.id: [{} for _ in d.chain] for d in problem.demands
        }
        self._pools: dict[tuple[str, str], list[Instance]] = {}
        self._jobs: dict[str, list[_Job]] = defaultdict(list)
        self._turns: list[tuple[int, list[int], list[int]]] = []
        self._always = program.variable(lower=1)
        for demand in problem.running.values():
            self._protect(demand)
        self._assign(problem.demands)
        self._limit()
        if at_least is not None:
            program.row(dict.fromkeys(self._admit.values(), 1), lower=at_least)

    def _place(self, old: Instance, running: Mapping[str, Demand]) -> list[Instance]:
        ledger, places = self._ledger, [old]
        function = ledger.network.catalogue.get(old.function)
        # No migration adds to what the open servers have free between them.
        room = sum(max(0, ledger.free_mhz(server.name)) for server in self._open)
        known = all(user in running for user in ledger.instances[old])
        if function and function.movable and known and old.mhz <= room:
            others = (server for server in self._open if server.name != old.server)
            places += [old._replace(server=s.name, switch=s.switch) for s in others]
        for new in places:
            cost = 0 if new == old else migration_cost(ledger, old, new)
            self._exists[new] = variable = self.program.variable(gain=self._price * cost)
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
            self._keep_in_time(demand, stages, self._always)

    def _may_move(self, held: Placement) -> bool:
        return any(len(self._places.get(instance, ())) > 1 for instance in held.route.instances)

    def _assign(self, demands: Sequence[Demand]) -> None:
        up = {s.name for s in self._ledger.network.servers if s.switch in self._ledger.graph.index}
        standing: dict[str, list[Instance]] = defaultdict(list)
        for instance in self._exists:
            if instance.server in up:
                standing[instance.function].append(instance)
        allowed: dict[_Job, set[str]] = {}
        for demand in demands:
            switches = [
                sorted({site.switch for site in standing[f.name]} | {s.switch for s in self._open})
                for f in demand.chain
            ]
            hops = self._reach.hops(demand, switches)
            for stage, kbps in enumerate(_loads(demand)):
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
        for demand in demands:
            admit = self._admit[demand.id]
            for uses in self._uses[demand.id]:
                self.program.row([(admit, -1), *((v, 1) for v in uses.values())], 0, 0)
            stages = [_stage(uses.items()) for uses in self._uses[demand.id]]
            self._keep_in_time(demand, stages, admit)
            self._charge(demand, stages, admit)

    def _launch(self, function: Function, server: Server, jobs: list[_Job]) -> None:
        """Offer new instances. They are alike, so they are ordered by their largest jobs."""
        max_kbps = to_kbps(function.max_mbps) if function.max_mbps else None
        jobs = [job for job in jobs if job.kbps <= (max_kbps or math.inf)]
        most = _enough([job.kbps for job in jobs], max_kbps or math.inf)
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
            cost = function.setup_cost + function.slot_cost
            self._exists[new] = variable = self.program.variable(gain=self._price * cost)
            self._free[new] = max_kbps or math.inf
            self._charges["server", server.name].append((variable, function.mhz))
            self._serve(new, jobs[rank:])
            pool.append(new)
        for first, second in pairwise(pool):
            self.program.row({self._exists[second]: 1, self._exists[first]: -1}, upper=0)

    def _serve(self, instance: Instance, jobs: Sequence[_Job]) -> None:
        exists, free, shares = self._exists[instance], self._free[instance], []
        for job in jobs:
            if job.kbps <= free:
                self._uses[job.request][job.stage][instance] = use = self.program.variable()
                self.program.row({use: 1, exists: -1}, upper=0)
                shares.append((use, job.kbps / free))
        if sum(share for _, share in shares) > 1:
            self.program.row([*shares, (exists, -1)], upper=0)

    def _keep_in_time(self, demand: Demand, stages: Sequence[Stage], admit: int) -> None:
        """Send `admit` along hops that join the stages, and add up their delays."""
        hops: Hops = self._reach.hops(demand, stages)
        sizes = [1, *map(len, stages), 1]
        whole = [len(hop) for hop in hops] == [a * b for a, b in pairwise(sizes)]
        if whole and sum(max(hop.values(), default=0) for hop in hops) <= budget_us(demand):
            return
        delay: Sum = []
        ends = {END: [admit]}
        for hop, (here, there) in zip(hops, pairwise([ends, *stages, ends]), strict=True):
            taken = {pair: self.program.variable(integer=False) for pair in hop}
            self._turns += [(v, here[a], there[b]) for (a, b), v in taken.items()]
            delay += [(v, hop[pair]) for pair, v in taken.items()]
            for side, stage in enumerate((here, there)):
                for switch, variables in stage.items():
                    flow = [(v, -1) for pair, v in taken.items() if pair[side] == switch]
                    self.program.row([*flow, *((v, 1) for v in variables)], 0, 0)
        if math.isfinite(budget := budget_us(demand)):
            self.program.row([*delay, (admit, -budget)], upper=0)

    def _charge(self, demand: Demand, stages: Sequence[Stage], admit: int) -> None:
        """What any route takes: host links, ingress entries, and the links at either end."""
        legs = unrouted_legs(demand, _stand_ins(demand))
        for resource, amount in Placement((Route(tuple(legs), 0),)).footprint.items():
            self._charges[resource].append((admit, amount))
        for stage in stages:
            for switch, variables in stage.items():
                self._charges["table", switch] += [(v, 1) for v in variables]
        source, rates = demand.source.switch, demand.rates
        away: list[tuple[Resource, Stage, int]] = [(("out", source), stages[0], rates[0])]
        for switch in dict.fromkeys(receiver.switch for receiver in demand.receivers):
            away += [(("in", switch), stages[-1], rates[-1]), (("table", switch), stages[-1], 1)]
        for resource, stage, amount in away:
            local = stage.get(resource[1], [])
            self._charges[resource] += [(admit, amount), *((v, -amount) for v in local)]

    def _limit(self) -> None:
        ledger = self._ledger
        residual = ledger.residual.copy()
        for held in ledger.placements.values():
            if self._may_move(held):  # It would be routed afresh, perhaps elsewhere.
                for slot, amount in ledger.charge(held.footprint).items():
                    residual[slot] += amount * (ledger.resources[slot][0] in ("link", "table"))
        room = {resource: max(0, residual.item(slot)) for resource, slot in ledger.slots.items()}
        for tail, head in ledger.graph.arcs:
            for cut in ("out", tail), ("in", head):
                room[cut] = room.get(cut, 0) + room["link", tail, head]
        for resource, terms in self._charges.items():
            if sum(max(0, amount) for _, amount in terms) > room.get(resource, math.inf):
                unit = math.gcd(*(int(amount) for _, amount in terms))
                self.program.row([(v, n / unit) for v, n in terms], upper=room[resource] // unit)

    def order_migrations(self, waves: int) -> None:
        """Allow only migrations that fit in `waves`, each into what the earlier ones left free."""
        rows: dict[tuple[str, int], Sum] = defaultdict(list)
        for old, (_, *others) in self._places.items():
            for new in others:
                when = [self.program.variable() for _ in range(waves)]
                self.program.row([(self._exists[new], -1), *((v, 1) for v in when)], 0, 0)
                for wave in range(waves):
                    rows[new.server, wave] += [(v, old.mhz) for v in when[: wave + 1]]
                    rows[old.server, wave] += [(v, -old.mhz) for v in when[:wave]]
        for (server, _), terms in rows.items():
            self.program.row(terms, upper=max(0, self._ledger.free_mhz(server)))

    def forbid(self, failed: Choice) -> None:
        """Rule out these moves, or these servers for these requests, all being chosen again."""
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
        ones |= {v for v, a, b in self._turns if not (ones.isdisjoint(a) or ones.isdisjoint(b))}
        return {v: 1.0 for v in ones if v is not None}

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


def _stage(options: Iterable[tuple[Instance, int]]) -> Stage:
    stage: Stage = {}
    for instance, variable in options:
        stage.setdefault(instance.switch, []).append(variable)
    return stage


def _stand_ins(demand: Demand) -> tuple[Instance, ...]:
    return tuple(Instance(n, f.name, "", "", 0) for n, f in enumerate(demand.chain))


def _loads(demand: Demand) -> list[int]:
    """The kbit/s that each function takes. If one comes twice, replies may not add to that."""
    instances = _stand_ins(demand)
    loads = Route(tuple(unrouted_legs(demand, instances)), 0, instances=instances).loads()
    return [
        loads[instance] if demand.chain.count(function) == 1 else forward
        for instance, function, forward in zip(instances, demand.chain, demand.rates, strict=False)
    ]


def _enough(sizes: Sequence[int], capacity: float) -> int:
    """How many instances hold all of `sizes` by first fit. No subset of them needs more."""
    loads: list[int] = []
    for size in sizes:
        fit = next((n for n, load in enumerate(loads) if load + size <= capacity), len(loads))
        loads[fit : fit + 1] = [sum(loads[fit : fit + 1]) + size]
    return len(loads)
