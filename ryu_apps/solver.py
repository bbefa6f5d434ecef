"""Runs policies for chains off the hub. Run as a program, this is one of the worker processes.

A thread would compete with the hub for the GIL for as long as it works. That does not
matter for a few chains, and a process would take longer to start than they do to solve.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from queue import SimpleQueue
from typing import Any, TypeVar

from algorithms.batch import BatchPolicy, Plan, Problem
from netmodel.errors import SluiceError
from netmodel.placement import Placement
from ryu_apps.core.loop import Account, Loop, Semaphore

_MOST_IN_THREAD = 8
_MOST_AT_ONCE = 8
#: Half of the places stay for other tenants, and for repairs.
_MOST_FOR_ONE = _MOST_AT_ONCE // 2
#: A worker numbers its instances from here, and they get their real numbers afterwards.
_PROVISIONAL = 2**40

T = TypeVar("T")
Worker = subprocess.Popen[bytes]


class Solvers:
    """The real `Solver`. `in_thread` runs a function off the hub, and gives a future."""

    def __init__(self, loop: Loop, in_thread: Any) -> None:
        self._loop, self._in_thread = loop, in_thread
        self._places = Semaphore(_MOST_AT_ONCE), Semaphore(_MOST_AT_ONCE)
        self._own_places: dict[tuple[Account, bool], Semaphore] = defaultdict(
            lambda: Semaphore(_MOST_FOR_ONE)
        )
        self._idle: list[Worker] = []

    async def __call__(self, policy: Callable[[Problem], T], problem: Problem) -> T:
        large, account = len(problem.demands) > _MOST_IN_THREAD, self._loop.account
        if account is None:
            return await self._solve(policy, problem, large, None)
        async with self._own_places[account, large]:
            if account.is_spent():
                await account.wait_for_turn()
            return await self._solve(policy, problem, large, account)

    async def _solve(
        self, policy: Callable[[Problem], T], problem: Problem, large: bool, account: Account | None
    ) -> T:
        async with self._places[large]:
            solve = partial(self._in_worker, policy) if large else policy
            found: T = await self._in_thread(solve, problem, account=account)
        return found

    def _in_worker(self, policy: Callable[[Problem], object], problem: Problem) -> Plan:
        ledger = problem.ledger.copy()
        ledger.number_after(_PROVISIONAL)
        users = set(chain.from_iterable(ledger.instances.values()))
        for demand in problem.demands:
            users.update((demand.id, *ledger.partners(demand)))
        # Other requests are in the residuals, which is all that a policy needs of them.
        ledger.placements = {r: held for r, held in ledger.placements.items() if r in users}
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = None
        if worker is None or worker.poll() is not None:
            argv, pipe = [sys.executable, "-Pm", __name__], subprocess.PIPE
            worker = subprocess.Popen(
                argv, bufsize=-1, stdin=pipe, stdout=pipe, start_new_session=True
            )
        assert worker.stdin and worker.stdout
        try:
            pickle.dump((policy, problem._replace(ledger=ledger)), worker.stdin)
            worker.stdin.flush()
            answer: Plan | Exception = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise SluiceError(f"the solver's process ended with status {worker.wait()}") from None
        if self._idle:
            worker.communicate()
        else:
            self._idle.append(worker)
        if isinstance(answer, Exception):
            raise answer
        return _renumbered(answer, problem)


def _renumbered(plan: Plan, problem: Problem) -> Plan:
    placed = {r: outcome for r, outcome in plan.outcomes.items() if isinstance(outcome, Placement)}
    new = sorted({i for p in placed.values() for i in p.loads if i.number > _PROVISIONAL})
    real = {i: i._replace(number=next(problem.ledger.numbers)) for i in new}
    for request_id, placement in placed.items():
        routes = (r.through([real.get(i, i) for i in r.instances]) for r in placement.routes)
        plan.outcomes[request_id] = replace(placement, routes=tuple(routes))
    return plan


def _work() -> None:
    os.nice(10)
    answers, jobs = os.fdopen(os.dup(1), "wb"), SimpleQueue[tuple[BatchPolicy, Problem]]()
    os.dup2(2, 1)  # whatever a solver prints is no answer

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the controller has gone, so nobody wants the plan

    threading.Thread(target=listen, daemon=True).start()
    while True:
        policy, problem = jobs.get()
        try:
            answer: Plan | Exception = policy(problem)
        except Exception as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _work()
