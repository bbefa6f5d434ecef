"""Runs the controller's rounds of lending on simulated senders."""

from collections.abc import Callable

from netmodel.demand import Demand
from ryu_apps.core.core import Core
from ryu_apps.lending.rounds import ROUND_S, Lending
from ryu_apps.lending.transfers import REVIEW_S, Transfers
from ryu_apps.paper.edges import VirtualLoop
from ryu_apps.paper.senders import PaperSenders

#: After so many rounds in which nothing has changed, time leaps to when something may.
_QUIET_ROUNDS = 4


def sends(demand: Demand) -> bool:
    """Whether what a demand gets depends on what is really sent."""
    return demand.borrows or demand.on_off is not None


class PaperTraffic:
    """Time passes in the same rounds as live, and a meter changes at once."""

    def __init__(self, core: Core, loop: VirtualLoop) -> None:
        self._core, self._loop, self._view = core, loop, core.view
        self._lending = Lending(core, lambda: self._view.now)
        self._transfers = Transfers(core, lambda: self._view.now)
        self.senders = PaperSenders(core, self._lending)
        self._round_at = self._review_at = 0.0
        self._quiet_rounds, self._changed = 0, False
        core.listeners.append(self._on_landed)

    def _on_landed(self, *_: object) -> None:
        self._quiet_rounds, self._changed = 0, True

    def flow(self, until: float, pass_to: Callable[[float], None]) -> None:
        """Let traffic flow from now on. `pass_to` sets the time of day."""
        while (now := self._view.now) < until:
            if self._changed:
                self._loop.run(self._follow_changes(), then=self._is_at_rest)
            if self._quiet_rounds >= _QUIET_ROUNDS or not self._view.records:
                self._round_at = max(self._round_at, min(self.senders.steady_until, until))
            pass_to(end := min(max(self._round_at, now), until))
            if end > now:
                self.senders.send(now, end)
            if end >= self._round_at:
                self._round_at = end + ROUND_S
                self._loop.run(self._round(), then=self._is_at_rest)
                if self._changed:  # a transfer may have a phase that ends sooner than any did
                    return

    async def _follow_changes(self) -> None:
        self._changed = False
        await self._lending.catch_up()
        await self._lending.lend()

    async def _round(self) -> None:
        before = dict(self._view.loans.by_request)
        self._lending.estimate()
        await self._lending.lend()
        toggled = self.senders.steady_until <= self._round_at
        quiet = before == self._view.loans.by_request and not toggled
        self._quiet_rounds = self._quiet_rounds + 1 if quiet else 0
        if self._view.now >= self._review_at:
            self._review_at = self._view.now + REVIEW_S
            await self._transfers.review()

    def _is_at_rest(self) -> bool:
        return self._transfers.idle and not self._core.changes
