"""What an idle network of model switches costs the controller, against the released version.

The switches are models on loopback, one request is in force, and CPU time is taken over 30 s.
"""

import json
import time
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cpu_time import cpu_s
from benchmarks.released import COMMIT, exported, running_from
from benchmarks.report import Result
from tests.live.harness import ControllerProcess
from tests.live.model_switches import model_switches, network
from tests.waiting import wait_for

#: The released version cannot discover `MANY` switches, so it is timed on `FEW`.
MANY, FEW = 2000, 500
SPAN_S = 30


def _idle(count: int, tree: Path) -> tuple[float, int, float]:
    """An idle controller's share of a core, its false failures, and its seconds to discover."""
    with TemporaryDirectory() as name:
        (path := Path(name, "network.json")).write_text(json.dumps(network(count)))
        with running_from(tree):
            controller = ControllerProcess(name, path).start()
        try:
            with model_switches(controller.openflow[1], count, Path(name)) as dropped:
                client, began = controller.client, time.monotonic()
                wait_for(lambda: time.sleep(0.5) or client.health()["links"] == 2 * count, 120)
                found_s = time.monotonic() - began
                # With no request in force, recovery would have nothing to watch.
                decision = client.submit({"source": "h1", "destinations": ["h2"], "mbps": 1})
                assert decision["state"] == "active", decision
                time.sleep(5)
                before = cpu_s(controller.process.pid)
                time.sleep(SPAN_S)
                share = (cpu_s(controller.process.pid) - before) / SPAN_S
                return share, dropped() + controller.log.count(" is down"), found_s
        finally:
            controller.stop()


def run() -> Iterable[Result]:
    """Time each version alone on the machine."""
    with exported() as released:
        old, _, _ = _idle(FEW, released)
    for count, most in ((FEW, None), (MANY, 0.2)):
        share, failures, found_s = _idle(count, Path(__file__).parents[1])
        yield Result(
            f"Idle CPU for each of {count:,} switches, times that of {COMMIT}",
            share / count / (old / FEW),
            at_most=most,
            detail=f"{share:.2f} of a core, against {old:.2f} for {FEW}; found in {found_s:.0f} s",
        )
        yield Result(f"False failures among {count:,} switches", failures, at_most=0)
