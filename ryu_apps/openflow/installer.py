"""Keeps the switches' rules equal to the desired ones."""

import logging
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from flowrules import numbering
from flowrules.compiler import system_rules
from flowrules.diff import Edit, Steps, diff
from flowrules.rules import Rule
from netmodel.decision import Reason
from ryu_apps.framework import Lock, sleep
from ryu_apps.openflow.channel import Channel, Refusal, SwitchError
from ryu_apps.openflow.switches import Switches
from ryu_apps.openflow.tables import is_ours, read_rules

log = logging.getLogger(__name__)

#: Rules by the serial of the request that they belong to.
Rulebook = Mapping[int, Sequence[Rule]]


class Applied(NamedTuple):
    """The serials that were rolled back, and the switches that still hold removed rules."""

    failures: dict[int, Reason]
    pending: list[str]


class Installer:
    """Applies changes in a safe order, confirms them, and undoes those that fail.

    Whoever changes the desired rules holds `lock`, so changes happen one at a time.
    """

    def __init__(self, switches: Switches) -> None:
        self.switches = switches
        self.lock = Lock()
        #: What recovery has done, by kind.
        self.repairs: Counter[str] = Counter()
        #: Counts the calls of `apply`.
        self.revision = 0
        self._applied_at: dict[int | None, int] = {}
        self._by_serial: dict[int, Sequence[Rule]] = {}
        self._by_switch: dict[str, dict[Hashable, Rule]] = defaultdict(dict)
        switches.on_connect.append(self.reconcile)

    def rules_of(self, serial: int) -> Sequence[Rule]:
        """The desired rules of one request."""
        return self._by_serial.get(serial, ())

    def desired(self, switch: str) -> dict[Hashable, Rule]:
        """A snapshot of the rules that a switch should have, by key."""
        return self._by_switch[switch] | {rule.key: rule for rule in system_rules(switch)}

    def expect(self, wanted: Rulebook) -> None:
        """Record desired rules without sending any; a switch gets them when it connects."""
        for serial, rules in wanted.items():
            for rule in self._by_serial.pop(serial, ()):
                del self._by_switch[rule.switch][rule.key]
            if rules:
                self._by_serial[serial] = rules
            for rule in rules:
                self._by_switch[rule.switch][rule.key] = rule

    def apply(self, wanted: Rulebook, drain_s: float = 0) -> Applied:
        """Give each serial its wanted rules. One that any switch fails keeps the rules it had.

        `drain_s` lets packets in flight leave the old rules before those are removed.
        """
        steps = {serial: diff(self.rules_of(serial), rules) for serial, rules in wanted.items()}
        failures = self._step(edit for s in steps.values() for edit in s.prepare).failures
        going = [s for serial, s in steps.items() if serial not in failures]
        failures |= self._step(edit for s in going for edit in s.cut_over).failures
        if failures:
            self._force([diff(wanted[serial], self.rules_of(serial)) for serial in failures])
        self.expect({serial: wanted[serial] for serial in wanted if serial not in failures})
        retiring = [s for n, s in steps.items() if n not in failures and (s.close or s.sweep)]
        if retiring and drain_s:
            sleep(drain_s)
        pending = self._force([Steps([], [], s.close, s.sweep) for s in retiring]).pending
        self.revision += 1
        self._applied_at.update((serial, self.revision) for serial in wanted)
        return Applied(failures, pending)

    def touched_since(self, revision: int, rule: Rule) -> bool:
        """Whether a change to the rule's request has ended since an earlier revision."""
        return self._applied_at.get(numbering.owner(rule), 0) > revision

    def reconcile(self, channel: Channel) -> int:
        """Read a switch, and mend what differs from the desired rules. Returns the edits made."""
        with self.lock:
            return self.mend(channel, filter(is_ours, read_rules(channel)))

    def mend(self, channel: Channel, have: Iterable[Rule]) -> int:
        """Like `reconcile`, for a caller that holds the lock and has read the switch under it."""
        steps = diff(have, self.desired(channel.name).values())
        # Strays go first, since they may hold the very entries that the rest needs.
        ordered = Steps(steps.close, steps.sweep, steps.prepare, steps.cut_over)
        failures = self._force([ordered]).failures
        for reason in set(failures.values()):
            log.warning("%s", reason.message)
        serials = [_serial(edit) for step in steps for edit in step]
        self.repairs["rule"] += sum(n != numbering.SYSTEM and n not in failures for n in serials)
        return len(serials)

    def _force(self, plans: Sequence[Steps]) -> Applied:
        """Run all four steps whatever fails on the way."""
        failures: dict[int, Reason] = {}
        pending: set[str] = set()
        for same_step in zip(*plans, strict=True):
            applied = self._step(edit for edits in same_step for edit in edits)
            failures |= applied.failures
            pending.update(applied.pending)
        return Applied(failures, sorted(pending))

    def _step(self, edits: Iterable[Edit]) -> Applied:
        """Send to all switches at once, then wait for each one's barrier."""
        by_switch: dict[str, list[Edit]] = defaultdict(list)
        for edit in edits:
            by_switch[edit.rule.switch].append(edit)
        applied = Applied({}, [])

        def fail_all(switch: str, error: SwitchError) -> None:
            applied.pending.append(switch)
            for edit in by_switch[switch]:
                applied.failures.setdefault(_serial(edit), Reason("switch", str(error)))

        sent = []
        for switch, batch in by_switch.items():
            try:
                channel = self.switches.channel(switch)
                sent.append((channel, channel.send_edits(batch)))
            except SwitchError as error:
                fail_all(switch, error)
        for channel, exchange in sent:
            try:
                for edit, refusal in channel.confirm(exchange):
                    applied.failures.setdefault(_serial(edit), _explain(edit, refusal))
            except SwitchError as error:
                fail_all(channel.name, error)
        return applied


def _serial(edit: Edit) -> int:
    return numbering.owner(edit.rule) or numbering.SYSTEM


def _explain(edit: Edit, refusal: Refusal) -> Reason:
    switch = edit.rule.switch
    if refusal.table_full:
        return Reason(
            "tcam",
            f"{switch} refused a flow because its table is full ({refusal}); "
            f"`sluice flows {switch}` shows what else it holds",
        )
    return Reason("switch", f"{switch} refused a {type(edit.rule).__name__.lower()}: {refusal}")
