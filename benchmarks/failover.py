"""How long traffic stops when an instance is killed under it.

The chain is a firewall and a NAT on three switches. The firewall is killed ten times, with a spare
replica and without. Gaps are measured as in `protection`.
"""

import os
import signal
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import Result
from mininet_topos.probe import Receiver, Sender
from netmodel.errors import SluiceError
from tests.live.harness import Testbed

_KILLS = 10
_PORT = 5001
#: A datagram each millisecond.
_MBPS, _BYTES = 2, 250
_BEFORE_S, _AFTER_S = 0.3, 0.9

_NETWORK = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3)],
    "links": [{"a": "s2", "b": b, "mbps": 100, "delay_ms": 1} for b in ("s1", "s3")],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 3)],
    "servers": [{"name": f"m{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
}


def _gap_ms(bed: Testbed, replicas: int, kill: bool) -> float:
    chain = {"chain": ["firewall", "nat"], "replicas": replicas, "mbps": 5}
    decision = bed.client.submit({"source": "h1", "destinations": ["h3"], **chain})
    if decision["state"] != "active":
        raise SluiceError(f"the request was not admitted: {decision.get('reason')}")
    pid = next(i["pid"] for i in bed.client.instances() if i["role"] == "primary")
    assert pid
    address, seconds = bed.network.addresses["h3"], _BEFORE_S + _AFTER_S
    with (
        Receiver(bed.lab, "h3", _PORT) as receiver,
        Sender(bed.lab, "h1", address, _PORT, _MBPS, seconds, _BYTES) as sender,
    ):
        time.sleep(_BEFORE_S)
        if kill:
            os.kill(pid, signal.SIGKILL)
        sent, received = sender.finish(), receiver.finish()
    bed.client.release(decision["id"])
    # Traffic that never came back leaves no gap between arrivals, so the losses count too.
    return max(received.longest_gap_ms, 1000 * seconds * (1 - received.distinct / sent))


def run() -> Iterable[Result]:
    """Rounds of a failover, a restart in place, and undisturbed traffic, in one lab."""
    with TemporaryDirectory() as folder, Testbed(_NETWORK, Path(folder)) as bed:
        cases = ((2, True), (1, True), (2, False))
        rounds = [[_gap_ms(bed, *case) for case in cases] for _ in range(_KILLS)]
    for what, most, gaps in zip(
        ("primary killed, with a standby", "only instance killed", "nothing killed"),
        (500, None, None),
        zip(*rounds, strict=True),
        strict=True,
    ):
        detail = f"the worst of {_KILLS}; median {median(gaps):.0f} ms"
        yield Result(f"Gap in ms, {what}", max(gaps), at_most=most, detail=detail)
