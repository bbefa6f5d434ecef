"""What it costs to watch many requests on model switches, against a release that watches none.

The figure is the CPU time of an idle controller over 60 s.
"""

import json
import random
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.cpu_time import cpu_s
from benchmarks.released import exported, running_from
from benchmarks.report import Result
from netmodel.generators import waxman
from tests.live.harness import ControllerProcess
from tests.live.model_switches import model_switches
from tests.waiting import wait_for

RELEASE = "a38b975"
SWITCHES, REQUESTS, BATCH = 250, 10_000, 500
SETTLE_S, SPAN_S = 20, 60


def model_network(switches: int) -> dict[str, Any]:
    """A host on each switch, on the port after its links'."""
    network = waxman(switches, 4, 0)
    degrees = Counter(end for link in network.links for end in (link.a, link.b))
    names = [switch.name for switch in network.switches]
    return {
        "switches": [{"name": name, "dpid": n, "tcam": 10_000} for n, name in enumerate(names, 1)],
        "links": [{"a": link.a, "b": link.b} for link in network.links],
        "hosts": [
            {"name": f"h{n}", "switch": name, "port": degrees[name] + 1}
            | {"mac": f"02:00:00:00:00:{n:02x}"}
            for n, name in enumerate(names, 1)
        ],
    }


def _requests() -> list[dict[str, Any]]:
    """Each has a delay bound, so every link is probed."""
    chance, requests = random.Random(0), []
    for port in range(1, REQUESTS + 1):
        source, destination = (f"h{n}" for n in chance.sample(range(1, SWITCHES + 1), 2))
        terms = {"mbps": 0.1, "max_delay_ms": 30, "match": {"protocol": "udp", "dst_port": port}}
        requests.append({"source": source, "destinations": [destination], **terms})
    return requests


def _share_of_a_core(tree: Path) -> tuple[float, int]:
    """Of a controller that holds the requests and gets no calls; and what its doctor finds."""
    network, requests = model_network(SWITCHES), _requests()
    with TemporaryDirectory() as name:
        (path := Path(name, "network.json")).write_text(json.dumps(network))
        with running_from(tree):
            controller = ControllerProcess(name, path, "--policy=shortest").start()
        try:
            with model_switches(controller.openflow[1], path, Path(name)):
                client = controller.client
                wait_for(lambda: client.health()["links"] == len(network["links"]), 120)
                for start in range(0, REQUESTS, BATCH):
                    client.submit_batch(requests[start : start + BATCH])
                assert client.health()["requests"] == REQUESTS
                time.sleep(SETTLE_S)
                before = cpu_s(controller.process.pid)
                time.sleep(SPAN_S)
                return (cpu_s(controller.process.pid) - before) / SPAN_S, len(client.diagnosis())
        finally:
            controller.stop()


def run() -> Iterable[Result]:
    """Time each version alone on the machine."""
    with exported(RELEASE) as released:
        old, _ = _share_of_a_core(released)
    new, findings = _share_of_a_core(Path(__file__).parents[1])
    what = f"Share of a core for watching {REQUESTS:,} requests on {SWITCHES} switches"
    yield Result(what, new - old, at_most=0.1, detail=f"{new:.3f} in all; {RELEASE}: {old:.3f}")
    yield Result("Findings of the doctor", findings, at_most=0)
