"""Random faults against the real core. SLUICE_FAULT_STEPS and _SEED choose other runs."""

import os
import subprocess
import sys

import pytest

from tests.simulation.faults import STEPS_PER_RUN, Run

pytestmark = pytest.mark.slow

STEPS = int(os.environ.get("SLUICE_FAULT_STEPS", "5000"))
SEED = int(os.environ.get("SLUICE_FAULT_SEED", "0"))


@pytest.mark.parametrize("seed", range(SEED, SEED + STEPS // STEPS_PER_RUN))
def test_every_promise_is_kept(seed):
    print(f"To replay: python -m tests.simulation.faults {seed}")
    run = Run(seed).run(STEPS_PER_RUN)
    assert run.counts["active"] and run.oracle.walks, "the run checked nothing"


def test_a_seed_replays_exactly_in_any_process():
    def replay(hash_seed):
        argv = [sys.executable, "-m", "tests.simulation.faults", "1", "250"]
        return subprocess.check_output(argv, env=os.environ | {"PYTHONHASHSEED": hash_seed})

    assert replay("1") == replay("2")
