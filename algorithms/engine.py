"""The engine that the controller and the simulator share: policies at work on one ledger."""

import copy
import pkgutil
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

from algorithms.batch import BatchPolicy, Plan, Problem, placements_in
from algorithms.books import Books
from algorithms.deadline import Deadline
from algorithms.fairness import fair_shares
from algorithms.ledger import Ledger
from algorithms.moving_aside import Aside, AtRest, is_simple, move_aside
from algorithms.own.finding import find_own, own_policies
from algorithms.own.plans import own_plan
from algorithms.routing.chooser import Chooser
from algorithms.routing.exponential import Exponential
from algorithms.routing.guarded import Guarded
from algorithms.routing.policy import Policy, PolicyError, Shortest
from algorithms.routing.priced import Priced
from algorithms.routing.prices import Prices
from algorithms.routing.router import Router, fewest_links
from algorithms.routing.trees import TREES
from algorithms.scaling.migration import carry_out, needed_for
from algorithms.settings import BUILT_IN, Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import NOWHERE, Demand
from netmodel.network import Link, Network, Server, Switch
from netmodel.placement import Endpoint, Instance, Placement
from netmodel.window import Window

#: Enough for a policy that learns to revise its prices once.
_WARM_UP_ROUNDS = 20
#: How often a slot is solved again without the demands that cannot pay their toll.
_MOST_RETRIES = 2
_QUICKEST = {"scaling_policy": "multistage", "replica_policy": "greedy"}
#: A placeholder demand, for a problem that has no new demands and only moves running chains.
_ANY = Demand("", NOWHERE, (), 0)

POLICIES: dict[str, Callable[[Settings], Policy]] = {
    "priced": Priced,
    "shortest": Shortest,
    "exponential": Exponential,
}

#: By setting and by its value. They are named, not imported, so that solvers load only if used.
BATCH_POLICIES = {
    "chain_policy": {
        "lp-rounding": "algorithms.chains.rounding:lp_rounding",
        "min-hop": "algorithms.chains.min_hop:min_hop",
        "literal-min-hop": "algorithms.literal_baselines:literal_min_hop",
        "cheapest-first": "algorithms.chains.cheapest_first:cheapest_first",
        "assignment": "algorithms.chains.assignment:assignment",
        "optimal": "algorithms.chains.optimal:optimal",
    },
    "scaling_policy": {
        "local-search": "algorithms.scaling.local_search:local_search",
        "multistage": "algorithms.scaling.multistage:multistage",
        "literal-multistage": "algorithms.literal_baselines:literal_multistage",
        "launch-only": "algorithms.scaling.launch_migrate:launch_only",
        "launch-migrate": "algorithms.scaling.launch_migrate:launch_migrate",
        "optimal": "algorithms.scaling.optimal:optimal",
    },
    "replica_policy": {
        "packing": "algorithms.replicas.payment_packing:packing",
        "greedy": "algorithms.replicas.greedy:greedy",
        "exponential": "algorithms.replicas.exponential:exponential",
        "pairs": "algorithms.replicas.pairs:pairs",
        "uniform": "algorithms.replicas.uniform:uniform",
        "optimal": "algorithms.replicas.optimal:optimal",
    },
}


def routing_policy(settings: Settings) -> Callable[[Settings], Policy]:
    """What makes the policy for unicast and multicast. A user's is put under guard."""
    if settings.is_own("policy"):
        return partial(Guarded, find_own(settings, "policy"))
    return POLICIES[settings.name_of("policy")]


class Engine:
    """Decides demands and books those that it admits.

    A plain demand is decided at once. Chains are decided a slot at a time, by a `solve` that
    needs nothing from the engine but a `problem`.
    """

    def __init__(self, network: Network, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        own_policies(self.settings)  # so that one which cannot be loaded is refused at once
        self._new_policy = routing_policy(self.settings)
        self.policy = self._new_policy(self.settings)
        #: The policy of each tenant, if it is one that keeps them apart.
        self.tenant_policies: dict[str, Policy] = {}
        self.ledger = Ledger(network, self.settings.entries)
        self.ledger.trusted = True
        #: The demand behind each chain that is booked.
        self.running: dict[str, Demand] = {}

    def copy(self) -> "Engine":
        """An engine with the same policies, whose bookings are its own from now on."""
        twin = copy.copy(self)
        twin.ledger, twin.running = self.ledger.copy(), dict(self.running)
        return twin

    def policy_of(self, tenant: str | None) -> Policy:
        """The policy that decides, and learns from, a tenant's requests."""
        if tenant is None or not self.policy.per_tenant:
            return self.policy
        if tenant not in self.tenant_policies:
            self.tenant_policies[tenant] = self._new_policy(self.settings)
        return self.tenant_policies[tenant]

    def router(self, demand: Demand, ledger: Books | None = None) -> Router:
        """The policy's router, on the room that a demand has in the ledger or in a copy of it."""
        return self.policy_of(demand.tenant).router((ledger or self.ledger).room_for(demand))

    def preview(self, demand: Demand) -> Outcome:
        """What `admit` would answer. Changes nothing."""
        if demand.chain:
            return solve(self.tolled(self.problem([demand]))).outcomes[demand.id]
        room, policy = self.ledger.room_for(demand), self.policy_of(demand.tenant)
        outcome = policy.decide(room, demand)
        if not isinstance(outcome, Reason):
            return outcome
        if demand.priority and outcome.code == "policy":  # it may pre-empt, so it is not declined
            return policy.router(room).place(demand)
        return room.graph.explain(outcome)

    def objection(self, demand: Demand, placement: Placement | None) -> Reason | None:
        """Why the policy declines a placement that it did not choose, if it does. Changes nothing.

        What the demand holds counts as free. One that has no placement is judged by its terms.
        """
        if demand.priority:
            return None
        policy, room = self.policy_of(demand.tenant), self.ledger.room_for(demand)
        if room.booking(demand.id):
            room = room.copy()
            room.release(demand.id)
        if demand.chain:
            if self.settings.is_own(deciding_setting(demand)):  # it pays no prices
                return None
            toll = policy.toll(room, [demand])
            return toll.refusal(room, demand.id, placement) if toll and placement else None
        return policy.review(room, demand, placement)

    def may_move_others(self, demand: Demand, reason: Reason) -> bool:
        """Whether the policy would have others move for a demand that has been rejected."""
        wants_room = reason.code in ("bandwidth", "tcam", "delay") and is_simple(demand)
        return wants_room and self.policy_of(demand.tenant).may_move(demand)

    def way_aside(self, demand: Demand, at_rest: AtRest) -> Aside | None:
        """The moves that would make room for a demand, if any are found. Changes nothing."""
        return move_aside(self.ledger, self.policy_of(demand.tenant), demand, at_rest)

    def admit(
        self, demand: Demand, make_way: Callable[[Demand], Placement | None] | None = None
    ) -> Outcome:
        """Decide one demand, and book its placement. `make_way` may move others to find it one."""
        if demand.chain:
            return self.admit_together([demand]).outcomes[demand.id]
        outcome = self.preview(demand)
        if make_way and isinstance(outcome, Reason) and self.may_move_others(demand, outcome):
            outcome = make_way(demand) or outcome
        if not isinstance(outcome, Reason):
            outcome = self.ledger.book(demand, outcome) or outcome
        try:
            self.learn(demand, outcome)
        except PolicyError:
            if not isinstance(outcome, Reason):
                self.release(demand.id)
            raise
        return outcome

    def learn(self, demand: Demand, outcome: Outcome) -> None:
        """Tell the policy of a decision, once it is booked."""
        policy = self.policy_of(demand.tenant)
        learn = policy.learn_chain if demand.chain else policy.learn
        learn(self.ledger.room_for(demand), demand, outcome)

    def admit_together(self, demands: Sequence[Demand]) -> Plan:
        """Decide one of a slot's `families`, and book the plan."""
        plan = solve(self.tolled(self.problem(demands)))
        moved = {r: self.ledger.placements[r] for m in plan.migrations for r in m.placements}
        try:
            self._carry_out(plan, demands)
        except PolicyError:
            for demand in demands:
                self.release(demand.id)
            for request_id, placement in moved.items():
                self.ledger.reserve(request_id, placement, force=True)
            raise
        return plan

    def _carry_out(self, plan: Plan, demands: Sequence[Demand]) -> None:
        for migration in plan.migrations:
            refusal = carry_out(self.ledger, migration)
            assert refusal is None, f"a planned migration does not fit: {refusal}"
        for demand in demands:
            outcome = plan.outcomes[demand.id]
            if isinstance(outcome, Placement) and (refusal := self.book(demand, outcome)):
                # Joining a shared instance can prolong it into time that is reserved for others.
                assert self.ledger.books_ahead, f"the plan for {demand.id} does not fit: {refusal}"
                outcome = plan.outcomes[demand.id] = refusal
            self.learn(demand, outcome)

    def problem(
        self,
        demands: Sequence[Demand],
        running: Mapping[str, Demand] | None = None,
        ledger: Books | None = None,
        anew: Iterable[str] = (),
    ) -> Problem:
        """One of the `families`, with a snapshot of everything that deciding it needs.

        A policy may move only those of the `running` chains that have the same room as the family.
        Demands that are placed `anew` give up a plan, but keep instances until the new ones run.
        """
        ledger, running = ledger or self.ledger, self.running if running is None else running
        longest = max(demands, key=lambda demand: demand.window.end, default=_ANY)
        room = ledger.room_for(longest).copy()
        room.stays = {}
        for request_id in anew:
            room.release(request_id)
            if kept := ledger.placements.get(request_id):
                room.reserve(f"/{request_id}", kept, force=True)
        barred, window = ledger.barred(longest), longest.window
        alike = {
            request_id: demand
            for request_id, demand in running.items()
            if ledger.barred(demand) == barred
            and (demand.window == window or not ledger.books_ahead)
            and not demand.strict
            and (demand.burst_ms == longest.burst_ms or not ledger.counts_bursts(longest.burst_ms))
        }
        hide_unusable(ledger, room, window, alike)
        return Problem(room, demands, self.settings, alike)

    def tolled(self, problem: Problem) -> Problem:
        """The problem, with the prices that new requests pay. Those with a priority pay none."""
        paying = [demand for demand in problem.demands if not demand.priority]
        policy = self.policy_of(paying[0].tenant if paying else None)
        return problem._replace(toll=policy.toll(problem.ledger, paying))

    def book(self, demand: Demand, placement: Placement) -> Reason | None:
        """Book a placement for a demand's window, in place of what it holds; or say why not."""
        refusal = self.ledger.book(demand, placement)
        if demand.chain and not (refusal or demand.window.ahead):
            self.running[demand.id] = demand
        return refusal

    def release(self, request_id: str) -> None:
        """Give back whatever a request holds."""
        self.ledger.release(request_id)
        self.running.pop(request_id, None)

    def families(self, demands: Iterable[Demand]) -> list[list[Demand]]:
        """The chains, in groups that share a policy and their room, the highest priority first."""
        demands = [demand for demand in demands if demand.chain]
        if not demands:
            return []
        ledger, settings = self.ledger, list(BATCH_POLICIES)
        room = cache(lambda window: ledger.room(window).tobytes() if ledger.books_ahead else None)
        bursts_count = ledger.counts_bursts(max(demand.burst_ms for demand in demands))
        groups: dict[Hashable, list[Demand]] = {}
        for demand in demands:
            when = demand.window if demand.window.ahead else room(demand.window)
            # A strict chain is alone, since a policy cannot tell whether two of them fit together.
            queues = demand.strict and demand.id, bursts_count and demand.burst_ms
            # So is one with `apart_from`, since a policy cannot keep two of its chains apart.
            where = ledger.barred(demand), bool(demand.apart_from) and demand.id
            key = demand.priority, deciding_setting(demand), where, when, queues
            groups.setdefault(key, []).append(demand)
        return sorted(
            groups.values(), key=lambda g: (-g[0].priority, settings.index(deciding_setting(g[0])))
        )


def hide_unusable(ledger: Books, room: Ledger, window: Window, running: dict[str, Demand]) -> None:
    """Keep policies from joining or moving the shared instances that they cannot count on.

    Removes from `room` each one that is unreachable, is migrating, is on an overbooked server, or
    cannot run to the end of `window` because of a reservation. Removes its users from `running`.
    """
    servers = {server.name for server in room.network.servers if server.switch in room.graph.index}
    numbers = Counter(instance.number for instance in room.instances)
    for instance in [instance for instance in room.instances if instance.shared]:
        settled = instance.server in servers and numbers[instance.number] == 1
        if not (settled and _can_stay(ledger, instance, window.end)):
            for user in room.instances.pop(instance):
                running.pop(user, None)


def _can_stay(ledger: Books, instance: Instance, until: float) -> bool:
    """Whether an instance's server has room for it from now until some time."""
    if ledger.free_mhz(instance.server) < 0:
        return False
    if not ledger.books_ahead or ledger.end_of(instance) >= until:
        return True
    room = ledger.room(Window(ledger.end_of(instance), until))
    return room.item(ledger.slots["server", instance.server]) >= instance.mhz


def place_quickly(room: Books, demand: Demand, settings: Settings) -> Outcome:
    """A placement for one demand, by the quickest methods, and with no prices. Books nothing."""
    if not demand.chain:
        return fewest_links(room, TREES[settings.tree]).place(demand)
    quickest = settings.with_default("chain_policy").model_copy(update=_QUICKEST)
    problem = Problem(room.copy(), [demand], quickest, {})
    problem.ledger.release(demand.id)
    hide_unusable(room, problem.ledger, demand.window, {})
    return solve(problem).outcomes[demand.id]


def deciding_setting(demand: Demand) -> str:
    """The setting that names the policy for a demand."""
    if not demand.chain:
        return "policy"
    if demand.replicated:
        return "replica_policy"
    return "scaling_policy" if demand.shared else "chain_policy"


def solve(problem: Problem) -> Plan:
    """Run the policy for a problem's family. It may take long, and is safe in any thread."""
    setting, settings = deciding_setting(problem.demands[0]), problem.settings
    if settings.is_own(setting):
        return own_plan(setting, problem)
    name = settings.name_of(setting)
    policy: BatchPolicy = pkgutil.resolve_name(BATCH_POLICIES[setting][name])
    if setting == "replica_policy":  # chapter 5's policies all maximize payments
        demands = [replace(demand, payment=settings.worth(demand)) for demand in problem.demands]
        problem = problem._replace(demands=demands)
    # The thesis's policies stay as it has them, and `optimal` is the best for the slot alone.
    if problem.toll and name == BUILT_IN[setting][0]:
        plan = _with_toll(policy, problem)
    else:
        plan = policy(problem)
    explain = problem.ledger.graph.explain
    return plan._replace(outcomes={name: explain(o) for name, o in plan.outcomes.items()})


def _with_toll(policy: BatchPolicy, problem: Problem) -> Plan:
    """Decline what costs more than it is worth, and offer its room to the others."""
    toll, demands, settings = problem.toll, problem.demands, problem.settings
    assert toll
    deadline, declined = Deadline(settings.time_limit_s), dict[str, Outcome]()
    for _ in range(1 + _MOST_RETRIES):
        began = deadline.left()
        limited = settings.model_copy(update={"time_limit_s": began})
        plan = policy(Problem(problem.ledger.copy(), demands, limited, problem.running))
        placed = placements_in(plan.outcomes)
        refusals = {name: toll.refusal(problem.ledger, name, p) for name, p in placed.items()}
        dear = {name: refusal for name, refusal in refusals.items() if refusal}
        declined |= dear
        demands = [demand for demand in demands if demand.id not in dear]
        if not demands:
            return Plan(declined)
        worth_retrying = dear and (plan.migrations or len(placed) < len(plan.outcomes))
        if not worth_retrying or deadline.left() < began / 2:
            break
    outcomes = plan.outcomes | declined
    if dear:
        kept = needed_for(problem.ledger, plan.migrations, placements_in(outcomes))
        plan = plan._replace(migrations=kept)
    return plan._replace(outcomes={demand.id: outcomes[demand.id] for demand in problem.demands})


def warm_up(settings: Settings | None = None, chains: bool = True) -> None:
    """Compile or load the kernels that a lone request needs, so that none has to wait for that."""
    network = Network(
        switches=tuple(Switch(name=name) for name in "abc"),
        links=(Link(a="a", b="b"), Link(a="b", b="c")),
        servers=(Server(name="m", switch="b"),),
    )
    a, b, c = (Endpoint(name, name) for name in "abc")
    tree = (settings or Settings()).tree
    for policy, horizon in product(POLICIES, (None, 2 * _WARM_UP_ROUNDS + 1)):
        engine = Engine(network, Settings(policy=policy, tree=tree, horizon=horizon))
        for number in range(_WARM_UP_ROUNDS):
            engine.admit(Demand(f"path {number}", a, (c,), 1))
            engine.admit(Demand(f"tree {number}", a, (b, c), 1))
        engine.release("path 0")
    # A request would reach this kernel only under overload.
    Prices(engine.ledger, {}, (), {}, None).cost_if_scarce({})
    Chooser(engine.settings).offer(engine.ledger, Demand("choice", a, (c,), 1))
    engine.admit(Demand("both ways", a, (c,), 1, reverse_kbps=1))
    engine.admit(Demand("shared", a, (c,), 1, entries="shared"))
    fair_shares([1], [{0: 1}], {0: 1})
    engine.admit(Demand("later", a, (c,), 1, window=Window(1, 2)))
    engine.ledger.timeline.above(engine.ledger.residual)
    if chains:
        engine.admit(Demand("chain", a, (c,), 1, chain=(network.catalogue["nat"],)))
