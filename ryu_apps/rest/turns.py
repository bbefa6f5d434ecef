"""Keeps tenants apart in the controller's time.

A tenant is charged for the time that the controller works for it, on the hub or in a thread.
Waiting, for an event or an agent or a switch, costs nothing. While someone else who has lately used
less is calling too, the tenant takes turns: its calls begin one at a time, and after working it
rests for three times as long. So the controller is mostly free when the other one calls.
"""

from math import exp, inf

from ryu_apps.core.loop import Future, Loop, Semaphore, first

#: Use fades with this time constant, and a caller counts as present for this long after a call.
LATELY_S = 5.0
#: The seconds of rest for a second of work, for each tenant that is waiting for a turn. The
#: switches and the disk go on with that work for some of the rest.
_REST = 3
#: A tenant works on until it is due this much rest, so that its calls still share commits.
_LEAST_REST_S = 0.01
#: However long one piece of work took, its tenant is soon served again.
_MOST_REST_S = 5.0
#: A tenant that takes turns is in the bulk lane, unless it has used less than this of the time.
_HEAVY = 0.1
#: A resting tenant looks this often whether the others have gone.
_LOOK_S = 0.1


class Turns:
    """The accounts of those who share a controller."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self._accounts: dict[str, TimeAccount] = {}
        #: When each caller that is present last called, the earliest first.
        self._present: dict[TimeAccount, float] = {}
        self.queueing: set[TimeAccount] = set()
        #: Done when the next tenant begins to rest.
        self.next_rest: Future[None] = Future()

    def account(self, name: str) -> "TimeAccount":
        """A caller's account."""
        if name not in self._accounts:
            self._accounts[name] = TimeAccount(self)
        return self._accounts[name]

    def note_call(self, account: "TimeAccount") -> None:
        """Count a caller as present, so that those who use more give way to it.

        Nobody gives way to one that is over its rate. It uses little only since it is refused.
        """
        now = self.loop.steady()
        self._present.pop(account, None)
        if now - account.refused_at > LATELY_S:
            self._present[account] = now

    def has_lighter(self, account: "TimeAccount") -> bool:
        """Whether someone is present who has lately used less than an account."""
        now = self.loop.steady()
        used_s = account.used_s(now)
        for other, called_at in reversed(self._present.items()):
            if now - called_at > LATELY_S:
                break
            if other is not account and other.used_s(now) < used_s:
                return True
        return False


class TimeAccount:
    """One caller's use of the controller. See `ryu_apps.core.loop.Account`."""

    def __init__(self, turns: Turns) -> None:
        self.thread = Semaphore(1)
        #: When a call of its last got 429.
        self.refused_at = -inf
        self._turns, self._loop = turns, turns.loop
        self._used_s, self._charged_at = 0.0, -inf
        #: When it will have rested enough for all that it has used.
        self._rested_at = -inf
        self._queue, self._queued = Semaphore(1), 0

    def used_s(self, now: float) -> float:
        """The time that it has used, of which older parts count for less."""
        return self._used_s * exp((self._charged_at - now) / LATELY_S)

    def charge(self, seconds: float) -> None:
        """Count time that the controller has worked for it, up to now."""
        now = self._loop.steady()
        self._used_s, self._charged_at = self.used_s(now) + seconds, now
        rest_s = seconds * _REST * max(1, len(self._turns.queueing))
        rested_at = max(self._rested_at, now - seconds) + seconds + rest_s
        self._rested_at = min(rested_at, now + _MOST_REST_S)

    def must_queue(self) -> bool:
        """Whether a new call of its must wait for a turn. It never overtakes those that do."""
        return self._gives_way() or self._queued > 0

    def is_spent(self) -> bool:
        """Whether it has to rest before it works on."""
        return self._rested_at - self._loop.steady() > _LEAST_REST_S and self._gives_way()

    def is_heavy(self) -> bool:
        """Whether its work belongs in the bulk lane."""
        return self.used_s(self._loop.steady()) > _HEAVY * LATELY_S and self._gives_way()

    def _gives_way(self) -> bool:
        if self._turns.has_lighter(self):
            return True
        self._rested_at = -inf  # time that nobody else wanted is not paid for later
        return False

    async def wait_for_turn(self) -> None:
        """Wait behind its earlier work, and for any rest that is due."""
        self._queued += 1
        self._turns.queueing.add(self)
        async with self._queue:
            # What a call costs is known only once it runs, so the one before gets time to run.
            await self._loop.sleep(0)
            if self.is_spent():
                await self._rest()
        self._queued -= 1
        if not self._queued:
            self._turns.queueing.remove(self)

    async def _rest(self) -> None:
        loop, turns = self._loop, self._turns
        # This one may have overtaken another that rests, which then has no reason to any more.
        begun, turns.next_rest = turns.next_rest, Future()
        begun.set(None)
        while self._gives_way() and (left_s := self._rested_at - loop.steady()) > 0:
            await first(loop.sleep(min(left_s, _LOOK_S)), turns.next_rest)
