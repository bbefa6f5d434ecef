"""Has a core follow a new network file, for real or on paper, and says what came of that."""

from collections.abc import Mapping
from dataclasses import replace

from algorithms.engine import Engine
from flowrules.circuit import NO_PACKETS
from netmodel.api import ReloadView, ReplacedView
from netmodel.decision import reason_view
from netmodel.network import Network
from netmodel.placement import Instance
from ryu_apps.core.core import Core
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.paper.edges import VirtualLoop, paper_core
from ryu_apps.planners import Planners
from ryu_apps.recovery.renewal import Renewal
from ryu_apps.recovery.repairs import Repairs
from ryu_apps.store import prices

#: A reply waits this long for requests to move. Whatever is left goes on afterwards.
_PATIENCE_S = 60


async def follow(planners: Planners, network: Network) -> ReloadView:
    """Take on a network, and wait for the requests to follow it."""
    core, renewal, repairs = planners.core, planners.renewal, planners.repairs
    before = dict(core.view.records)
    core.topology.declare(network)
    renewal.look_at_all()
    await core.loop.until(lambda: renewal.idle and repairs.idle, _PATIENCE_S)
    return _outcome(before, core.view.records, renewal)


class OnPaper:
    """A copy of a core, with nothing in common, so that a thread may run it."""

    def __init__(self, core: Core) -> None:
        view, ledger = core.view, core.engine.ledger
        landed = {**view.records, **{r: part.new for r, part in view.pending.items()}}
        self._records = [record for record in landed.values() if isinstance(record, Record)]
        self._topology, self._settings, self._now = core.topology.copy(), view.settings, view.now
        self._closed, self._last_number = ledger.closed, next(ledger.numbers)
        self._prices = prices.snapshot(core.engine)

    def follow(self, network: Network) -> ReloadView:
        """What a reload would do."""
        topology, loop = self._topology, VirtualLoop()
        engine = Engine(topology.declared, self._settings)
        engine.ledger.update(topology.known())
        engine.ledger.closed = self._closed
        engine.ledger.number_after(self._last_number)
        state = State(engine, topology)
        for record in self._records:
            state.settle(replace(record, circuit=NO_PACKETS))
        if self._prices:
            prices.restore(engine, self._prices, {r.tenant for r in self._records if r.tenant})
        before, core = dict(state.records), paper_core(loop, state, topology, lambda: self._now)
        repairs, renewal = Repairs(core, hold_down_s=0), Renewal(core)
        topology.declare(network)
        repairs.watch()
        renewal.look_at_all()
        loop.run_until(lambda: renewal.idle and repairs.idle and not core.changes)
        return _outcome(before, state.records, renewal)


def no_outcome() -> ReloadView:
    """That of a reload which leaves the network as it is."""
    return {
        "changes": [], "moved": [], "degraded": [], "restored": [], "replaced": [], "stuck": [],
    }  # fmt: skip


def _outcome(
    before: Mapping[str, Record], after: Mapping[str, Record], renewal: Renewal
) -> ReloadView:
    view = no_outcome()
    for request_id, old in before.items():
        new = after.get(request_id)
        if new is None or new is old:
            continue
        if new.reason and not old.reason:
            view["degraded"].append({"id": request_id, "reason": reason_view(new.reason)})
        elif old.reason and not new.reason:
            view["restored"].append(request_id)
        elif new.placement and _way(new) != _way(old):
            view["moved"].append({"id": request_id, "links": new.view()["links"]})
    for gone, heir in sorted(renewal.done.replaced):
        view["replaced"].append(_replaced(gone, heir, lossless=True))
    view["replaced"] += (_replaced(i, i, lossless=False) for i in sorted(renewal.done.restarted))
    view["stuck"] = [{"id": r, "reason": reason_view(why)} for r, why in renewal.stuck.items()]
    return view


def _way(record: Record) -> object:
    route = record.placement and record.placement.route
    return route and ([i.server for i in route.instances], [leg.links for leg in route.legs])


def _replaced(old: Instance, new: Instance, lossless: bool) -> ReplacedView:
    return {
        "id": old.name,
        "function": old.function,
        "server": old.server,
        "to": new.server,
        "restarted": not lossless,
    }
