"""Takes ledger, servers and switches from some requests' placements to new ones."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from algorithms.ledger import Ledger
from flowrules.rules import Rule
from netmodel.decision import Reason
from netmodel.placement import Instance, Placement
from ryu_apps.framework import in_parallel
from ryu_apps.openflow.installer import Installer
from ryu_apps.servers.fleet import Fleet

log = logging.getLogger(__name__)

#: Time for queues to empty, on top of the old route's own delay.
_DRAIN_S = 0.05
_COPIES_AT_ONCE = 8

#: State goes from the first instance to the second.
Move = tuple[Instance, Instance]


class Side(NamedTuple):
    """What a request holds, before or after a change."""

    placement: Placement | None
    rules: Sequence[Rule]

    @property
    def instances(self) -> Iterable[Instance]:
        """Every instance of every route."""
        return self.placement.loads if self.placement else ()


class Step(NamedTuple):
    """One request's change."""

    serial: int
    old: Side
    new: Side


class Changeover:
    """One pass over steps, given by request id. A step that fails drops out and is undone."""

    def __init__(
        self, installer: Installer, fleet: Fleet, steps: Mapping[str, Step], together: bool
    ) -> None:
        self._installer = installer
        self._fleet = fleet
        self._ledger: Ledger = fleet.ledger
        self._steps = steps
        self._together = together
        self._going = dict(steps)
        self.failures: dict[str, Reason] = {}
        #: The failures whose old placement was given up and could not be had back.
        self.lost: set[str] = set()

    def make_before_break(self, moved: Sequence[Move]) -> None:
        """Hold both placements until traffic has left the old one."""
        self._prepare(moved, overlap=True)
        drain_s = max(map(drain_time_s, self._going.values()), default=0)
        if self._together:
            # Nothing old is removed until every request has turned, so all can turn back.
            self._apply({r: _merge(s.new, s.old) for r, s in self._going.items()})
            self._apply({r: _merge(s.old, s.new) for r, s in self._going.items()})
        self._apply({r: step.new.rules for r, step in self._going.items()}, drain_s)
        self._restore_rules(drain_s)
        # Connections may have opened between the first copy and the turn.
        for reason in self._copy(moved).values():
            log.warning("%s", reason.message)
        for request_id, step in self._steps.items():
            side = step.new if request_id in self._going else step.old
            refusal = self._book(request_id, side.placement)
            assert refusal is None, "a part of what is booked always fits"

    def break_before_make(self, moved: Sequence[Move]) -> None:
        """Give each old placement up first, so that the new one can use its room."""
        self._prepare(moved, overlap=False)
        self._apply(dict.fromkeys(self._going, ()))
        self._apply({r: step.new.rules for r, step in self._going.items()})
        undone = [r for r in self.failures if self._booked(r) is not self._steps[r].old.placement]
        for request_id in undone:
            self._ledger.release(request_id)
        for request_id in undone:
            old = self._steps[request_id].old
            # Its instances may have been stopped while they were not booked.
            if self._book(request_id, old.placement) or self._fleet.start(old.instances):
                self.lost.add(request_id)
        self.lost |= self._restore_rules()
        self._installer.apply({self._steps[r].serial: () for r in self.lost})
        for request_id in self.lost:
            self._ledger.release(request_id)

    def _prepare(self, moved: Sequence[Move], overlap: bool) -> None:
        """Book, start the instances that are new, and give them their state."""
        fresh = {
            instance
            for step in self._steps.values()
            for instance in step.new.instances
            if instance not in self._ledger.instances
        }
        for request_id, step in self._steps.items():
            held, wanted = step.old.placement, step.new.placement
            if overlap and held:
                wanted = held.overlap(wanted) if wanted else held
            if request_id in self._going and (reason := self._book(request_id, wanted)):
                self._fail({request_id: reason})
        failed = self._fleet.start(sorted(fresh & self._needed()))
        self._fail_users({instance: Reason("compute", why) for instance, why in failed.items()})
        self._fail_users(self._copy(moved))

    def _booked(self, request_id: str) -> Placement | None:
        return self._ledger.placements.get(request_id)

    def _book(self, request_id: str, placement: Placement | None) -> Reason | None:
        if placement is None:
            self._ledger.release(request_id)
        elif placement is not self._booked(request_id):
            return self._ledger.reserve(request_id, placement)
        return None

    def _needed(self) -> set[Instance]:
        return {instance for step in self._going.values() for instance in step.new.instances}

    def _copy(self, moved: Sequence[Move]) -> dict[Instance, Reason]:
        """Returns why each target that is still wanted did not get its state."""
        needed = self._needed()
        failures: dict[Instance, Reason] = {}

        def copy(move: Move) -> None:
            source, target = move
            if why := self._fleet.copy_state(source, target):
                failures[target] = Reason("compute", why)

        # A source that has died has no state left to save.
        due = [move for move in moved if move[1] in needed and self._fleet.pid(move[0])]
        in_parallel(copy, due, _COPIES_AT_ONCE)
        return failures

    def _apply(self, rules: Mapping[str, Sequence[Rule]], drain_s: float = 0) -> None:
        self._fail(self._send(rules, drain_s))

    def _send(self, rules: Mapping[str, Sequence[Rule]], drain_s: float) -> dict[str, Reason]:
        if not rules:
            return {}
        ids = {self._steps[request_id].serial: request_id for request_id in rules}
        applied = self._installer.apply({n: rules[r] for n, r in ids.items()}, drain_s)
        return {ids[serial]: reason for serial, reason in applied.failures.items()}

    def _restore_rules(self, drain_s: float = 0) -> set[str]:
        """Give failed requests their old rules. Returns those for which a switch would not."""
        old = {r: self._steps[r].old.rules for r in self.failures.keys() - self.lost}
        refused = self._send(old, drain_s)
        # A switch that was silent is mended towards the desired rules when it reconnects.
        self._installer.expect({self._steps[r].serial: old[r] for r in refused})
        return set(refused)

    def _fail_users(self, failed: Mapping[Instance, Reason]) -> None:
        uses = ((r, instance) for r, step in self._going.items() for instance in step.new.instances)
        self._fail({r: failed[instance] for r, instance in uses if instance in failed})

    def _fail(self, failures: Mapping[str, Reason]) -> None:
        if failures and self._together:
            failures = {**dict.fromkeys(self._going, next(iter(failures.values()))), **failures}
        self.failures.update(failures)
        for request_id in failures:
            del self._going[request_id]


def _merge(under: Side, over: Side) -> list[Rule]:
    """The rules of both sides; where they share an entry, `over` has it."""
    return list({rule.key: rule for rule in (*under.rules, *over.rules)}.values())


def drain_time_s(step: Step) -> float:
    """How long packets may still be on the old route."""
    held, wanted = step.old.placement, step.new.placement
    if held is None or wanted is None or held.route == wanted.route:
        return 0
    return _DRAIN_S + held.route.delay_us / 1e6
