"""Workers of a Dask cluster. Only this module needs the `cluster` extra."""

import logging
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
from distributed import Client, KilledWorker, as_completed
from distributed.comm import get_address_host_port

from netmodel.errors import SluiceError, quote, shorten
from sluice.trials.cache import fingerprint
from sluice.trials.cell import Measures
from sluice.trials.runner import Batch, Finished
from sluice.trials.supplies import Supplies

_PATIENCE_S = 10


def on_cluster(address: str, supplies: Supplies, batches: Sequence[Batch]) -> Finished:
    """Run batches through a scheduler, which hands those of a lost worker to another."""
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # they log what they also raise
    warnings.filterwarnings("ignore", "Sending large graph")
    with _connect(address) as client:
        try:
            _advise(client.nthreads())
            # Sent as a task, so that Dask can recompute the supplies if their worker is lost.
            stock = client.submit(_identity, supplies, pure=False)
            code = [fingerprint(batch.cells[0]) for batch in batches]
            submitted = client.map(_measure, batches, code, supplies=stock, pure=False)
            futures = dict(zip(submitted, batches, strict=True))
            for future in as_completed(futures, client.loop):
                yield futures[future], future.result()
        except KilledWorker:
            raise SluiceError(
                "one trial has killed several workers, perhaps for lack of memory"
            ) from None
        except ImportError as error:
            raise SluiceError(f"a worker lacks what this machine has: {error}") from None
        except (CancelledError, OSError):
            raise SluiceError(f"lost the scheduler at {address}; run again to resume") from None


def _connect(address: str) -> Any:
    try:
        get_address_host_port(address)  # the client would only wait on one that is malformed
    except (NotImplementedError, ValueError):
        raise SluiceError(
            f"--scheduler: expected an address such as tcp://127.0.0.1:8786, not {quote(address)}"
        ) from None
    try:
        with dask.config.set({"distributed.comm.timeouts.connect": f"{_PATIENCE_S}s"}):
            return Client(address, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise SluiceError(f"--scheduler: cannot reach {shorten(address)}: {error}") from None


def _advise(threads: dict[str, int]) -> None:
    if not threads:
        print("The scheduler has no workers yet; waiting for one.", file=sys.stderr)
    elif max(threads.values()) > 1:
        print("Trials gain little from threads; start workers with --nthreads 1.", file=sys.stderr)


def _identity(supplies: Supplies) -> Supplies:
    return supplies


def _measure(batch: Batch, code: str, supplies: Supplies) -> list[Measures]:
    if fingerprint(batch.cells[0]) != code:
        raise SluiceError("a worker has another version of Sluice; install the same one on all")
    supplies.unpack()
    return batch.measure()
