"""Native threads, for work that would hold up the hub."""

import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from ipaddress import ip_address
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import eventlet

from ryu_apps.core.loop import Account, Future
from ryu_apps.framework.hub import Watch, current_stopwatch, result_of

T = TypeVar("T")

_MOST_THREADS = 512


class _Job(NamedTuple):
    future: Future[Any]
    function: Callable[..., Any]
    args: tuple[Any, ...]
    account: Account | None


class _Threads:
    """Native threads, made as needed. Unlike eventlet's, they never hold up the exit."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        #: Each job that is over, with its result or its error, and the CPU time that it took.
        self._results: deque[tuple[_Job, Any, Exception | None, float]] = deque()
        self._threads = self._busy = 0
        self._os = eventlet.patcher.original("os")  # Ryu's manager makes the usual one green
        self._bell, self._ringer = os.pipe()
        Watch(self._bell, self._deliver).set(True)

    def submit(self, job: _Job) -> None:
        self._jobs.put(job)
        self._busy += 1
        if self._threads < min(self._busy, _MOST_THREADS):
            self._threads += 1
            threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            self._run(self._jobs.get())
            self._os.write(self._ringer, b".")

    def _run(self, job: _Job) -> None:
        began = time.thread_time() if job.account else 0.0
        value, failure = None, None
        try:
            value = job.function(*job.args)
        except Exception as error:
            failure = error
        used_s = time.thread_time() - began if job.account else 0.0
        self._results.append((job, value, failure, used_s))

    def _deliver(self) -> None:
        for _ in self._os.read(self._bell, _MOST_THREADS):
            job, value, error, used_s = self._results.popleft()
            self._busy -= 1
            if job.account:
                job.account.charge(used_s)
            job.future.set(value, error)


_threads = cache(_Threads)


def in_thread(function: Callable[..., T], *args: Any, account: Account | None = None) -> Future[T]:
    """Run CPU-bound or blocking work in a native thread, so that switches are still served."""
    future: Future[T] = Future()
    _threads().submit(_Job(future, function, args, account))
    return future


def off_hub(function: Callable[..., T], *args: Any) -> T:
    """For a green thread: the result of `in_thread`. An account runs one of these at a time."""

    async def in_turn(account: Account) -> T:
        async with account.thread:
            await account.wait_for_turn()
            return await in_thread(function, *args, account=account)

    stopwatch = current_stopwatch.get()
    if stopwatch and stopwatch.loop and stopwatch.account:
        return stopwatch.loop.wait(in_turn(stopwatch.account))
    return result_of(in_thread(function, *args))


def resolve(host: str) -> list[str]:
    """A host's addresses. A name is looked up in a native thread, since DNS may be silent."""
    with suppress(ValueError):
        return [str(ip_address(host))]
    found = off_hub(socket.getaddrinfo, host, None, 0, socket.SOCK_STREAM)
    return [str(address[0]) for *_, address in found]
