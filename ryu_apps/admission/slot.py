"""One call's requests, decided as a time slot: decide, reserve, install, confirm."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from algorithms.batch import Migration, Plan
from algorithms.engine import families, solve
from algorithms.scaling.costs import SlotCosts, account, numbers
from flowrules.circuit import Circuit
from flowrules.traffic import Claims, Traffic
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.request import Request
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.intake import Intake
from ryu_apps.admission.migrations import migrate, rehearse, solve_in_place
from ryu_apps.admission.records import Record
from ryu_apps.framework import off_hub, sleep
from ryu_apps.store.base import StoreError

log = logging.getLogger(__name__)

#: A long batch gives the hub a turn this often.
_DECISIONS_PER_TURN = 200
#: The replica policies that refuse input outside their special case.
_SPECIAL_CASES = ("pairs", "uniform")


class Answer(NamedTuple):
    """A record, and whether it stood already."""

    record: Record
    repeated: bool = False


class Decided(NamedTuple):
    """An answer for each request, in order, and each plan that a solver made on the way.

    A slot with shared chains has `costs`.
    """

    answers: list[Answer]
    plans: list[Plan]
    costs: SlotCosts | None


class Slot:
    """Works in rounds: plain requests one by one, then each family of chains together.

    Policies know nothing of matches, so a request that overlaps an earlier undecided one waits
    for a later round, when it is known whether that one has taken the packets.
    """

    def __init__(
        self, deployer: Deployer, intake: Intake, requests: Sequence[Request], dry_run: bool
    ) -> None:
        self._deployer = deployer
        self._engine = deployer.engine
        self._registry = deployer.registry
        self._intake = intake
        self._dry_run = dry_run
        self._demands = intake.demands(requests)
        self._requests = {d.id: r for d, r in zip(self._demands, requests, strict=True)}
        self._claims: dict[str, list[Traffic]] = {}
        self._answers: dict[str, Answer] = {}
        self._plans: list[Plan] = []
        self._migrations: list[Migration] = []
        self._launched: set[int] = set()
        #: What a dry run's plan would cost.
        self._foreseen: SlotCosts | None = None
        #: Decided, but neither installed nor recorded yet.
        self._fresh: list[Record] = []

    def decide(self) -> Decided:
        """Decide every request, and install those admitted."""
        self._check_special_case()
        try:
            self._decide_in_rounds()
        except StoreError:
            self._take_back()
            raise
        return Decided(
            [self._answers[demand.id] for demand in self._demands], self._plans, self._costs()
        )

    def _decide_in_rounds(self) -> None:
        waiting = self._demands
        while waiting:
            with self._deployer.changing():
                chains = self._decide_plain(waiting)
                self._carry_out()
            for family in families(chains):
                self._decide_together(family)
            waiting = [demand for demand in waiting if demand.id not in self._answers]

    def _take_back(self) -> None:
        """Release what earlier rounds admitted, since the call fails as a whole."""
        with self._deployer.changing():
            mine = [
                standing
                for record, repeated in self._answers.values()
                if (standing := self._registry.admitted.get(record.id))
                and standing.created_at == record.created_at
                and not repeated
            ]
            self._deployer.remove(mine, regardless=True)

    def _check_special_case(self) -> None:
        """Let a policy raise its `InputError` now, before any part of the batch is carried out."""
        if len(self._demands) > 1 and self._engine.settings.replica_policy in _SPECIAL_CASES:
            with self._deployer.changing():
                admitted = self._registry.admitted
                demands = [d for d in self._demands if d.replicated and d.id not in admitted]
                problem = self._engine.problem(demands)
            if demands:
                off_hub(solve, problem)

    def _costs(self) -> SlotCosts | None:
        if not any(demand.shared and demand.chain for demand in self._demands):
            return None
        ledger = self._engine.ledger
        return self._foreseen or account(ledger, numbers(ledger) - self._launched, self._migrations)

    def _decide_plain(self, demands: Sequence[Demand]) -> list[Demand]:
        """Returns the chains whose turn has come."""
        decide = self._engine.preview if self._dry_run else self._engine.admit
        chains, undecided = [], Claims()
        for demand in _in_turns(demands):
            if not undecided.holder(self._claims.get(demand.id, ())):
                if (circuit := self._screen(demand)) is None:
                    continue
                if not undecided.holder(circuit.claims):
                    if not demand.chain:
                        self._settle(demand, decide(demand), circuit)
                        continue
                    chains.append(demand)
                self._claims[demand.id] = circuit.claims
            undecided.add(demand.id, self._claims[demand.id])
        return chains

    def _decide_together(self, demands: list[Demand]) -> None:
        ledger = self._engine.ledger
        with self._deployer.changing():
            problem, seen = self._engine.problem(demands), dict(ledger.placements)
        plan = off_hub(solve, problem)
        with self._deployer.changing():
            if self._dry_run:
                if demands[0].shared and (trial := rehearse(ledger, plan, seen)):
                    self._foreseen = account(trial, numbers(ledger), plan.migrations)
                self._book(demands, plan)
                return
            # Nothing is moved for the sake of a plan that holds only in part.
            stale = list(filter(self._screen, demands)) if plan.migrations else demands
            if not plan.migrations or (stale == demands and rehearse(ledger, plan, seen)):
                stale = self._follow(demands, plan)
            self._carry_out()
            if stale:
                log.info("solving again for %d requests whose plan went stale", len(stale))
                # Nothing can change under this plan, because the turn is kept.
                stale = self._follow(stale, off_hub(solve, self._engine.problem(stale)))
                assert not stale, "a plan does not fit the ledger that it was made on"

    def _follow(self, demands: Sequence[Demand], plan: Plan) -> list[Demand]:
        """Make a plan's migrations and `_book` it; or, if one fails, a plan that needs none."""
        for migration in plan.migrations:
            if why := migrate(self._deployer, migration):
                plan = off_hub(solve_in_place, self._engine.problem(demands), plan, why)
                break
            self._migrations.append(migration)
        before = numbers(self._engine.ledger)
        stale = self._book(demands, plan)
        self._launched |= numbers(self._engine.ledger) - before
        return stale

    def _book(self, demands: Sequence[Demand], plan: Plan) -> list[Demand]:
        """Carry a plan's outcomes out. Returns the demands for which it no longer holds."""
        self._plans.append(plan)
        book: Callable[[Demand, Outcome], Outcome | None] = (
            (lambda _, outcome: outcome) if self._dry_run else self._engine.book
        )
        stale = []
        for demand in _in_turns(demands):
            if circuit := self._screen(demand):
                if outcome := book(demand, plan.outcomes[demand.id]):
                    self._settle(demand, outcome, circuit)
                else:
                    stale.append(demand)
        self._carry_out()
        return stale

    def _screen(self, demand: Demand) -> Circuit | None:
        """The demand's circuit; None if it has been answered without a policy."""
        request, standing = self._requests[demand.id], self._registry.admitted.get(demand.id)
        if standing and standing.request == request:
            self._answers[demand.id] = Answer(standing, repeated=True)
            return None
        circuit = self._intake.circuit(request, demand)
        if isinstance(circuit, Reason):
            self._settle(demand, circuit)
            return None
        return circuit

    def _settle(self, demand: Demand, outcome: Outcome, circuit: Circuit | None = None) -> None:
        request, now = self._requests[demand.id], time.time()
        if isinstance(outcome, Reason):
            record = Record(demand.id, request, now, reason=outcome)
        else:
            expires_at = now + request.duration_s if request.duration_s else None
            record = Record(
                demand.id, request, now, "active", circuit, outcome, None, expires_at, demand
            )
        self._answers[demand.id] = Answer(record)
        if not self._dry_run:
            self._fresh.append(record)
            if record.circuit:
                self._registry.hold(record)

    def _carry_out(self) -> None:
        records, self._fresh = self._fresh, []
        failures = self._deployer.install(records) if records else {}
        for record in records:
            if record.id in failures:
                record = record.rejected(failures[record.id])
                self._answers[record.id] = Answer(record)
            if record.reason and record.id not in self._registry.admitted:
                self._registry.put(record)


def _in_turns(demands: Sequence[Demand]) -> Iterator[Demand]:
    for count, demand in enumerate(demands, 1):
        yield demand
        if count % _DECISIONS_PER_TURN == 0:
            sleep(0)
