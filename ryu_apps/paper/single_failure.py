"""Tries failures with the controller's own repairs."""

from collections import defaultdict
from collections.abc import Iterable

from algorithms.engine import Engine
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Part, link_between
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.paper.edges import VirtualLoop, paper_core, unlogged
from ryu_apps.paper.network import PaperNetwork
from ryu_apps.paper.records import paper_record
from ryu_apps.recovery.lapses import lapses
from ryu_apps.recovery.repairs import Repairs

#: A failure is taken to last, so instances that serve nobody are soon given up.
_HOLD_DOWN_S = 1.0


class SingleFailures:
    """Begins each failure from the demands that an engine has booked, and leaves that as it is."""

    def __init__(self, engine: Engine, booked: Iterable[Demand], now: float) -> None:
        demands, self._now = list(booked), now
        hosts = dict.fromkeys(host for demand in demands for host in demand.hosts)
        self._network = PaperNetwork(engine.ledger.network, hosts)
        self._state = State(engine.copy(), self._network)
        #: The requests whose traffic crosses each link and switch.
        self._users: dict[Part, list[str]] = defaultdict(list)
        for age, demand in enumerate(demands):
            placement = engine.ledger.booking(demand.id)
            assert placement
            self._state.settle(paper_record(demand, age).placed(placement))
            for arc in (arc for leg in placement.route.legs for arc in leg.links):
                for part in (link_between(*arc), arc[1]):
                    self._users[part].append(demand.id)

    def without(self, part: Part) -> dict[str, Outcome]:
        """What becomes of each request whose traffic moves or stops when a link or switch fails."""
        loop, state, changed = VirtualLoop(), self._state.copy(following=True), set[str]()
        core = paper_core(loop, state, self._network, lambda: self._now)
        core.listeners.append(lambda change, _: changed.update(p.new.id for p in change.parts))
        repairs = Repairs(core, _HOLD_DOWN_S)
        repairs.take_as_sound()
        with unlogged():
            self._network.set_down(frozenset([part]))
            loop.run_until(lambda: repairs.finished and not core.changes)
            self._network.listeners.clear()
            self._network.set_down(frozenset())
        hit, before, outcomes = set(self._users.get(part, ())), self._state.records, {}
        for request_id in sorted(hit | changed, key=lambda r: before[r].created_at):
            old, new = before[request_id], state.records[request_id]
            reason = new.reason
            if not reason and (missed := lapses(core.view, new).get("unreached")):
                reason = Reason("unreachable", missed)
            outcome = reason or new.placement
            if outcome and (reason or request_id in hit or _way(new) != _way(old)):
                outcomes[request_id] = outcome
        return outcomes


def _way(record: Record) -> object:
    route = record.placement and record.placement.route
    return route and (route.instances, [leg.links for leg in route.legs])
