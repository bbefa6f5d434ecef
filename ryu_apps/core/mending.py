"""Reads one switch, and sends it whatever differs from the rules that it should have."""

import logging
from collections.abc import Callable, Container, Hashable, Mapping

from flowrules import numbering
from flowrules.compiler import system_rules
from flowrules.diff import Edit, Steps, diff, rank
from flowrules.rules import BEST_EFFORT_TABLE, Flow, Rule
from ryu_apps.core.channel import Channel, Refusals
from ryu_apps.core.loop import Future

log = logging.getLogger(__name__)

#: Roughly the most edits in flight per lane and switch, so neither lane holds up the other.
WINDOW = 128

Send = Callable[[list[Edit]], Future[Refusals]]


class Mending:
    """One pass over a switch. It skips the `touched` entries, which a change is editing."""

    def __init__(self, channel: Channel, best_effort: bool, touched: Container[Hashable]) -> None:
        self._channel, self._best_effort, self._touched = channel, best_effort, touched
        self.sent: list[Edit] = []
        self.refusals: Refusals = []
        #: Another application's table-miss rule, which stays.
        self.foreign_miss: Flow | None = None

    async def compare(
        self, desired: Mapping[Hashable, Rule], adopt: Callable[[Rule], object] | None, gently: bool
    ) -> Steps:
        """The edits that are needed. With `adopt`, the rules of best effort go there and stay."""
        channel = self._channel
        system = system_rules(channel.name, self._best_effort)
        missing = {**desired, **{rule.key: rule for rule in system}}
        have, want = [], []
        async for rule in channel.loop.paced(await channel.read(len(missing), gently)):
            twin = missing.pop(rule.key, None)
            if twin == rule:
                continue
            owner = numbering.owner(rule)
            if owner is None and isinstance(twin, Flow) and not twin.match:
                self.foreign_miss = twin
            elif adopt and owner == numbering.BEST_EFFORT:
                adopt(rule)
            elif twin:
                have.append(rule)
                want.append(twin)
            elif owner is not None:
                have.append(rule)
        return diff(have, [*want, *missing.values()])

    async def send(self, steps: Steps, send: Send) -> None:
        """Strays go first, since they may hold the very entries that the rest needs."""
        for edits in steps.close, steps.sweep, steps.prepare:
            await self._send(edits, send)
        incomplete = any(_is_best_effort(edit) for edit, _ in self.refusals)
        await self._send(
            self._without_best_effort(steps.cut_over) if incomplete else steps.cut_over, send
        )
        refused = (reason.message for edit, reason in self.refusals if has_owner(edit))
        for message in dict.fromkeys(refused):
            log.warning("%s", message)

    def _without_best_effort(self, edits: list[Edit]) -> list[Edit]:
        """Without all its entries, best effort could take a request's packets."""
        kept = self.foreign_miss.key if self.foreign_miss else None
        shut = [Edit("add", rule) for rule in system_rules(self._channel.name) if rule.key != kept]
        return [*filter(has_owner, edits), *shut]

    async def _send(self, edits: list[Edit], send: Send) -> None:
        edits = sorted(edits, key=rank)
        for start in range(0, len(edits), WINDOW):
            part = [e for e in edits[start : start + WINDOW] if e.rule.key not in self._touched]
            self.refusals += await send(part)
            self.sent += part

    @property
    def repaired(self) -> int:
        """How many rules other than the system's the switch has taken."""
        refused = (edit for edit, _ in self.refusals)
        return sum(map(has_owner, self.sent)) - sum(map(has_owner, refused))


def has_owner(edit: Edit) -> bool:
    """Whether an edit is of a rule that a request or best effort owns, and not the system."""
    return bool(numbering.owner(edit.rule))


def _is_best_effort(edit: Edit) -> bool:
    return isinstance(edit.rule, Flow) and edit.rule.table == BEST_EFFORT_TABLE
