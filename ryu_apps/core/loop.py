"""Runs the controller's coroutines. Only an `await` lets another one change anything.

It has no thread and no clock of its own: eventlet's hub calls `turn` in production, and the fault
simulation does in virtual time.
"""

import heapq
import logging
import types
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Generator, Iterable
from itertools import count
from typing import Any, Generic, Protocol, TypeVar

from netmodel.errors import SluiceError

T = TypeVar("T")
log = logging.getLogger(__name__)

#: Bulk work gives way after this long, so that sockets are read.
SLICE_S = 0.001
#: Other work goes on for longer, so that more of it shares each commit and each barrier.
_SLICES_S = 8 * SLICE_S, SLICE_S
#: A turn comes at least this often, so a gap of twice as long means that the process stood still.
_TICK_S = 0.25
#: Every so many turns, bulk work goes first, or steady small work could starve it.
_BULK_FIRST = 8
#: A bulk task stays at the head of its lane for so many slices, so its work goes out in batches.
_SLICES_IN_A_ROW = 16


class Future(Generic[T]):
    """A result to come. Only the first `set` or `fail` counts."""

    def __init__(self) -> None:
        self.done = False
        self.error: Exception | None = None
        self._value: Any = None
        self._callbacks: dict[Callable[[], object], None] = {}

    def set(self, value: T, error: Exception | None = None) -> None:
        """Give the result."""
        if not self.done:
            self.done, self._value, self.error = True, value, error
            callbacks, self._callbacks = self._callbacks, {}
            for callback in callbacks:
                callback()

    def fail(self, error: Exception) -> None:
        """Give an error for waiters to raise."""
        self.set(self._value, error)

    def then(self, callback: Callable[[], object]) -> None:
        """Make a call once there is a result or an error."""
        if self.done:
            callback()
        else:
            self._callbacks[callback] = None

    def result(self) -> T:
        """What was given."""
        if self.error:
            raise self.error
        value: T = self._value
        return value

    def __await__(self) -> Generator[Any, None, T]:
        if not self.done:
            yield self
        return self.result()


async def first(*futures: Future[Any]) -> None:
    """Wait until one of some futures is done, whatever its outcome."""
    woken: Future[None] = Future()

    def wake() -> None:
        woken.set(None)

    for future in futures:
        future.then(wake)
    await woken
    for future in futures:
        future._callbacks.pop(wake, None)


class Semaphore:
    """A counting semaphore that wakes waiters in the order of their arrival."""

    def __init__(self, places: int) -> None:
        self._free = places
        self._queue: deque[Future[None]] = deque()

    async def __aenter__(self) -> None:
        self._free -= 1
        if self._free < 0:
            self._queue.append(Future())
            await self._queue[-1]

    async def __aexit__(self, *_: object) -> None:
        self._free += 1
        if self._queue:
            self._queue.popleft().set(None)


class Account(Protocol):
    """Someone whose work is timed, and who may have to wait for a turn: a tenant."""

    #: Held while a native thread parses for it.
    thread: Semaphore

    def charge(self, seconds: float) -> None:
        """Count time that the controller has worked for it."""

    def must_queue(self) -> bool:
        """Whether a new call of its must wait for a turn."""

    def is_spent(self) -> bool:
        """Whether work that has begun must wait for another turn."""

    def is_heavy(self) -> bool:
        """Whether its work belongs in the bulk lane."""

    async def wait_for_turn(self) -> None:
        """Wait until it may go on."""


class _Task(Future[T]):
    #: Who is charged for its steps, and whose turns it keeps to.
    payer: Account | None = None
    account: Account | None = None

    def __init__(self, loop: "Loop", coroutine: Coroutine[Any, Any, T], bulk: bool) -> None:
        super().__init__()
        self._loop, self._coroutine, self.bulk = loop, coroutine, bulk
        self._slices = 0

    def resume(self) -> None:
        self._loop._ready[self.bulk].append(self)
        self._loop.wake()

    def step(self) -> None:
        try:
            if future := self._coroutine.send(None):
                future.then(self.resume)
                return
            self._slices += 1
            if self.bulk and self._slices % _SLICES_IN_A_ROW:
                self._loop._ready[self.bulk].appendleft(self)
            else:
                self.resume()
        except StopIteration as end:
            self.set(end.value)
        except Exception as error:
            if not isinstance(error, SluiceError):
                self._loop.report(error)
            self.fail(error)


@types.coroutine
def _give_way() -> Generator[None, None, None]:
    yield


class Loop:
    """Tasks run in two lanes. A `bulk` one gives way to others, here and wherever work queues.

    `now` counts only the time in which the controller ran, so a stall times nothing out.
    `wake` is called when a turn is due.
    """

    def __init__(self, clock: Callable[[], float], wake: Callable[[], object]) -> None:
        self.now = 0.0
        self.stalled_s = 0.0
        #: The lane of the task that is running, which the tasks that it spawns inherit.
        self.bulk = False
        #: The account whose turns the running task keeps to. See `spawn_for`.
        self.account: Account | None = None
        self._payer: Account | None = None
        self.wake = wake
        self._clock = clock
        self._began = clock()
        self._ready: tuple[deque[_Task[Any]], deque[_Task[Any]]] = deque(), deque()
        self._timers: list[tuple[float, int, Future[None]]] = []
        self._order, self._turns = count(), count()

    def turn(self) -> float:
        """Run what is ready, for one slice. Returns the seconds until the next turn is due."""
        began = self._clock()
        gap, self._began = began - self._began, began
        self.now += min(gap, 2 * _TICK_S)
        self.stalled_s += max(0, gap - 2 * _TICK_S)
        while self._timers and self._timers[0][0] <= self.now:
            heapq.heappop(self._timers)[2].set(None)
        one, other = self._ready[:: 1 if next(self._turns) % _BULK_FIRST else -1]
        ended = began
        while lane := one or other:
            task, started = lane.popleft(), ended
            self.bulk, self.account, self._payer = task.bulk, task.account, task.payer
            task.step()
            ended = self._clock()
            if task.payer:
                task.payer.charge(ended - started)
            if ended - began > _SLICES_S[task.bulk]:
                break
        self.bulk, self.account, self._payer = False, None, None
        if one or other:
            return 0
        return max(0, min(self._timers[0][0] - self.now, _TICK_S)) if self._timers else _TICK_S

    def steady(self) -> float:
        """Seconds from some fixed point. Unlike `now`, they go on through a stall."""
        return self._clock()

    def spawn(self, coroutine: Coroutine[Any, Any, T], bulk: bool | None = None) -> Future[T]:
        """Begin a task, after those that are ready now.

        Without a lane of its own, it has that of the running task, and is charged like it.
        """
        if bulk is None:
            task = _Task(self, coroutine, self.bulk)
            task.payer = self._payer
        else:
            task = _Task(self, coroutine, bulk)
        task.resume()
        return task

    def spawn_for(
        self, account: Account, coroutine: Coroutine[Any, Any, T], bulk: bool
    ) -> Future[T]:
        """Begin a task that is charged to an account, and waits for its turns in `pace`.

        The tasks that it spawns never wait for a turn, since others may be waiting for them.
        """
        task = _Task(self, coroutine, bulk)
        task.account = task.payer = account
        task.resume()
        return task

    def sleep(self, seconds: float) -> Future[None]:
        """A timer. Only tasks may set one."""
        timer: Future[None] = Future()
        heapq.heappush(self._timers, (self.now + seconds, next(self._order), timer))
        return timer

    async def until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Poll for a condition, and say whether it came."""
        deadline = self.now + timeout_s
        while not (met := bool(condition())) and self.now < deadline:
            await self.sleep(0.01)
        return met

    async def pace(self) -> None:
        """Let others run, if the slice is used up."""
        if self._clock() - self._began > _SLICES_S[self.bulk]:
            await _give_way()
            if self.account and self.account.is_spent():
                await self.account.wait_for_turn()

    async def paced(self, items: Iterable[T]) -> AsyncIterator[T]:
        """The items, with a `pace` before each."""
        for item in items:
            await self.pace()
            yield item

    def every(
        self,
        interval_s: float,
        step: Callable[[], Awaitable[object]],
        bulk: bool = False,
        while_: Callable[[], bool] = lambda: True,
    ) -> None:
        """Repeat a step, with a pause before each. A failure does not end the repeats."""

        async def repeat() -> None:
            while while_():
                if interval_s:
                    await self.sleep(interval_s)
                try:
                    await step()
                except Exception as error:
                    self.report(error)
                    await self.sleep(1)

        self.spawn(repeat(), bulk)

    def report(self, error: Exception) -> None:
        """Tell of an error that no code expects."""
        log.error("a task failed", exc_info=error)
