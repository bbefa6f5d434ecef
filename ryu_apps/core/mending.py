"""Reads one switch, and sends it whatever differs from the rules that it should have."""

import logging
from collections.abc import Callable, Container, Hashable, Mapping

from flowrules import numbering
from flowrules.diff import Diff, Edit, admits, diff, rank
from flowrules.rules import BEST_EFFORT_TABLE, Flow, Rule
from flowrules.system import hears_errors, is_optional, system_rules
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
    ) -> Diff:
        """The edits that are needed. With `adopt`, the rules of best effort go there and stay."""
        channel = self._channel
        system = system_rules(channel.name, self._best_effort)
        missing = {**desired, **{rule.key: rule for rule in system}}
        have, want, forwards_the_rest = [], [], False
        rules = await channel.read(lambda: len(desired) + len(system), gently)
        async for rule in channel.loop.paced(rules):
            twin = missing.pop(rule.key, None)
            if twin == rule:
                continue
            owner = numbering.owner(rule)
            if owner is None and isinstance(twin, Flow) and not twin.match:
                self.foreign_miss = twin
                forwards_the_rest = isinstance(rule, Flow) and bool(rule.actions)
            elif adopt and owner == numbering.BEST_EFFORT:
                adopt(rule)
            elif twin:
                have.append(rule)
                want.append(twin)
            elif owner is not None:
                have.append(rule)
        want += missing.values()
        if forwards_the_rest:  # and so ICMP errors too, which Sluice's entries would take from it
            have += [rule for rule in system if hears_errors(rule) and rule.key not in missing]
            want = [rule for rule in want if not hears_errors(rule)]
        if any(not isinstance(rule, Flow) and rule.key not in desired for rule in have):
            theirs = await channel.used_by_others()
            have = [rule for rule in have if rule.key in desired or rule.key not in theirs]
        return diff(have, want)

    async def send(self, steps: Diff, send: Send) -> None:
        """Strays go first, since they may hold the very entries that the rest needs."""
        renewed = {_effect(edit.rule) for edit in steps.cut_over if admits(edit.rule)}
        outdated = [edit for edit in steps.close if _effect(edit.rule) in renewed]
        strays = [edit for edit in steps.close if _effect(edit.rule) not in renewed]
        for edits in strays, steps.sweep, steps.prepare:
            await self._send(edits, send)
        incomplete = any(_is_best_effort(edit) for edit, _ in self.refusals)
        await self._send(
            self._without_best_effort(steps.cut_over) if incomplete else steps.cut_over, send
        )
        if outdated:  # an earlier release's form of an ingress, which carried the traffic until now
            await self._send(outdated, send)
            crowded_out = [edit for edit, _ in self.refusals if admits(edit.rule)]
            self.refusals = [refusal for refusal in self.refusals if not admits(refusal[0].rule)]
            await self._send(crowded_out, send)
        refused = (reason.message for edit, reason in self.refusals if has_owner(edit))
        for message in dict.fromkeys(refused):
            log.warning("%s", message)

    def _without_best_effort(self, edits: list[Edit]) -> list[Edit]:
        """Without all its entries, best effort could take a request's packets."""
        kept = self.foreign_miss.key if self.foreign_miss else None
        system = [rule for rule in system_rules(self._channel.name) if rule.key != kept]
        shut = [Edit("add", rule) for rule in system if not (kept and hears_errors(rule))]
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


def is_essential(edit: Edit) -> bool:
    """Whether a switch that refuses an edit cannot be used."""
    return not (has_owner(edit) or is_optional(edit.rule))


def _effect(rule: Rule) -> Hashable:
    """What an entry does with its packets, whichever those are."""
    return (rule.cookie, rule.meter, rule.actions) if isinstance(rule, Flow) else rule


def _is_best_effort(edit: Edit) -> bool:
    return isinstance(edit.rule, Flow) and edit.rule.table == BEST_EFFORT_TABLE
