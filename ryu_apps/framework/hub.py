"""Green threads and the core's loop on eventlet's hub, and whose time they take."""

import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextvars import ContextVar
from functools import cache
from math import inf
from typing import Any, TypeVar

import eventlet
import eventlet.hubs

from ryu_apps.core.loop import SLICE_S, Account, Future, Loop

T = TypeVar("T")

#: Runs a function in a green thread, as an application's main. Its `SystemExit` ends Ryu's manager.
as_main: Callable[..., object] = eventlet.spawn
get_hub: Callable[[], Any] = cache(eventlet.hubs.get_hub)


class Stopwatch:
    """Counts the time for which one green thread runs, and charges it to an account."""

    def __init__(self) -> None:
        self.account: Account | None = None
        #: None until `HubLoop.work_for` has said for whom the thread works.
        self.loop: HubLoop | None = None
        self.since = time.monotonic()
        #: What the thread has used before it was known for whom it works.
        self.owed_s = 0.0

    def settle(self) -> None:
        """Charge the time up to now."""
        now = time.monotonic()
        if self.account:
            self.account.charge(self.owed_s + now - self.since)
            self.owed_s = 0.0
        elif self.loop is None:
            self.owed_s += now - self.since
        self.since = now


#: Each green thread has a context of its own.
current_stopwatch: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


def start_stopwatch() -> Stopwatch:
    """Count this green thread's time from now on."""
    stopwatch = Stopwatch()
    current_stopwatch.set(stopwatch)
    return stopwatch


def waiting(block: Callable[..., object], *args: Any) -> None:
    """Make a call that waits on the hub, with this green thread's stopwatch stopped."""
    stopwatch = current_stopwatch.get()
    if stopwatch is None:
        block(*args)
        return
    stopwatch.settle()
    try:
        block(*args)
    finally:
        stopwatch.since = time.monotonic()


def sleep(seconds: float) -> None:
    """Let the hub run for a while, or with 0 for one round."""
    waiting(eventlet.sleep, seconds)


def take_turn() -> None:
    """If this green thread's account has spent its share for now, wait for its next turn."""
    stopwatch = current_stopwatch.get()
    if stopwatch and stopwatch.loop and stopwatch.account:
        stopwatch.settle()
        if stopwatch.account.is_spent():
            result_of(stopwatch.loop.spawn(stopwatch.account.wait_for_turn(), bulk=False))


def paced(items: Iterable[T]) -> Iterator[T]:
    """For a green thread: the items, with a turn for the hub whenever they have taken a while."""
    began = time.monotonic()
    for item in items:
        yield item
        if time.monotonic() - began > SLICE_S:
            sleep(0)
            take_turn()
            began = time.monotonic()


class Watch:
    """While it is on, the hub makes a call whenever a file can be read, or written."""

    def __init__(self, fileno: int, call: Callable[[], object], write: bool = False) -> None:
        self._hub, self._listener = get_hub(), None
        self._terms = self._hub.WRITE if write else self._hub.READ, fileno
        self._call = call
        self.on = False

    def set(self, on: bool) -> None:
        """Turn it on or off. It must be off before the file is closed."""
        if on and not self.on:
            self._listener = self._hub.add(
                *self._terms, lambda _: self.on and self._call(), None, None
            )
        elif self.on and not on:
            self._hub.remove(self._listener)
        self.on = on


class _Wakeups:
    """The green threads whose results have come. One hub timer resumes them all."""

    def __init__(self) -> None:
        self._due: deque[list[Any]] = deque()
        #: Whether `resume` is going to be called.
        self.expected = False

    def add(self, sleeper: list[Any]) -> None:
        self._due.append(sleeper)
        self._resume_soon()

    def _resume_soon(self) -> None:
        if not self.expected:
            self.expected = True
            get_hub().schedule_call_global(0, self.resume)

    def resume(self) -> None:
        self.expected = False
        try:
            for _ in range(len(self._due)):
                for thread in self._due.popleft():
                    thread.switch()
        finally:  # a green thread that ends with an exception passes it on to here
            if self._due:
                self._resume_soon()


_wakeups = _Wakeups()


def result_of(future: Future[T]) -> T:
    """For a green thread: wait for a future."""
    if not future.done:
        sleeper = [eventlet.getcurrent()]
        future.then(lambda: _wakeups.add(sleeper))
        try:
            waiting(get_hub().switch)
        finally:
            sleeper.clear()  # an exception may have ended the wait
    return future.result()


def in_green_thread(function: Callable[..., T], *args: Any) -> Future[T]:
    """For a task on the loop: the result of a function that waits on the hub."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set(function(*args))
        except Exception as error:
            future.fail(error)

    eventlet.spawn_n(run)
    return future


class HubLoop(Loop):
    """The core's loop, turned by the hub itself, since no task blocks."""

    def __init__(self) -> None:
        super().__init__(time.monotonic, self._turn_soon)
        self._schedule = get_hub().schedule_call_global
        #: Whether a turn is under way, or comes in the hub's next round.
        self._awake = False
        self._alarm: Any = None
        self._alarm_at = inf

    def _turn_soon(self) -> None:
        if not self._awake:
            self._awake = True
            self._schedule(0, self._turn)

    def _turn(self) -> None:
        wait_s = 0.0
        _wakeups.expected = True  # at the end of this turn, which saves a round of the hub
        try:
            wait_s = self.turn()
        finally:
            self._awake = False
            if wait_s:
                self._set_alarm(wait_s)
            else:
                self._turn_soon()
            _wakeups.resume()

    def _set_alarm(self, seconds: float) -> None:
        """An alarm that is early enough stays, since a needless turn costs less than moving it."""
        at = time.monotonic() + seconds
        if at < self._alarm_at - SLICE_S:
            if self._alarm:
                self._alarm.cancel()
            self._alarm, self._alarm_at = self._schedule(seconds, self._ring), at

    def _ring(self) -> None:
        self._alarm, self._alarm_at = None, inf
        if not self._awake:
            self._awake = True
            self._turn()

    def wait(self, coroutine: Coroutine[Any, Any, T], bulk: bool = False) -> T:
        """For a green thread: run a task on the loop, and wait for its result."""
        stopwatch = current_stopwatch.get()
        if stopwatch and stopwatch.account:
            bulk = bulk or stopwatch.account.is_heavy()
            return result_of(self.spawn_for(stopwatch.account, coroutine, bulk))
        return result_of(self.spawn(coroutine, bulk))

    def work_for(self, account: Account | None) -> None:
        """Charge an account, or none, for this green thread and for what it runs elsewhere.

        This returns when the account may begin a call.
        """
        stopwatch = current_stopwatch.get() or start_stopwatch()
        stopwatch.account, stopwatch.loop = account, self
        if account is None:
            stopwatch.owed_s = 0.0
        elif account.must_queue():
            result_of(self.spawn(account.wait_for_turn(), bulk=False))
