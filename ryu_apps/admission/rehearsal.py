"""A dry run whose many proposals are then made into one, which lands whole or not at all."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from flowrules.circuit import circuit_for
from netmodel.decision import Reason
from netmodel.demand import Demand
from ryu_apps.admission.decisions import Draft
from ryu_apps.core.conflicts import NO_LABEL_TO_CHANGE
from ryu_apps.core.gate import DryRun, Gate, Landing
from ryu_apps.core.proposal import (
    ADMISSION,
    AMENDMENT,
    RELEASE,
    Handover,
    Oust,
    Proposal,
    Stale,
    Swap,
)
from ryu_apps.core.records import Record, Rejected
from ryu_apps.core.verify import go_first
from ryu_apps.core.view import View

CROWDED = Stale("conflict", "other calls kept taking the room planned for its batch")


class Rehearsal(DryRun):
    """Keeps what was proposed. A request that is released and admitted again is replaced."""

    def __init__(self, real: Gate) -> None:
        super().__init__(real)
        self._proposals: list[Proposal] = []

    def _begin(self, proposal: Proposal) -> Landing:
        self._proposals.append(proposal)
        return super()._begin(proposal)

    def as_one(self, draft: Draft, demands: Mapping[str, Demand]) -> Proposal | Reason | None:
        """The proposal that takes the real view to this one; None if nothing was proposed."""
        if not self._proposals:
            return None
        return _Combination(self._real.view, self.view, self._proposals).make(draft, demands)


class _Combination:
    """Each request is in the proposal once, from how it really is to how the rehearsal left it."""

    def __init__(self, real: View, rehearsed: View, proposals: list[Proposal]) -> None:
        self._real, self._rehearsed = real, rehearsed
        self._admissions = [p for p in proposals if p.cause is ADMISSION]
        self._others = [p for p in proposals if p.cause is not ADMISSION]
        #: The ids that have their place in the proposal.
        self._placed = {swap.new.id for p in self._admissions for swap in p.swaps}
        releases = (swap for p in self._others if p.cause is RELEASE for swap in p.swaps)
        self._replaced = {new.id for _, new in releases if new.id in self._placed}
        #: Each request as the rehearsal first met it.
        self._met: dict[str, Record] = {}
        for proposal in proposals:
            for old, _ in (*proposal.swaps, *proposal.ousted, *proposal.retimed):
                if old:
                    self._met.setdefault(old.id, old)

    def make(self, draft: Draft, demands: Mapping[str, Demand]) -> Proposal | Reason:
        trial, swaps, replacements, plain = self._real.trial(), [], [], []
        for admission in self._admissions:
            for _, admitted in admission.swaps:
                # It is drafted afresh, since other calls have taken serials meanwhile.
                fresh = draft(trial, demands[admitted.id])
                planned = self._rehearsed.records[admitted.id].placement
                if planned is None:
                    return _pre_empted(admitted.name)
                if isinstance(fresh, Rejected):
                    return CROWDED
                new = fresh.placed(planned)
                if new.id in self._replaced:
                    replacement = self._replacement(admission, new)
                    if isinstance(replacement, Reason):
                        return replacement
                    replacements.append(replacement)
                else:
                    swaps.append(Swap(None, new))
                    plain.append(admission)
                trial.settle(new)
        ousted = self._ousts(oust for p in plain for oust in p.ousted)
        if refusal := self._pre_empts_its_own(ousted):
            return refusal
        first = [step for step in map(self._step, self._others) if step.swaps]
        if replacements:
            first = self._in_working_order([*first, *replacements])
        retimed = self._ousts(oust for p in plain for oust in p.retimed)
        why = next((p.why for p in plain if p.ousted), "")
        return Proposal(
            ADMISSION, swaps, ousted, chosen=True, why=why, retimed=retimed, first=first
        )

    def _pre_empts_its_own(self, ousted: list[Oust]) -> Reason | None:
        """A request that is changed may not give way to a new one, or lose its room to any."""
        giving_way = {old.id for old, _ in ousted}
        amendments = (p for p in self._others if p.cause is AMENDMENT)
        for _, new in (swap for proposal in amendments for swap in proposal.swaps):
            was, left = self._met[new.id], self._rehearsed.records.get(new.id, new)
            if new.id in giving_way or (was.placement and not left.placement):
                return _pre_empted(was.name)
        return None

    def _replacement(self, admission: Proposal, new: Record) -> Proposal | Reason:
        """It keeps its serial, so its new route is made ready beside the old one."""
        old, view, placement = self._as_it_stands(new.id), self._real, new.placement
        assert placement
        serial = old.circuit.serial or new.circuit.serial
        circuit = circuit_for(serial, new.request, new.demand, view.network.wiring)
        if circuit.entries == "shared" and not all(leg.trie for leg in placement.route.legs):
            return NO_LABEL_TO_CHANGE
        demand = replace(new.demand, entries=circuit.entries)
        new = replace(new, circuit=circuit, demand=demand, created_at=old.created_at)
        return admission._replace(
            cause=AMENDMENT,
            swaps=[Swap(old, new)],
            handovers=self._handed_on(old, new),
            ousted=self._ousts(admission.ousted),
            retimed=self._ousts(admission.retimed),
        )

    def _handed_on(self, old: Record, new: Record) -> list[Handover]:
        """A request's connections go with it, also to a shared instance that runs already."""
        held, wanted = old.installed, new.installed
        if not (held and wanted and old.request.chain == new.request.chain):
            return []
        pairs = (pair for route in wanted.routes for pair in old.stateful(held.route, route))
        return [(was, now) for was, now in pairs if was != now]

    def _step(self, proposal: Proposal) -> Proposal:
        swaps, in_place = [], proposal.in_place
        for old, new in proposal.swaps:
            if old and old.id not in self._placed:
                self._placed.add(old.id)
                final = self._rehearsed.records.get(old.id, new)
                in_place &= final.placement == new.placement
                swaps.append(Swap(self._as_it_stands(old.id), final))
        ousted, retimed = self._ousts(proposal.ousted), self._ousts(proposal.retimed)
        return proposal._replace(swaps=swaps, in_place=in_place, ousted=ousted, retimed=retimed)

    def _ousts(self, ousts: Iterable[Oust]) -> list[Oust]:
        merged = []
        for old, _ in ousts:
            if old.id not in self._placed:
                self._placed.add(old.id)
                merged.append(Oust(self._as_it_stands(old.id), self._rehearsed.records[old.id]))
        return merged

    def _as_it_stands(self, request_id: str) -> Record:
        """The record in force, if it is what the rehearsal began with."""
        met, standing = self._met[request_id], self._real.records.get(request_id)
        return standing if standing is not None and standing == met else met

    def _in_working_order(self, steps: list[Proposal]) -> list[Proposal]:
        """The rehearsal freed the room of all the replaced at once, but they turn one by one."""
        trial, ordered = self._real.trial(), list[Proposal]()
        while steps:
            left: list[Proposal] = []
            for step in steps:
                (left if go_first(trial, step) else ordered).append(step)
            if len(left) == len(steps):
                break
            steps = left
        return ordered + steps


def _pre_empted(name: str) -> Reason:
    return Reason("conflict", f"another of its requests would pre-empt {name}")
