"""Decides when the requests that are short of something get another try, and which of them."""

from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.recovery.cases import Case, Cases
from ryu_apps.recovery.relief import Relief

#: How long a try waits for the changes that were under way, since they may free more room.
_GATHER_S = 0.25
#: After a try that took longer than `_QUICK_S`, the next waits this many times as long, up to 1 s.
_QUICK_S, _REST, _LONGEST_REST_S = 0.02, 4, 1.0


class Waiting:
    """They are tried together, so that the most valuable gets the room."""

    def __init__(self, core: Core, cases: Cases) -> None:
        self._core, self._loop, self._cases = core, core.loop, cases
        self._relief = Relief()
        #: Whether a try is called for, and the changes that it waits for until `_gathered_at`.
        self.wanted = False
        self._gathering: set[Change] = set()
        self._gathered_at = self._rested_at = self._wake_at = 0.0
        self.last_took_s = 0.0

    def retry_all(self) -> None:
        """The network has changed, so anything may be possible."""
        if self._cases.open:
            self._relief.everywhere()
            self._want()

    def line_up(self, case: Case) -> None:
        """Have one request be in the next try."""
        case.short = case.in_line = True
        self._want()

    def landed(self, change: Change) -> None:
        """Take note of the room that a change has freed."""
        if change in self._gathering:
            self._gathering.remove(change)
            self._cases.wake()
        if not self._cases.open:
            return
        for part in change.parts:
            old, now = part.old, self._core.view.records.get(part.new.id)
            shortened = old and now and now.demand.window.end < old.demand.window.end
            if old and now and now.demand.priority < old.demand.priority:
                self.retry_all()  # it may be pre-empted now
            elif part.both and (now is None or shortened or now.holding != part.both):
                self._relief.note(self._core.ledger, part.both)
                self._want()

    def _want(self) -> None:
        if not self.wanted:
            self.wanted, self._gathered_at = True, self._loop.now + _GATHER_S
            changes = self._core.changes.values()
            self._gathering = {c for c in changes if c.ousted or c.shares[0].pending.old}
            self._cases.wake()

    def ready(self) -> bool:
        """Whether a try is due. If one will be, the cases are woken for it."""
        if not self.wanted:
            return False
        at = max(self._rested_at, self._gathered_at if self._gathering else 0)
        if at <= self._loop.now:
            return True
        if at != self._wake_at:
            self._wake_at = at
            self._loop.sleep(at - self._loop.now + 0.001).then(self._cases.wake)
        return False

    def begin_retry(self) -> float:
        """Make due those that may get somewhere. Returns the time, for `end_retry`."""
        relief, self._relief, self.wanted = self._relief, Relief(), False
        self._gathering.clear()
        for request_id, case in self._cases.open.items():
            record = self._core.view.records.get(request_id)
            if case.in_line or (case.short and record and relief.may_help(record.demand)):
                case.in_line = False
                self._cases.due[request_id] = None
        return self._loop.now

    def end_retry(self, began: float) -> None:
        """Rest, so that many waiting requests cannot take all the controller's time."""
        self.last_took_s = self._loop.now - began
        if self.last_took_s > _QUICK_S:
            self._rested_at = self._loop.now + min(_REST * self.last_took_s, _LONGEST_REST_S)
