"""What `--record` adds to an admission, and how `sluice usage` grows with the record.

Two controllers take the same requests, as in `cpu`, and the figure is the median ratio of 60
alternating rounds of 200. The lines to sum are generated, in four files, with 1,000 requests in
force. Memory is `tracemalloc`'s peak.
"""

import json
import random
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC
from functools import partial
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from benchmarks.bench import controllers, in_lab
from benchmarks.clients import CLIENTS
from benchmarks.cpu import BOTH, TWIN, admission_ms
from benchmarks.install import LINE
from benchmarks.released import running_from
from benchmarks.report import Result, first_seed
from sluice.records.files import read_records
from sluice.records.periods import Periods
from sluice.records.usage import Question, usage

_SMALL, _IN_FORCE, _FILES = 20_000, 1000, 4
_SUMMING_ROUNDS, _ADMISSION_ROUNDS = 3, 60
#: Rounds are short, so that both controllers meet the same noise.
_REQUESTS = 200


def _lines() -> Iterator[dict[str, Any]]:
    """Requests come and go, each under a new id, and about as many are always in force."""
    rng, now = random.Random(first_seed()), 1_800_000_000.0
    in_force: dict[int, tuple[dict[str, Any], int, float]] = {}
    while True:
        now, place = round(now + 60 / _IN_FORCE, 3), rng.randrange(_IN_FORCE)
        if place not in in_force:
            who = {"request": f"r-{now}", "tenant": f"t{place % 10}", "created_at": now}
            who["labels"] = {"job": f"j{place % 7}"}
            in_force[place] = who, 0, now
            yield {"time": now, "kind": "admitted", "message": "it is admitted", **who}
            continue
        who, total, since = in_force.pop(place)
        new = rng.randrange(10**9)
        totals = {"total_carried_bytes": total + new, "total_dropped_bytes": 0}
        own = {"since": since, "carried_bytes": new, "dropped_bytes": 0}
        yield {"time": now, "kind": "usage", **who, **own, **totals}
        if rng.random() < 0.3:
            yield {"time": now, "kind": "released", "message": "it is released", **who, **totals}
        else:
            in_force[place] = who, total + new, now


def _write(folder: Path, size: int) -> list[Path]:
    lines, paths = _lines(), [folder / f"{size}.{n}" for n in range(_FILES)]
    for path in paths:
        with path.open("w") as file:
            file.writelines(json.dumps(next(lines)) + "\n" for _ in range(size // _FILES))
    return paths[::-1]


def _sum(paths: list[Path]) -> None:
    usage(read_records(paths), Question(["tenant", "label:job"], Periods("day", UTC)))


def _seconds(paths: list[Path], times: int) -> float:
    start = time.process_time()
    for _ in range(times):
        _sum(paths)
    return (time.process_time() - start) / times


def _peak_mb(paths: list[Path]) -> float:
    tracemalloc.start()
    try:
        _sum(paths)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _summing() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        small, large = (_write(Path(name), size) for size in (_SMALL, 10 * _SMALL))
        rounds = [(_seconds(small, 10), _seconds(large, 1)) for _ in range(_SUMMING_ROUNDS)]
        few, many = map(min, zip(*rounds, strict=True))
        detail = f"{many:.2f} s for {10 * _SMALL:,} lines, against {few:.2f} s"
        yield Result("Ten times the record, time", many / few, at_most=12, detail=detail)
        few, many = _peak_mb(small), _peak_mb(large)
        detail = f"{many:.2f} against {few:.2f} MB, with {_IN_FORCE:,} requests in force"
        yield Result("Ten times the record, memory", many / few, at_most=1.2, detail=detail)


def run() -> Iterator[Result]:
    """Sum two sizes of record. Then give two controllers the same requests in alternation."""
    yield from _summing()
    yield from in_lab("benchmarks.record", BOTH)


def main() -> None:
    """The part that runs beside the switches."""
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "record.jsonl"
        with running_from(Path(__file__).parents[1]):
            recording = stack.enter_context(controllers(LINE, flags=["--record", str(path)]))
            plain = stack.enter_context(controllers(TWIN, pair=1))
        for clients, who in ((1, "one client"), (CLIENTS, f"{CLIENTS} clients")):
            with_record = partial(admission_ms, recording, LINE, clients, _REQUESTS)
            without_record = partial(admission_ms, plain, TWIN, clients, _REQUESTS)
            rounds = []
            for _ in range(_ADMISSION_ROUNDS // 2):  # each goes first by turns
                rounds.append((with_record(), without_record()))
                plain_ms = without_record()
                rounds.append((with_record(), plain_ms))
            with_it, without = map(median, zip(*rounds, strict=True))
            low, middle, high = quantiles((a / b for a, b in rounds), n=4)
            result = Result(
                f"CPU for each admission with {who} and a record, times that without",
                middle,
                at_most=1.05,
                detail=f"{with_it:.3f} ms against {without:.3f} ms, median of {_ADMISSION_ROUNDS} "
                f"rounds of {_REQUESTS}, half of them from {low:.2f} to {high:.2f}",
            )
            print(json.dumps(result))


if __name__ == "__main__":
    main()
