"""The controller's own admission, for the demands of a simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from algorithms.batch import Plan
from algorithms.engine import Engine
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.window import Window
from ryu_apps.admission.amend import Amend, Refusal
from ryu_apps.admission.new_terms import ending_at
from ryu_apps.admission.slot import Slot
from ryu_apps.core.proposal import RELEASE, propose
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.core.view import View
from ryu_apps.paper.edges import VirtualLoop
from ryu_apps.paper.network import PaperNetwork
from ryu_apps.paper.records import paper_record
from ryu_apps.paper.run import PaperRun
from ryu_apps.paper.traffic import sends


class PaperController(PaperRun):
    """Takes demands as they are. A slot is a second of its time of day."""

    def __init__(self, engine: Engine, demands: Sequence[Demand], jointly: bool = False) -> None:
        self._jointly = jointly
        #: Stands for the time at which a record is made, which says who is older.
        self._drafts = count()
        hosts = dict.fromkeys(host for demand in demands for host in demand.hosts)
        network = PaperNetwork(engine.ledger.network, hosts)
        super().__init__(State(engine, network), network, VirtualLoop(), any(map(sends, demands)))
        if engine.settings.revert_s not in (None, math.inf):
            self._look_at = 0.0

    def booked(self) -> list[Demand]:
        """The demands that hold room, oldest first, each with the window that is booked."""
        return [record.demand for record in self._core.view.records.values() if record.placement]

    def decide(self, demands: Sequence[Demand]) -> list[Plan]:
        """Decide demands as one call. Returns the plans that solvers have made for them."""

        def draft(view: View, demand: Demand) -> Record:
            demand = view.to_plan(demand, demand.window) if demand.transfer else demand
            return paper_record(_until_it_leaves(demand), next(self._drafts))

        slot = Slot(
            self._core, demands, draft, lambda: self._repairs.catch_up(math.inf), self._jointly
        )
        decided = self._loop.run(slot.decide())
        for answer in decided.answers:
            if answer.record.reason and not isinstance(answer.record, Record):
                self.outcomes[answer.record.id] = answer.record.reason
        self._settle()
        return decided.plans

    def change(self, demand: Demand) -> Reason | None:
        """Give a demand that is in force other rates, receivers, priority or end, if it may."""
        old = self._core.view.records[demand.id]
        terms = paper_record(demand.during(old.demand.window), old.created_at)
        new = ending_at(replace(old, request=terms.request, demand=terms.demand), demand.window.end)
        outcome = self._loop.run(Amend(self._core, old).to(new))
        self._settle()
        return outcome.reason if isinstance(outcome, Refusal) else None

    def release(self, request_id: str) -> None:
        """End a demand that is in force before its time."""
        record = self._core.view.records[request_id]
        self._loop.run(self._core.carry_out(propose(RELEASE, record, record.released())))
        self._settle()


def _until_it_leaves(demand: Demand) -> Demand:
    if demand.slots and demand.window.end == math.inf:
        return demand.during(Window(demand.window.start, demand.leaves_at))
    return demand
