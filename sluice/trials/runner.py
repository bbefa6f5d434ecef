"""Runs trials on workers, and caches each result as it arrives."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import NamedTuple

from sluice.trials.cache import Cache
from sluice.trials.cell import Cell, Measures

Results = dict[Cell, list[Measures]]

#: With fewer batches than this, they are split up, so that no worker is left without one.
_FEWEST_BATCHES = 8


class Batch(NamedTuple):
    """Trials that one worker runs in a row."""

    cells: Sequence[Cell]
    seed: int

    def measure(self) -> list[Measures]:
        """Run them."""
        return [cell.measure(self.seed) for cell in self.cells]


Finished = Generator[tuple[Batch, list[Measures]], None, None]
#: Runs batches, and yields each as it finishes. Closing the generator cancels the rest.
Workers = Callable[[Sequence[Batch]], Finished]


def run_trials(
    cells: Iterable[Cell],
    seeds: Sequence[int],
    cache: Cache,
    workers: Workers,
    progress: Callable[[int, int], None],
) -> Results:
    """Each distinct cell's measures for each seed, running those that are not in the cache."""
    # Sorting puts cells on the same instance side by side, so that a worker can reuse it.
    distinct = sorted(set(cells), key=repr)
    wanted = [(cell, seed) for seed in seeds for cell in distinct]
    saved = {trial: _saved(cache, *trial) for trial in wanted}
    done = {trial: measures for trial, measures in saved.items() if measures is not None}
    progress(len(done), len(wanted))
    missing = [trial for trial in wanted if trial not in done]
    if missing:
        with closing(workers(_batches(missing))) as finished:
            for batch, results in finished:
                for cell, measures in zip(batch.cells, results, strict=True):
                    cache.put(cell, batch.seed, measures)
                    done[cell, batch.seed] = measures
                progress(len(done), len(wanted))
    return {cell: [done[cell, seed] for seed in seeds] for cell in distinct}


def _saved(cache: Cache, cell: Cell, seed: int) -> Measures | None:
    found = cache.get(cell, seed)
    if found is None or any(name not in found for name in getattr(cell, "needs", ())):
        return None
    return found


def _batches(trials: Sequence[tuple[Cell, int]]) -> list[Batch]:
    """Cells that name the same `instance` go together, so that it is drawn only once."""
    together: dict[tuple[object, int], list[Cell]] = {}
    for cell, seed in trials:
        together.setdefault((getattr(cell, "instance", cell), seed), []).append(cell)
    if len(together) < _FEWEST_BATCHES:
        return [Batch([cell], seed) for cell, seed in trials]
    return [Batch(cells, seed) for (_, seed), cells in together.items()]
