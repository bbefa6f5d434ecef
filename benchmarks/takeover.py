"""How long a standby takes to replace a killed leader, and what the traffic notices."""

import tempfile
import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from benchmarks.report import Result
from mininet_topos.probe import Receiver, Sender
from ryu_apps.config import Operation
from tests.live.test_standby import flowing, health, request, standby_pair
from tests.waiting import wait_for

ROUNDS = 3


def run() -> Iterable[Result]:
    """From `kill -9` to the standby's first confirmed admission, at the default lease."""
    lease_s, takeovers = Operation().lease_s, []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        pair = standby_pair(stack, Path(folder), lease_s)
        leader, standby, lab = pair.leader, pair.standby, pair.bed.lab
        leader.client.submit(request("stream", 5001))
        receiver = stack.enter_context(Receiver(lab, "h4", 5001))
        sender = stack.enter_context(Sender(lab, "h1", "10.0.0.4", 5001, 1, seconds=300))
        wait_for(lambda: flowing(pair.leader), 10, "the stream to begin")
        for number in range(ROUNDS):
            started = time.monotonic()
            leader.kill()
            wait_for(lambda heir=standby: health(heir)["ready"], 60, "the takeover")
            assert standby.client.submit(request(str(number), 6000 + number))["state"] == "active"
            takeovers.append(time.monotonic() - started)
            leader, standby = standby, leader.start()
        sent, received = sender.stop(), receiver.finish().distinct
    detail = f"{', '.join(f'{s:.1f}' for s in takeovers)} s, with a lease of {lease_s} s"
    yield Result(
        "Slowest takeover, lease periods", max(takeovers) / lease_s, at_most=2, detail=detail
    )
    yield Result("Datagrams lost", sent - received, at_most=0, detail=f"of {sent}")
