"""What `simulate --upgrades` finds within its cap on runs, against trying every part.

Each network has three workloads of 3,000 unicast requests under `priced`, of which 12% to 18% are
rejected.
"""

from collections.abc import Iterable
from functools import partial
from statistics import mean

from benchmarks.report import Result, first_seed
from netmodel.errors import SluiceError
from netmodel.workloads import Workload, generate
from sluice.cli.upgrades import DEFAULT_RUNS
from sluice.networks import load_network
from sluice.simulator import simulate
from sluice.simulator.upgrades import Upgrades, find_upgrades

#: Each network has more parts than the cap, and a workload of which it rejects a tenth or more.
WORKLOADS = {
    "geant": {"load": 4},
    "sndlib:germany50": {"load": 4},
    "waxman:100": {"load": 6, "max_mbps": 500},
}
SEEDS, COUNT, TOP = 3, 3000, 3


def _best(found: Upgrades) -> list[float]:
    return [trial.value for trial in found.recommended[:TOP]]


def run() -> Iterable[Result]:
    """Under `priced`. Gains are compared, not names, so that a tie counts as a match."""
    for name, terms in WORKLOADS.items():
        network, matches, shares = load_network(name), 0, []
        for seed in range(first_seed(), first_seed() + SEEDS):
            demands = generate(network, Workload.parse({"count": COUNT, "seed": seed, **terms}))
            again = partial(simulate, requests=demands)
            capped, whole = (find_upgrades(network, again, cap) for cap in (DEFAULT_RUNS, None))
            found, best = _best(capped), _best(whole)
            if not best:
                raise SluiceError(f"no part of {name} gains with seed {seed}; choose another")
            matches += found == best
            shares.append(sum(found) / sum(best))
        yield Result(
            f"{name}: the gain of the top {TOP}, over that of brute force's",
            mean(shares),
            at_least=0.9,
            detail=f"the same top {TOP} in {matches} of {SEEDS} workloads, with"
            f" {len(capped.trials)} runs in place of {len(whole.trials)}",
        )
