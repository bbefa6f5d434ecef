"""False alarms in ten minutes of traffic on a full network, with one core kept busy.

Four switches have links of 10 Mbit/s that are booked in full. The traffic has bursts, multicast, a
sender over its rate and a flood. Any fault or finding is a false alarm.
"""

import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.report import Result
from mininet_topos.probe import Receiver, Sender
from netmodel.decision import FAULT_CODES
from tests.live.harness import Testbed

SPAN_S = 600
LINE = {
    "switches": [{"name": f"s{n}"} for n in range(1, 5)],
    "links": [{"a": f"s{n}", "b": f"s{n + 1}", "mbps": 10} for n in range(1, 4)],
}
#: The terms of each request, and what its source sends. Those from h1 fill every link.
_STREAMS: list[tuple[dict[str, Any], dict[str, Any]]] = [
    ({"mbps": 1, "max_delay_ms": 5}, {"mbps": 1}),
    ({"mbps": 4}, {"mbps": 4, "together": 80}),
    ({"mbps": 2}, {"mbps": 2}),
    ({"mbps": 2, "destinations": ["h3", "h4"]}, {"mbps": 2, "together": 20}),
    ({"mbps": 1}, {"mbps": 3}),  # its meter drops the rest
    ({"mbps": 5, "max_delay_ms": 5, "source": "h4", "destinations": ["h1"]}, {"mbps": 5}),
]
_FLOOD_MBPS = 15
_BUSY = f"import time\nend = time.monotonic() + {SPAN_S}\nwhile time.monotonic() < end: pass"


def _start(bed: Testbed, stack: ExitStack) -> list[tuple[Sender, Receiver]]:
    """Returns the two ends of each stream that keeps to its rate."""
    conforming = []
    for port, (terms, sent) in enumerate(_STREAMS, 5001):
        match = {"protocol": "udp", "dst_port": port}
        request = {"source": "h1", "destinations": ["h4"], "match": match} | terms
        group, receiver = bed.admit(request).get("group"), request["destinations"][-1]
        address = group or bed.network.addresses[receiver]
        far_end = stack.enter_context(Receiver(bed.lab, receiver, port, group))
        sender = Sender(bed.lab, request["source"], address, port, seconds=SPAN_S, **sent)
        stack.enter_context(sender)
        if sent["mbps"] <= terms["mbps"]:
            conforming.append((sender, far_end))
    sink = bed.network.addresses["h4"]
    stack.enter_context(Sender(bed.lab, "h1", sink, 6000, _FLOOD_MBPS, SPAN_S, size=1472))
    stack.enter_context(subprocess.Popen([sys.executable, "-c", _BUSY]))
    return conforming


def run() -> Iterable[Result]:
    """The doctor is asked every second."""
    findings: set[str] = set()
    with (
        TemporaryDirectory() as folder,
        Testbed(LINE, Path(folder), "--best-effort", "--policy=shortest") as bed,
        ExitStack() as stack,
    ):
        streams = _start(bed, stack)
        end = time.monotonic() + SPAN_S
        while time.monotonic() < end:
            findings.update(finding["message"] for finding in bed.client.diagnosis())
            links = bed.client.topology()["links"]
            findings.update(
                f"a link counts as {k['delay_ms']} ms" for k in links if k["delay_ms"] != 1
            )
            time.sleep(1)
        faults = sum(bed.metric("faults_begun_total", code=code) for code in FAULT_CODES)
        carried = [s["measured_mbps"] or 0 for s in bed.client.link("s3", "s4")["ab"]]
        lost = sum(sender.finish() - receiver.finish().distinct for sender, receiver in streams)
    detail = f"the last link carried {sum(carried) / len(carried):.1f} of its 10 Mbit/s"
    detail += f"; senders within their rates lost {lost:,} datagrams"
    yield Result(f"Faults raised in {SPAN_S} s", faults, at_most=0, detail=detail)
    yield Result(
        "Findings and changed delays", len(findings), at_most=0, detail="; ".join(findings)
    )
