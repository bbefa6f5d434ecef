"""A guided run on the `mesh` example. Every figure in it is measured as it goes."""

import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mininet_topos.folder import LabFolder
from mininet_topos.probe import Received, Receiver, Sender
from mininet_topos.process import require_lab
from mininet_topos.running import RunningLab
from netmodel.api import RequestView
from netmodel.errors import SluiceError
from sluice.cli import render
from sluice.client import Client

_H4, _H6 = "10.0.0.4", "10.0.0.6"
#: How long the controller may take to follow a change, even on a very slow machine.
_PATIENCE_S = 60


def run_demo(keep_in: Path | None, listen: str) -> None:
    """Run the demo. With `keep_in`, put the lab in that state folder and run until Ctrl-C."""
    require_lab()
    started = time.monotonic()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with ExitStack() as stack:
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sluice-")))
        if keep_in:
            # Link only the lab's folder, so `sluice exec` finds it and the user's store is intact.
            kept = LabFolder(keep_in)
            with kept.claim():
                LabFolder(state).path.symlink_to(kept.path)
        _heading("Start the controller and a lab of four switches")
        client, process = stack.enter_context(_network(state, listen))
        tour = _Tour(client, RunningLab(state))
        tour.unicast()
        tour.borrowing()
        tour.failure()
        tour.multicast()
        tour.chain()
        tour.rejection()
        tour.tables()
        if keep_in:
            _heading(f"Sluice stays at {client.url} until you press Ctrl-C")
            print(f"Try: sluice request list --url {client.url}", flush=True)
            with suppress(KeyboardInterrupt):
                process.wait()
        else:
            tour.release()
    print(f"The lab is gone. That took {time.monotonic() - started:.0f} s.")


@contextmanager
def _network(state: Path, listen: str) -> Iterator[tuple[Client, "subprocess.Popen[str]"]]:
    flags = "--state", str(state), "--listen", listen
    argv = [sys.executable, "-Pm", "sluice", "up", "mesh", *flags]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            banner = re.match(r"Sluice is at (\S+); ([^.]+)", process.stdout.readline())
            if banner is None:
                raise SluiceError("the demo's network did not start")
            print(f"Discovered {banner[2]}. REST is at {banner[1]}.")
            yield Client(banner[1]), process
        finally:
            process.terminate()
            process.wait()  # on Ctrl-C too, or its state folder would go while it still runs


def _heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def _wait_until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise SluiceError(f"the demo waited in vain for {what}")
        time.sleep(0.05)


class _Tour:
    def __init__(self, client: Client, lab: RunningLab) -> None:
        self.client = client
        self.lab = lab

    def _submit(self, expected: str, **request: Any) -> RequestView:
        print(f"POST /v1/requests {json.dumps(request)}")
        decision = self.client.submit(request)
        render.print_decision(decision)
        if decision["state"] != expected:
            raise SluiceError(f"the demo expected {decision['id']} to be {expected}")
        return decision

    def _udp(
        self, port: int, mbps: float, seconds: float, source: str = "h1"
    ) -> tuple[int, Received]:
        with Receiver(self.lab, "h4", port) as receiver:
            return Sender(self.lab, source, _H4, port, mbps, seconds).finish(), receiver.finish()

    def unicast(self) -> None:
        _heading("Reserve a rate, and be held to it")
        sent, received = self._udp(5001, 1, 0.3)
        print(f"Before admission, h4 receives {received.count} of {sent} datagrams from h1.")
        match = {"protocol": "udp", "dst_port": 5001}
        self._submit("active", id="video", source="h1", destinations=["h4"], mbps=10, match=match)
        _, received = self._udp(5001, 30, 2.5)
        print(f"h1 offers 30 Mbit/s, and h4 receives {received.mbps:.1f}.")

    def borrowing(self) -> None:
        _heading("Lend what is idle, and take it back")
        path = self._switches_of("video")
        self._submit(
            "active", id="bulk", source="h5", destinations=["h6"], mbps=2, peak_mbps=50, path=path
        )
        with Sender(self.lab, "h5", _H6, 5004, 48, _PATIENCE_S):
            _wait_until(lambda: self.client.request("bulk").get("allowed_mbps", 0) > 40, "a loan")
            with Receiver(self.lab, "h6", 5004) as receiver:
                time.sleep(1.5)
                mbps = receiver.finish().mbps
            print(f"h5 has booked 2 Mbit/s on the links of video, and gets {mbps:.1f} of their 50.")
            sent, received = self._udp(5001, 9, 1.5)
        print(f"Then video sends 9 Mbit/s, and h4 gets {received.count} of its {sent} datagrams.")
        self.client.release("bulk")

    def failure(self) -> None:
        _heading("Cut a link under traffic")
        a, b, *_ = home = self._switches_of("video")
        with (
            Receiver(self.lab, "h4", 5001) as receiver,
            Sender(self.lab, "h1", _H4, 5001, 4, _PATIENCE_S),
        ):
            time.sleep(0.5)
            self.lab.set_link(a, b, up=False)
            _wait_until(lambda: self._switches_of("video") not in (home, []), "a new route")
            time.sleep(0.5)
            gap_ms = receiver.finish().longest_gap_ms
        detour = ", ".join(self._switches_of("video"))
        print(f"Without {a} - {b}, video goes by {detour}. Its longest pause was {gap_ms:.0f} ms.")
        self.lab.set_link(a, b, up=True)
        _wait_until(lambda: all(link["up"] for link in self.client.topology()["links"]), "the link")

    def _switches_of(self, request_id: str) -> list[str]:
        links = self.client.request(request_id).get("links")
        return [links[0][0], *(head for _, head in links)] if links else []

    def multicast(self) -> None:
        _heading("Admit a multicast request")
        members = ["h2", "h4", "h5"]
        group = self._submit("active", id="tv", source="h1", destinations=members, mbps=5)["group"]
        with ExitStack() as stack:
            receivers = {
                host: stack.enter_context(Receiver(self.lab, host, 5002, group))
                for host in (*members, "h3")
            }
            sent = Sender(self.lab, "h1", group, 5002, 4, 1.5).finish()
            for host, receiver in receivers.items():
                note = "" if host in members else " (it joined the group, but was not admitted)"
                print(f"{host} receives {receiver.finish().count} of {sent} datagrams{note}.")

    def chain(self) -> None:
        _heading("Admit a request through a firewall and a NAT")
        if self.lab.why_no_chains:
            print(f"This step is left out, because {self.lab.why_no_chains}.")
            return
        self._submit(
            "active",
            id="office",
            source="h3",
            destinations=["h4"],
            mbps=2,
            chain=["firewall", "nat"],
        )
        for port in (5003, 23):
            sent, received = self._udp(port, 1, 0.3, source="h3")
            origin = f", from {', '.join(received.sources)}" if received.sources else ""
            print(f"On port {port}, h4 gets {received.count} of h3's {sent} datagrams{origin}.")
        print()
        render.print_instances(self.client.instances())

    def rejection(self) -> None:
        _heading("Fill the links, and hear what would fit instead")
        self._submit("active", id="backup", source="h5", destinations=["h6"], mbps=40)
        self._submit("rejected", id="too-much", source="h5", destinations=["h4"], mbps=45)

    def tables(self) -> None:
        _heading("Read a switch's tables back, and follow a request through them")
        render.print_tables(self.client.flows("s4"))
        render.print_trace(self.client.trace("tv"))

    def release(self) -> None:
        _heading("Release everything")
        for request in list(self.client.requests("active")):
            self.client.release(request["id"])
        sent, received = self._udp(5001, 1, 0.3)
        print(f"After release, h4 receives {received.count} of {sent} datagrams from h1.")
