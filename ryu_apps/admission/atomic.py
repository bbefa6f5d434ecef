"""Admits all of a batch as one change, or none of it."""

from collections.abc import Iterable, Sequence

from netmodel.decision import Reason
from netmodel.demand import Demand
from ryu_apps.admission.decisions import Answer, Draft
from ryu_apps.admission.slot import Decided, Slot
from ryu_apps.core.gate import DryRun, Gate, Landing
from ryu_apps.core.proposal import ADMISSION, Oust, Proposal, Stale, Swap
from ryu_apps.core.records import Record, Rejected

#: A batch is decided again when other calls have taken what its rehearsal counted on.
_MOST_REHEARSALS = 8
_CROWDED = Stale("conflict", "other calls kept taking the room planned for its batch")


class _Rehearsal(DryRun):
    """A dry run that keeps what was proposed."""

    def __init__(self, real: Gate) -> None:
        super().__init__(real)
        self.proposals: list[Proposal] = []

    def _begin(self, proposal: Proposal) -> Landing:
        self.proposals.append(proposal)
        return super()._begin(proposal)


class Atomic:
    """The batch is decided as a dry run. Only if all of it is admitted there does anything move."""

    def __init__(self, gate: Gate, demands: Sequence[Demand], draft: Draft) -> None:
        self._gate, self._demands, self._draft = gate, demands, draft
        self._own = {demand.id for demand in demands}

    async def decide(self) -> Decided:
        """Decide every request, and install all or none."""
        for _ in range(_MOST_REHEARSALS):
            rehearsal = _Rehearsal(self._gate)
            slot = Slot(rehearsal, self._demands, self._draft, _nobody_waits, jointly=True)
            decided = await slot.decide()
            fresh = [answer.record for answer in decided.answers if not answer.repeated]
            if left_out := [record for record in fresh if not record.placement]:
                why = f"its batch is atomic, and {left_out[0].name} was not admitted"
                return _none_of(decided, Reason("conflict", why))
            failure = await self._commit(rehearsal, [record.id for record in fresh])
            if failure is None:
                return self._as_landed(decided)
            if not isinstance(failure, Stale):
                return _none_of(decided, failure)
        return _none_of(decided, _CROWDED)

    async def _commit(self, rehearsal: _Rehearsal, ids: list[str]) -> Reason | None:
        """Moves come first, since they do no harm. All else is one proposal."""
        admissions = [p for p in rehearsal.proposals if p.cause is ADMISSION]
        for proposal in rehearsal.proposals:
            if proposal.cause is not ADMISSION and await self._replay(proposal):
                return _CROWDED
        if not ids:
            return None
        trial, swaps = self._gate.view.trial(), []
        demands = {demand.id: demand for demand in self._demands}
        for request_id in ids:  # afresh, since other calls have taken serials meanwhile
            draft, planned = (
                self._draft(trial, demands[request_id]),
                rehearsal.view.records[request_id],
            )
            if isinstance(draft, Rejected) or not planned.placement:
                return _CROWDED
            swaps.append(Swap(None, draft.placed(planned.placement)))
            trial.settle(swaps[-1].new)
        ousted = self._merged(rehearsal, (oust for p in admissions for oust in p.ousted))
        retimed = self._merged(rehearsal, (oust for p in admissions for oust in p.retimed))
        why = next((p.why for p in admissions if p.ousted), "")
        landing = self._gate.submit(
            Proposal(
                ADMISSION, swaps, list(ousted.values()), chosen=True, why=why,
                retimed=[oust for r, oust in retimed.items() if r not in ousted],
            )
        )  # fmt: skip
        return _CROWDED if isinstance(landing, Reason) else await landing

    async def _replay(self, proposal: Proposal) -> Reason | None:
        swaps = [
            Swap(self._real(old), new)
            for old, new in proposal.swaps
            if old and old.id not in self._own
        ]
        return await self._gate.carry_out(proposal._replace(swaps=swaps)) if swaps else None

    def _merged(self, rehearsal: _Rehearsal, ousts: Iterable[Oust]) -> dict[str, Oust]:
        """Each request that gives way, from how it was at first to how it is in the end."""
        merged: dict[str, Oust] = {}
        for old, _ in ousts:
            if old.id not in self._own and old.id not in merged:
                merged[old.id] = Oust(self._real(old), rehearsal.view.records[old.id])
        return merged

    def _real(self, rehearsed: Record) -> Record:
        """The record in force, if it is what the rehearsal had."""
        standing = self._gate.view.records.get(rehearsed.id)
        return standing if standing is not None and standing == rehearsed else rehearsed

    def _as_landed(self, decided: Decided) -> Decided:
        gate, answers = self._gate, []
        for answer in decided.answers:
            record = gate.view.records.get(answer.record.id)
            if record and record.placement and not answer.repeated:
                gate.learn(record.demand, record.placement)
            answers.append(answer._replace(record=record or answer.record))
        return decided._replace(answers=answers)


async def _nobody_waits() -> None:
    pass


def _none_of(decided: Decided, reason: Reason) -> Decided:
    answers = [
        answer
        if answer.repeated
        else Answer(answer.record.rejected(answer.record.reason or reason))
        for answer in decided.answers
    ]
    return Decided(answers, [], None, [])
