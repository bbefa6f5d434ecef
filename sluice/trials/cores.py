"""Workers on this machine's own cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from multiprocessing.connection import Connection

from netmodel.errors import SluiceError
from sluice.trials.runner import Batch, Finished
from sluice.trials.supplies import Supplies


def on_cores(jobs: int | None, supplies: Supplies, batches: Sequence[Batch]) -> Finished:
    """Run batches in `jobs` processes, or one for each core."""
    context, jobs = multiprocessing.get_context("spawn"), jobs or len(os.sched_getaffinity(0))
    lifeline, held = context.Pipe(duplex=False)
    # Large initializer arguments make workers start one by one, so the supplies go in a file.
    with supplies.saved() as path:
        pool = ProcessPoolExecutor(min(jobs, len(batches)), context, _start, (lifeline, path))
        try:
            # Workers inherit the blocked SIGINT, so only this process handles Ctrl-C.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                futures = {pool.submit(batch.measure): batch for batch in batches}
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


def _start(lifeline: Connection, supplies: str) -> None:
    """Have this worker end, even in mid-trial, once its parent stops the run or is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    Supplies.load(supplies).stock()
