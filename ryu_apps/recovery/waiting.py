"""Decides when the requests that are short of something get another try, and which of them."""

from ryu_apps.core.change import Change
from ryu_apps.core.core import Core
from ryu_apps.recovery.cases import Case, Cases
from ryu_apps.recovery.relief import Relief

#: How long a try waits for the changes that were under way, since they may free more room.
_GATHER_S = 0.25
#: How long it waits for a planner that is making room, which is not for others to take.
_MAKING_ROOM_S = 2.0
#: The rest after a try, for each plain request in it and for each chain: about four times what it
#: takes. A rest is left out if it would be short.
_PLAIN_REST_S, _CHAIN_REST_S = 0.001, 0.01
_SHORTEST_REST_S, _LONGEST_REST_S = 0.1, 1.0


class Waiting:
    """They are tried together, so that the most valuable gets the room."""

    def __init__(self, core: Core, cases: Cases) -> None:
        self._core, self._loop, self._cases = core, core.loop, cases
        self._relief = Relief()
        #: Whether a try is called for, since when, and the changes that it waits for.
        self.wanted = False
        self._gathering: set[Change] = set()
        self._wanted_at = self._rested_at = self._wake_at = 0.0
        self.rest_s = 0.0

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
            self.wanted, self._wanted_at = True, self._loop.now
            self._gather()
            self._cases.wake()

    def _gather(self) -> None:
        changes = self._core.changes.values()
        self._gathering = {c for c in changes if c.parts[0].old}

    def ready(self) -> bool:
        """Whether a try is due. If one will be, the cases are woken for it."""
        if not self.wanted:
            return False
        patience_s = _GATHER_S if self._gathering else 0
        if not self._core.room_made.done:
            patience_s = _MAKING_ROOM_S
            self._core.room_made.then(self._cases.wake)
        at = max(self._rested_at, self._wanted_at + patience_s)
        if at <= self._loop.now:
            return True
        if at != self._wake_at:
            self._wake_at = at
            self._loop.sleep(at - self._loop.now + 0.001).then(self._cases.wake)
        return False

    def begin_retry(self) -> None:
        """Make due those that may get somewhere."""
        relief, self._relief, self.wanted, rest_s = self._relief, Relief(), False, 0.0
        self._gathering.clear()
        for request_id, case in self._cases.open.items():
            record = self._core.view.records.get(request_id)
            if record and (case.in_line or (case.short and relief.may_help(record.demand))):
                case.in_line = False
                self._cases.due[request_id] = None
                rest_s += _CHAIN_REST_S if record.demand.chain else _PLAIN_REST_S
        self.rest_s = min(rest_s, _LONGEST_REST_S) if rest_s >= _SHORTEST_REST_S else 0

    def end_retry(self) -> None:
        """Rest, so that many waiting requests cannot take all the controller's time."""
        self._rested_at = self._loop.now + self.rest_s
        if self.wanted:  # by this try's own doing, so the next one waits for its changes
            self._wanted_at = self._loop.now
            self._gather()
