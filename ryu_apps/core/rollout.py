"""The edits that take some requests' rules to others, a stage at a time."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from algorithms.books import Books
from flowrules.diff import Diff, Edit, diff
from flowrules.numbering import is_shared
from flowrules.rules import Rule
from netmodel.decision import Reason
from ryu_apps.core.installer import Installer
from ryu_apps.core.state import Pending

Stage = Literal["prepare", "cut_over", "close", "sweep"]


def waves(ledger: Books, parts: Iterable[tuple[int, Pending]]) -> list[list[int]]:
    """Groups serials, in order, so that none turns before the bandwidth that it needs is free.

    Each request has both its placements booked. So a link that is not overbooked has room for any
    order, and only the others are looked at.
    """
    contested = set(np.flatnonzero((ledger.residual < 0) & ~ledger.is_table).tolist())
    groups, freeing = [list[int]()], set[int]()
    for serial, part in parts:
        old, new = (
            ledger.takes(entry.installed) if entry and entry.installed else {}
            for entry in (part.old, part.new)
        )
        growth = {slot: new.get(slot, 0) - old.get(slot, 0) for slot in contested & {*old, *new}}
        if any(kbps > 0 and slot in freeing for slot, kbps in growth.items()):
            groups.append([])
            freeing.clear()
        groups[-1].append(serial)
        freeing.update(slot for slot, kbps in growth.items() if kbps < 0)
    return groups


class Rollout:
    """Each request's edits go out under its serial, by which a shared entry's users are counted."""

    def __init__(self, installer: Installer, targets: Iterable[tuple[int, Sequence[Rule]]]) -> None:
        """`targets` has each serial, with the rules that it is to have."""
        self._installer = installer
        self._steps = {serial: self._diff(serial, rules) for serial, rules in targets if serial}
        #: The switches that gave no answer, and so get their edits when they reconnect.
        self.missed: list[str] = []

    def _diff(self, serial: int, wanted: Sequence[Rule]) -> Diff:
        have, doubted = self._installer.rules_of(serial), self._installer.unconfirmed
        steps = diff(have, wanted)
        if doubted and have:
            same = set(have)
            steps.cut_over.extend(
                Edit("modify", r) for r in wanted if r.key in doubted and r in same
            )
        return steps

    def _of(self, serials: Iterable[int] | None) -> dict[int, Diff]:
        return self._steps if serials is None else {s: self._steps[s] for s in serials if s}

    def edits(self, stage: Stage, serials: Iterable[int] | None = None) -> list[Edit]:
        """The edits of one stage, for some serials or for all."""
        return [edit for steps in self._of(serials).values() for edit in getattr(steps, stage)]

    def leave_shared_rules(self) -> None:
        """A shared rule changes only to follow the wiring, and other requests count on that."""
        for steps in self._steps.values():
            steps.cut_over[:] = (edit for edit in steps.cut_over if not is_shared(edit.rule))

    async def send(self, stage: Stage, serials: Iterable[int] | None = None) -> dict[int, Reason]:
        """Send one stage, and wait for every switch. Returns the failures, by serial."""
        sends, failures = {}, {}
        for serial, steps in self._of(serials).items():
            if edits := getattr(steps, stage):
                sends[serial] = self._installer.send(edits, serial)
        for serial, sent in sends.items():
            await sent
            self.missed += sent.missed
            if sent.failure:
                failures[serial] = sent.failure
        return failures
