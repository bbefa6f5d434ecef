"""Has a core follow a new network file, for real or on paper."""

from dataclasses import replace

from algorithms.engine import Engine
from flowrules.circuit import NO_PACKETS
from netmodel.api import ReloadView
from netmodel.network import Network
from ryu_apps.core.core import Core
from ryu_apps.core.records import Record
from ryu_apps.core.state import State
from ryu_apps.paper.edges import VirtualLoop, paper_core
from ryu_apps.planners import Planners
from ryu_apps.recovery.renewal import Renewal
from ryu_apps.recovery.repairs import Repairs
from ryu_apps.reloading.outcome import outcome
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
    return outcome(before, core.view.records, renewal)


class OnPaper:
    """A copy of a core that shares nothing with it, so that a thread may run it."""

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
        return outcome(before, state.records, renewal)
