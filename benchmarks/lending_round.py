"""The CPU of a round of lending on model switches, against that of admissions.

There are 1,000 borrowers on 50 switches, and each sender is on a third of the time.
"""

import json
import random
import time
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.cpu_time import cpu_s
from benchmarks.report import Result, first_seed
from benchmarks.watching import model_network
from ryu_apps.lending.rounds import ROUND_S
from tests.live.harness import ControllerProcess
from tests.live.model_switches import model_switches
from tests.waiting import wait_for

SWITCHES, BORROWERS = 50, 1000
_SETTLE_S, _SPAN_S = 5, 20


def _requests(**terms: float) -> list[dict[str, Any]]:
    chance, requests = random.Random(first_seed()), []
    for port in range(1, BORROWERS + 1):
        source, destination = (f"h{n}" for n in chance.sample(range(1, SWITCHES + 1), 2))
        match = {"protocol": "udp", "dst_port": port}
        requests.append({"source": source, "destinations": [destination], "match": match, **terms})
    return requests


def _share_of_a_core(pid: int) -> float:
    time.sleep(_SETTLE_S)
    before = cpu_s(pid)
    time.sleep(_SPAN_S)
    return (cpu_s(pid) - before) / _SPAN_S


def run() -> Iterable[Result]:
    """The same requests are first rigid, and then borrow. Each sender is on a third of the time."""
    network = model_network(SWITCHES)
    with TemporaryDirectory() as name:
        (path := Path(name, "network.json")).write_text(json.dumps(network))
        with (
            ControllerProcess(name, path, "--policy=shortest") as controller,
            model_switches(controller.openflow[1], path, Path(name), sending=True),
        ):
            client, pid = controller.client, controller.process.pid
            wait_for(lambda: client.health()["links"] == len(network["links"]), 120)
            before = cpu_s(pid)
            rigid = [client.submit(request)["id"] for request in _requests(mbps=2)]
            admission_s = (cpu_s(pid) - before) / BORROWERS
            idle = _share_of_a_core(pid)
            for request_id in rigid:
                client.release(request_id)
            client.submit_batch(_requests(mbps=2, peak_mbps=1000))
            round_s = (_share_of_a_core(pid) - idle) * ROUND_S
            allowed = [view["allowed_mbps"] for view in client.requests("active")]
    assert len(allowed) == BORROWERS
    yield Result(
        f"CPU of a round for {BORROWERS:,} borrowers, in admissions",
        round_s / admission_s,
        at_most=50,
        detail=f"{1000 * round_s:.0f} ms against {1000 * admission_s:.2f} ms; "
        f"{sum(mbps > 2 for mbps in allowed)} had a loan in the end",
    )
