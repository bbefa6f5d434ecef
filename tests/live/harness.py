"""A real controller, and a lab for it, as live tests and benchmarks use them."""

import itertools
import os
import re
import resource
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.agents import LAB_DESCRIPTION, lab_socket
from netmodel.network import SYSTEM_ENTRIES, Network
from ryu_apps.servers.agent import Agent
from sluice.client import Client, Unreachable
from sluice.networks import load_network
from tests.live.relay import Relay
from tests.waiting import SLOWNESS, wait_for

SLUICE = [sys.executable, "-m", "sluice"]
#: The first start compiles the kernels, which takes over a minute on a busy machine.
START_S = 180


def _unused_ports():
    """Each pytest worker goes round a block of its own, below the ports that the kernel hands out.

    A port that the kernel chose could go to another process before its server has started.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    first, size = 20_000 + 200 * (worker % 60), 200
    taken_in_a_row = 0
    for turn in itertools.count(os.getpid()):
        port = first + turn % size
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            taken_in_a_row += 1
            assert taken_in_a_row < size, f"the {size} ports from {first} are all in use"
        else:
            taken_in_a_row = 0
            yield port


_PORTS = _unused_ports()


def free_ports(count):
    """Distinct loopback ports that nothing listens on."""
    return list(itertools.islice(_PORTS, count))


class ControllerProcess:
    """`sluice controller` on ports that it keeps across restarts."""

    def __init__(self, state, network_path=None, *flags, program=SLUICE):
        self.state = Path(state)
        rest, openflow = free_ports(2)
        self.url = f"http://127.0.0.1:{rest}"
        self.openflow = ("127.0.0.1", openflow)
        self.client = Client(self.url, timeout_s=60)
        self.process = None
        self._log_path = self.state / f"controller-{rest}.log"
        self._argv = [
            *program,
            "controller",
            f"--state={state}",
            f"--listen=127.0.0.1:{rest}",
            f"--openflow=127.0.0.1:{openflow}",
            *([f"--network={network_path}"] if network_path else []),
            *flags,
        ]

    @property
    def log(self):
        """All that it has printed, in every run."""
        return self._log_path.read_text()

    def start(self, *flags):
        """Start it, with more flags for this run, and wait until it answers."""
        assert self.process is None, "the controller is running already"
        self.state.mkdir(parents=True, exist_ok=True)
        with self._log_path.open("a") as log:
            self.process = subprocess.Popen(
                [*self._argv, *flags], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            wait_for(self._answers, START_S, "the controller to answer")
        except BaseException:
            self.kill()
            raise
        return self

    def _answers(self):
        assert self.process.poll() is None, f"the controller exited:\n{self.log}"
        try:
            return self.client.health()
        except Unreachable:
            return None

    def stop(self):
        """End it with SIGTERM, and fail if it ever printed a traceback."""
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(15 * SLOWNESS)
            finally:
                self.kill()
        assert "Traceback" not in self.log, self.log

    def kill(self):
        """End it with SIGKILL."""
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Testbed:
    """A controller and its lab. `network` is a network file's content, its path or an example.

    If `relayed`, the switches reach the controller through `relay`, which can spoil their channels.
    """

    __test__ = False  # pytest would collect it by its name

    def __init__(self, network, folder, *flags, relayed=False, **lab_options):
        folder.mkdir(parents=True, exist_ok=True)
        described = Network.parse(network) if isinstance(network, dict) else load_network(network)
        self.network = described.with_hosts()
        self.switches = [switch.name for switch in self.network.switches]
        self.state, self._lab_options = folder / "state", lab_options
        path = folder / "network.json"
        path.write_text(self.network.model_dump_json(exclude_defaults=True))
        self.controller = ControllerProcess(self.state, path, *flags)
        self.client = self.controller.client
        self.relay = Relay(self.controller.openflow) if relayed else None

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(self.controller)
            target = self.controller.openflow
            if self.relay:
                target = stack.enter_context(self.relay).address
            stack.enter_context(LabProcess(self.network, self.state, [target], **self._lab_options))
            self.lab = RunningLab(self.state)
            if self.relay:
                self._back_off_as_usual()
            self.wait_discovered()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _back_off_as_usual(self):
        """A lab's switches try to reconnect every second. Others wait up to 8 s."""
        for switch in self.switches:
            bridge = self.lab.bridge(switch)
            self.output(switch, "ovs-vsctl", "clear", "controller", bridge, "max_backoff")

    def admit(self, request):
        """Submit a request that must become active, and return its decision."""
        view = self.client.submit(request)
        assert view["state"] == "active", view
        return view

    def wait_discovered(self):
        """Wait until the controller sees every switch, link, host and server up."""

        def complete():
            seen = self.client.topology()
            return all(
                sum(item["up"] for item in seen[kind]) >= len(getattr(self.network, kind))
                for kind in ("switches", "links", "hosts", "servers")
            )

        wait_for(complete, START_S, "discovery")

    def start_controller(self, *flags):
        """Start the controller again, and wait until it has settled."""
        self.controller.start(*flags)
        self.wait_discovered()
        wait_for(lambda: self.client.health()["ready"], 20, "the controller to settle")

    def run(self, node, *argv, timeout_s=30):
        """Run a command in a host or beside a switch, and return the finished process."""
        command = self.lab.command(node, [str(word) for word in argv])
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout_s * SLOWNESS)

    def output(self, node, *argv):
        """The output of `run`, which must succeed."""
        done = self.run(node, *argv)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def ofctl(self, switch, command, *args):
        """The output of `ovs-ofctl COMMAND BRIDGE ARGS...`, which must succeed."""
        bridge = self.lab.bridge(switch)
        return self.output(switch, "ovs-ofctl", "-OOpenFlow13", command, bridge, *args)

    def sluice(self, *words, status=0):
        """The output of a command that must end with `status`, or its complaint if that is 1."""
        argv = [*SLUICE, *map(str, words), f"--url={self.controller.url}"]
        done = subprocess.run(argv, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr if status == 1 else done.stdout

    @cached_property
    def agents(self):
        """The agent of each server, by the server's name."""
        description = self.ofctl(self.switches[0], "dump-desc")
        folder = Path(re.search(f"{LAB_DESCRIPTION}(.+)", description)[1])
        return {
            server.name: Agent(f"unix:{lab_socket(folder, index)}")
            for index, server in enumerate(self.network.servers)
        }

    def metric(self, name, **labels):
        """The value of one series of `sluice_NAME`."""
        families = text_string_to_metric_families(self.client.metrics())
        samples = (sample for family in families for sample in family.samples)
        (value,) = (s.value for s in samples if (s.name, s.labels) == (f"sluice_{name}", labels))
        return value

    def entries(self):
        """The flows on each switch, less the system's. As in a decision, zeros are left out."""
        counts = {
            switch: self.ofctl(switch, "dump-flows").count("actions=") - SYSTEM_ENTRIES
            for switch in self.switches
        }
        return {switch: count for switch, count in counts.items() if count}

    def bookings(self):
        """Each switch, link, host and server on which the controller has something booked."""
        seen = self.client.topology()
        return [
            {key: item[key] for key in item if key not in ("measured_delay_ms", "mtu")}
            for item in (*seen["switches"], *seen["links"], *seen["hosts"], *seen["servers"])
            if any(item[key] for key in item if key == "entries" or key.startswith("booked_"))
        ]

    def assert_empty(self):
        """Fail if any flow, group, meter or booking is left."""
        assert not (left := self.entries()), f"flows are left: {left}"
        for switch in self.switches:
            tables = self.ofctl(switch, "dump-groups") + self.ofctl(switch, "dump-meters")
            assert not re.search(r"group_id=|meter=", tables), f"{switch} keeps {tables}"
        assert not (booked := self.bookings()), f"bookings are left: {booked}"

    def reopen_all(self):
        """Undo every drain."""
        seen = self.client.topology()
        for kind, reopen, keys in (
            ("switches", self.client.reopen_switch, ["name"]),
            ("links", self.client.reopen_link, ["a", "b"]),
            ("servers", self.client.reopen, ["name"]),
        ):
            for item in seen[kind]:
                if item["closed"]:
                    reopen(*(item[key] for key in keys))

    def release_all(self):
        """Release every request."""
        for view in list(self.client.requests()):
            if view["state"] in ("active", "degraded", "scheduled"):
                self.client.release(view["id"])

    def reset(self):
        """Release every request, and check that nothing is left."""
        self.release_all()
        self.assert_empty()


@contextmanager
def full_disk(bed):
    """The controller can write to no file meanwhile."""
    pid = bed.controller.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
