"""Trials, run on every core and kept as each one ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing
from multiprocessing.connection import Connection

from netmodel.errors import SluiceError
from sluice.experiments.cache import Cache
from sluice.experiments.figure import Cell, Measures

Trial = tuple[Cell, int]
Results = dict[Cell, list[Measures]]


def run_trials(
    cells: Iterable[Cell],
    trials: int,
    cache: Cache,
    jobs: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    """Each distinct cell's measures for seeds 0 to `trials - 1`, running those not in the cache."""
    # Sorting puts cells on the same instance side by side, so that a worker can reuse it.
    distinct = sorted(set(cells), key=repr)
    wanted = [(cell, seed) for seed in range(trials) for cell in distinct]
    done = {trial: found for trial in wanted if (found := cache.get(*trial)) is not None}
    progress(len(done), len(wanted))
    if missing := [trial for trial in wanted if trial not in done]:
        with closing(_in_parallel(missing, jobs or len(os.sched_getaffinity(0)))) as finished:
            for trial, measures in finished:
                cache.put(*trial, measures)
                done[trial] = measures
                progress(len(done), len(wanted))
    return {cell: [done[cell, seed] for seed in range(trials)] for cell in distinct}


def _in_parallel(trials: list[Trial], jobs: int) -> Generator[tuple[Trial, Measures], None, None]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(jobs, len(trials)), context, _follow, (lifeline,))
    try:
        # Workers inherit the mask, so Ctrl-C is this process's alone, even while they start.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            futures = {pool.submit(cell.measure, seed): (cell, seed) for cell, seed in trials}
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenExecutor:
        raise SluiceError(
            "a worker died, perhaps for lack of memory; run again to resume, with fewer --jobs"
        ) from None
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()


def _follow(lifeline: Connection) -> None:
    """End this worker, even in mid-trial, once its parent stops the run or is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
