"""One call's requests, decided as a time slot."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from algorithms.batch import Plan
from algorithms.engine import solve
from algorithms.retiming import lags
from algorithms.scaling.costs import SlotCosts, account, numbers
from flowrules.claims import Claims
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Placement
from ryu_apps.admission.decisions import Answer, CatchUp, Decisions, Draft
from ryu_apps.admission.families import Families
from ryu_apps.admission.together import plan_together
from ryu_apps.core.gate import Gate
from ryu_apps.core.records import Record

#: The replica policies that refuse input outside their special case.
_SPECIAL_CASES = ("pairs", "uniform")


class Decided(NamedTuple):
    """An answer for each request, in order, and each plan that a solver made on the way.

    A slot with shared chains has `costs`.
    """

    answers: list[Answer]
    plans: list[Plan]
    costs: SlotCosts | None
    #: The demands that were rejected for lack of room.
    crowded_out: list[Demand]


class Slot:
    """Works in rounds: plain requests one by one or `jointly`, then each family of chains together.

    Policies know nothing of matches, so a request that overlaps an earlier undecided one waits
    for a later round, when it is known whether that one has taken the packets.
    """

    def __init__(
        self,
        gate: Gate,
        demands: Sequence[Demand],
        draft: Draft,
        catch_up: CatchUp,
        jointly: bool = False,
    ) -> None:
        self._gate, self._demands, self._jointly = gate, demands, jointly
        self._decisions = Decisions(gate, draft, catch_up)
        self._families = Families(self._decisions)
        #: The demands that wait for each undecided one.
        self._behind: dict[str, list[Demand]] = defaultdict(list)

    async def decide(self) -> Decided:
        """Decide every request, and install those admitted. A call that fails leaves nothing."""
        decisions, due = self._decisions, self._demands
        await self._check_special_case()
        try:
            while due:
                if chains := await self._decide_plain(due):
                    for family in self._gate.view.families(chains):
                        await self._families.decide(family)
                await decisions.confirm(0)
                due = self._freed_by(due) if self._behind else []
        except Exception:
            await decisions.take_back()
            raise
        self._restate_victims()
        answers = [decisions.answers[demand.id] for demand in self._demands]
        return Decided(answers, self._families.plans, self._costs(), decisions.crowded_out)

    async def _check_special_case(self) -> None:
        """Let a policy raise its `InputError` now, before any part of the batch is carried out."""
        if len(self._demands) > 1 and self._gate.view.settings.replica_policy in _SPECIAL_CASES:
            view = self._gate.view
            if demands := [d for d in self._demands if d.replicated and d.id not in view.records]:
                await self._gate.solve(solve, view.problem(demands))

    async def _decide_plain(self, demands: Sequence[Demand]) -> list[Demand]:
        """Decide the requests without a chain. Returns the chains that are ready to be solved."""
        chains, joint, undecided = [], [], Claims(self._gate.view.network.place_of)
        for demand in demands:
            if (draft := await self._decisions.screen(demand)) is None:
                continue
            claims = draft.circuit.claims
            if earlier := undecided.holder(claims, draft.window):
                self._behind[earlier[0]].append(demand)
                undecided.add(demand.id, claims, draft.window)
            elif demand.chain:
                chains.append(draft.demand)
                undecided.add(demand.id, claims, draft.window)
            elif self._jointly and not self._declined(draft):
                joint.append(draft.demand)
                undecided.add(demand.id, claims, draft.window)
            else:
                await self._decide_alone(draft)
        for priority in sorted({demand.priority for demand in joint}, reverse=True):
            await self._decide_jointly([d for d in joint if d.priority == priority])
        return chains

    def _declined(self, draft: Record) -> bool:
        """The policy judges each request of a joint batch by the network as the batch finds it."""
        if self._gate.view.settings.is_own("joint_policy"):
            return False
        outcome = self._gate.view.decide(draft.demand)
        return isinstance(outcome, Reason) and outcome.code == "policy"

    async def _decide_jointly(self, demands: Sequence[Demand]) -> None:
        decisions, planned = self._decisions, await plan_together(self._gate, demands)
        for demand in sorted(demands, key=lambda d: not isinstance(planned.get(d.id), Placement)):
            if (draft := await decisions.screen(demand)) is None:
                continue
            outcome = planned.get(demand.id)
            if isinstance(outcome, Reason) and not demand.priority:
                decisions.reject(draft, outcome)
                self._gate.learn(draft.demand, outcome)
            elif (
                isinstance(outcome, Placement)
                and not lags(draft.demand, outcome.route)
                and not decisions.admit(draft.placed(outcome))
            ):
                self._gate.learn(draft.demand, outcome)
            else:
                await self._decide_alone(draft)

    async def _decide_alone(self, draft: Record) -> None:
        outcome = self._gate.view.decide(draft.demand)
        if isinstance(outcome, Placement) and lags(draft.demand, outcome.route):
            outcome = await self._decisions.admit_lagging(draft, outcome)
        elif isinstance(outcome, Placement):
            outcome = self._decisions.admit(draft.placed(outcome)) or outcome
        if isinstance(outcome, Reason) and draft.id not in self._decisions.answers:
            outcome = await self._decisions.try_harder(draft, outcome)
        self._gate.learn(draft.demand, outcome)

    def _freed_by(self, demands: Sequence[Demand]) -> list[Demand]:
        """The demands that waited for those of some which are now decided, in the call's order."""
        decided = (demand.id for demand in demands if demand.id in self._decisions.answers)
        freed = {waiting.id for first in decided for waiting in self._behind.pop(first, ())}
        return [demand for demand in self._demands if demand.id in freed]

    def _restate_victims(self) -> None:
        """A request may have given way to a later one of the same call."""
        answers = self._decisions.answers
        for displaced in [answer.displaced for answer in answers.values() if answer.displaced]:
            for victim in chain(*displaced):
                if victim.id in answers and (now := self._gate.view.records.get(victim.id)):
                    answers[victim.id] = answers[victim.id]._replace(record=now)

    def _costs(self) -> SlotCosts | None:
        if not any(demand.shared and demand.chain for demand in self._demands):
            return None
        ledger, families = self._gate.view.ledger, self._families
        return account(ledger, numbers(ledger) - families.launched, families.migrations)
