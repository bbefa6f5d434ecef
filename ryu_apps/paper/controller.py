"""The controller's own admission, for the demands of a simulation."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count

from algorithms.batch import Plan
from algorithms.books import Books
from algorithms.engine import Engine
from algorithms.settings import Settings
from netmodel.conditions import Failing
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Instance, Part
from netmodel.window import Window
from ryu_apps.admission.amend import Amend, Refusal
from ryu_apps.admission.new_terms import ending_at
from ryu_apps.admission.slot import Slot
from ryu_apps.core.proposal import RELEASE, Proposal, Swap
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.core.view import View
from ryu_apps.paper.edges import VirtualLoop, unlogged
from ryu_apps.paper.network import PaperNetwork
from ryu_apps.paper.records import paper_record
from ryu_apps.paper.run import PaperRun
from ryu_apps.paper.traffic import sends


class PaperController(PaperRun):
    """Takes demands as they are. A slot is a second of its time of day."""

    def __init__(
        self,
        engine: Engine,
        demands: Sequence[Demand],
        jointly: bool = False,
        may_fail: bool = False,
    ) -> None:
        self._jointly = jointly
        #: Stands for the time at which a record is made, which says who is older.
        self._drafts = count()
        hosts = dict.fromkeys(host for demand in demands for host in demand.hosts)
        self._network = network = PaperNetwork(engine.ledger.network, hosts)
        super().__init__(State(engine, network), network, VirtualLoop(), any(map(sends, demands)))
        self._may_fail = may_fail
        #: By function and server, the instances that were there when it failed.
        self._struck: dict[Failing, set[Instance]] = {}
        if moves_requests(engine.settings):
            self._look_at = 0.0

    def books(self) -> Books:
        """The ledger, once it has caught up with what has failed and what has been repaired."""
        return self._core.view.ledger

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

    def release(self, *ids: str) -> None:
        """End some demands that are in force, before the times that the core knows of."""
        records = [self._core.view.records[request_id] for request_id in ids]
        swaps = [Swap(record, record.released()) for record in records]
        self._loop.run(self._core.carry_out(Proposal(RELEASE, swaps)))
        self._settle()

    def is_in_force(self, request_id: str) -> bool:
        """Whether a demand has been admitted, and has not ended."""
        return request_id in self._core.view.records

    def set_down(self, parts: Collection[Failing]) -> None:
        """Have just these parts be down, and make all the repairs that can be made."""
        view = self._core.view
        self._struck = {
            part: self._struck[part] if part in self._struck else self._running(*part[1:])
            for part in parts
            if part[0] == "function"
        }
        dead = set[Instance]().union(*self._struck.values())
        changed = dead ^ self._instances.dead
        users = [user for instance in changed for user in view.ledger.instances.get(instance, ())]
        with unlogged():
            self._network.set_down(frozenset(_as_part(p) for p in parts if p[0] != "function"))
            self._instances.set_dead(dead)
        self._loop.run_until(self._at_rest)
        for record in filter(None, map(view.records.get, users)):
            self._note_carriage(record)

    def _running(self, server: str, function: str) -> set[Instance]:
        instances = self._core.view.ledger.instances
        return {i for i in instances if (i.server, i.function) == (server, function)}


def moves_requests(settings: Settings) -> bool:
    """Whether a simulation looks for other routes for the requests in force."""
    if settings.revert_s is None:
        return settings.is_own("move_policy")
    return settings.revert_s < math.inf


def _as_part(failing: Failing) -> Part:
    return (failing[1], failing[2]) if failing[0] == "link" else failing[1]


def _until_it_leaves(demand: Demand) -> Demand:
    if demand.slots and demand.window.end == math.inf:
        return demand.during(Window(demand.window.start, demand.leaves_at))
    return demand
