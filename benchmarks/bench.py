"""Sluice and the bare application, both connected straight to the switches of one lab.

Everything timed runs in the switches' network namespace. From outside it, OpenFlow would pass
through the lab's relay, whose delay on both sides would flatter every ratio.
"""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from benchmarks.cpu_time import cpu_s
from benchmarks.report import Result
from flowrules.rules import Flow
from mininet_topos import tools
from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.errors import SluiceError
from netmodel.network import Network

# The namespace is the lab's own, so fixed ports are free.
REST, _OPENFLOW, _BARE = 8080, 6653, 6654
_TIMEOUT_S = 60


def in_lab(module: str, network: Network) -> list[Result]:
    """Run a module beside the switches of a new lab. It prints each result as a line of JSON."""
    with tempfile.TemporaryDirectory() as state, LabProcess(network, Path(state), []):
        argv = [sys.executable, "-m", module]
        command = RunningLab(Path(state)).command(network.switches[0].name, argv)
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise SluiceError(f"{module} exited with status {done.returncode}")
    return [Result(*json.loads(line)) for line in done.stdout.splitlines()]


class Bench:
    """The two controllers, as a benchmark drives them."""

    def __init__(self, bare: "subprocess.Popen[bytes]", port: int, pid: int) -> None:
        self.port, self._pid = port, pid
        #: What is sent with each call.
        self.headers = {"Content-Type": "application/json"}
        self._bare = bare
        self._http = HTTPConnection("127.0.0.1", port, timeout=_TIMEOUT_S)

    def cpu_s(self) -> float:
        """The CPU time that Sluice has used."""
        return cpu_s(self._pid)

    def call(self, method: str, path: str, body: object = None) -> tuple[float, Any]:
        """Seconds from sending a call to Sluice to reading the last byte, and the reply."""
        data = None if body is None else json.dumps(body).encode()
        start = time.perf_counter()
        self._http.request(method, path, data, self.headers)
        response = self._http.getresponse()
        text = response.read()
        seconds = time.perf_counter() - start
        if response.status >= 300:
            raise SluiceError(f"{method} {path} gave {response.status}: {text.decode()}")
        return seconds, json.loads(text or "null")

    def bare(self, sets: Sequence[Sequence[Flow]]) -> list[float]:
        """Seconds for the bare application to install each set. It then removes them all."""
        assert self._bare.stdin
        assert self._bare.stdout
        pickle.dump(sets, self._bare.stdin)
        self._bare.stdin.flush()
        if not (line := self._bare.stdout.readline()):
            raise SluiceError("the bare application has exited")
        return list(map(float, line.split()))

    def wait_for(self, network: Network) -> None:
        """Block until Sluice has found every link and host."""
        deadline = time.monotonic() + _TIMEOUT_S
        while time.monotonic() < deadline:
            with suppress(ConnectionError, SluiceError):
                health = self.call("GET", "/healthz")[1]
                if (health["links"], health["hosts"]) == (len(network.links), len(network.hosts)):
                    return
            self._http.close()
            time.sleep(0.05)
        raise SluiceError(f"the controller did not find the network within {_TIMEOUT_S} s")


@contextmanager
def controllers(network: Network, pair: int = 0, flags: Sequence[str] = ()) -> Iterator[Bench]:
    """Start both controllers. For a module that `in_lab` runs, on switches named s1, s2...

    Each `pair` number uses different ports, so several pairs can control parts of one lab.
    `flags` go to Sluice.
    """
    rest, openflow, bare = (port + 10 * pair for port in (REST, _OPENFLOW, _BARE))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        file = folder / "network.json"
        file.write_text(network.model_dump_json(exclude_defaults=True))
        sluice = [str(Path(sys.executable).with_name("sluice")), "controller"]
        sluice += ["--network", str(file), "--state", str(folder), "--policy", "exponential"]
        sluice += ["--listen", f"127.0.0.1:{rest}", "--openflow", f"127.0.0.1:{openflow}"]
        children = []
        for argv in ([*sluice, *flags], [sys.executable, "-m", "benchmarks.bare", str(bare)]):
            child = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            stack.enter_context(child)
            stack.callback(child.terminate)
            children.append(child)
        targets = [f"tcp:127.0.0.1:{port}" for port in (openflow, bare)]
        for switch in network.switches:
            tools.run(["ovs-vsctl", "set-controller", switch.name, *targets])
        bench = Bench(children[1], rest, children[0].pid)
        bench.wait_for(network)
        yield bench
