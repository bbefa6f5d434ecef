"""Carries out all of a call as one change, or none of it."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from netmodel.decision import Reason
from netmodel.demand import Demand
from ryu_apps.admission.decisions import Answer, Draft
from ryu_apps.admission.rehearsal import CROWDED, Rehearsal
from ryu_apps.admission.slot import Decided, Slot
from ryu_apps.core.gate import Gate
from ryu_apps.core.proposal import Proposal, Stale

#: A call is decided again when other calls have taken what its rehearsal counted on.
_MOST_REHEARSALS = 8

#: Makes a call's releases and changes on a rehearsal. Gives the slots to admit there, or why not.
Prelude = Callable[[Gate], Awaitable[Sequence[Sequence[Demand]] | Reason]]


class Ending(NamedTuple):
    """The answers of a call's last slot, and why nothing has changed, if that is so."""

    decided: Decided
    failure: Reason | None


class Atomic:
    """The call is decided as a dry run. Only if all of it passes there does anything move."""

    def __init__(self, gate: Gate, draft: Draft) -> None:
        self._gate, self._draft = gate, draft

    async def admit(self, demands: Sequence[Demand]) -> Decided:
        """Decide every request, and install all or none."""

        async def nothing_else(_: Gate) -> list[Sequence[Demand]]:
            return [demands]

        decided, failure = await self.carry_out(nothing_else)
        return _none_of(decided, failure) if failure else decided

    async def carry_out(self, prelude: Prelude) -> Ending:
        """Make the changes of a prelude, and admit the demands that it gives."""
        decided, refusal = Decided([], [], None, []), None
        for _ in range(_MOST_REHEARSALS):
            rehearsal = Rehearsal(self._gate)
            if isinstance(slots := await prelude(rehearsal), Reason):
                return Ending(Decided([], [], None, []), slots)
            for demands in slots:
                slot = Slot(rehearsal, demands, self._draft, _nobody_waits, jointly=True)
                decided = await slot.decide()
                if left_out := _left_out(decided):
                    return Ending(decided, left_out)
            proposal = rehearsal.as_one(self._draft, {d.id: d for slot in slots for d in slot})
            landing = self._gate.submit(proposal) if isinstance(proposal, Proposal) else proposal
            if isinstance(landing, Reason):
                if landing == refusal and not isinstance(landing, Stale):
                    return Ending(decided, landing)  # twice, so no other call is to blame
                refusal = landing
                continue
            failure = await landing if landing else None
            if failure is None:
                return Ending(self._as_landed(decided), None)
            if not isinstance(failure, Stale):
                return Ending(decided, failure)
        return Ending(decided, CROWDED)

    def _as_landed(self, decided: Decided) -> Decided:
        gate, answers = self._gate, []
        for answer in decided.answers:
            record = gate.view.records.get(answer.record.id)
            if record and record.placement and not answer.repeated:
                gate.learn(record.demand, record.placement)
            answers.append(answer._replace(record=record or answer.record))
        return decided._replace(answers=answers)


def _left_out(decided: Decided) -> Reason | None:
    for record, repeated, *_ in decided.answers:
        if not (repeated or record.placement):
            return Reason("conflict", f"its batch is atomic, and {record.name} was not admitted")
    return None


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
