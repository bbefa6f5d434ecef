"""A model network, and the real core running on it as a process that can stall and crash."""

import random
from collections import defaultdict
from functools import partial
from hashlib import sha256
from weakref import WeakSet

from algorithms.engine import Engine
from flowrules.trace import Tracer, sample
from flowrules.wiring import Attachment, Wiring
from netmodel.network import Network
from netmodel.placement import Instance
from ryu_apps.core.core import Core
from ryu_apps.core.fleet import Fleet
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import Future, Loop
from ryu_apps.core.state import State
from ryu_apps.core.topology import Topology
from ryu_apps.discovery.links import LinkDiscovery
from ryu_apps.planners import Planners
from ryu_apps.recovery.spanning_tree import SpanningTree
from ryu_apps.store import restart
from ryu_apps.store.contents import read
from ryu_apps.watch.sensors import Sensors
from tests.simulation.models import Agents, Cable, Clock, Server, Store, Switch

HOLD_DOWN_S = 4
HOST_PORT, SERVER_PORT = 20, 21


def network_of(links, servers=(), tcam=1000, mbps=100, mhz=4000, **more):
    """Port N of a switch leads to switch N. Host N is on switch N, and so is server N."""
    numbers = sorted({n for link in links for n in link})
    return Network.parse(
        {
            "switches": [{"name": f"s{n}", "tcam": tcam} for n in numbers],
            "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": mbps} for a, b in links],
            "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in numbers],
            "servers": [
                {"name": f"m{n}", "switch": f"s{n}", "port": SERVER_PORT, "mhz": mhz}
                | {"failure_probability": 0.1}
                for n in servers
            ],
        }
        | more
    )


_PROCESSES = []


def end_processes():
    while _PROCESSES:
        _PROCESSES.pop().die()


class Process(Loop):
    """One run of the controller, put together as `Controller` does it."""

    def __init__(self, world):
        super().__init__(world.clock.read, partial(self._turn_in, 0))
        self.world, self.loop, self.alive, self.stalled = world, self, True, False
        self._due_at, self._coroutines = float("inf"), WeakSet()
        _PROCESSES.append(self)
        self.topology = Topology(world.network)
        self.installer = Installer(self, self.topology)
        engine = Engine(world.network, world.settings)
        state = State(engine, self.topology, world.tenants)
        self.fleet = Fleet(state, self.installer, Agents(world, self))
        self.core = Core(state, self.installer, self.fleet, self._solve, world.time)
        self.started = self.spawn(self._start())

    async def _start(self):
        world, core = self.world, self.core
        if world.best_effort:
            SpanningTree(core)
        contents = read(world.store.values, world.network.catalogue)
        #: The requests whose spare routes may be on room that is another's.
        self.left_in_a_move = {record.id for record in contents.records if record.spare}

        def note_undone_apply(change, failure):
            if failure and change.proposal.first:
                self.left_in_a_move.update(part.new.id for part in change.parts)

        core.listeners.append(note_undone_apply)
        await restart.restore(core, contents, partial(world.store.commit, self))
        self.fleet.watch()
        self.links = LinkDiscovery(self.installer)
        self.installer.on_up.append(self.find_hosts)
        self.planners = Planners(core, self._locate, HOLD_DOWN_S)
        self.admission, self.repairs = self.planners.admission, self.planners.repairs
        if world.watched:
            self.sensors = Sensors(core, world, lambda: 0.0)
            self.links.on_miss = self.sensors.lossy_links.suspect
        self.every(2, self.installer.audit, bulk=True)
        self.spawn(restart.settle(core, contents))
        world.process = self

    async def _locate(self, names):
        pass

    def find_hosts(self, channel):
        for name, place in self.world.wiring.hosts.items():
            there = place.switch == channel.name and self.topology.port_is_up(*place[:2])
            if there and self.topology.wiring.hosts.get(name) != place:
                self.topology.attach(name, place)

    async def _solve(self, policy, problem):
        plan, done = policy(problem), Future()
        self.world.clock.after(self.world.rng.random() * self.world.solve_s, self.tell, done.set, 0)
        await done
        return plan

    def tell(self, action, *args):
        """Deliver something to the process, once it runs."""
        if self.stalled:
            self.world.clock.after(0.1, self.tell, action, *args)
        elif self.alive:
            self.world.clock.soon(lambda: self.alive and action(*args))

    def _turn_in(self, seconds):
        clock = self.world.clock
        if (at := clock.now + seconds) < self._due_at:
            self._due_at = at
            clock.after(seconds, self._turn, at)

    def _turn(self, at):
        if self.alive and at == self._due_at:
            self._due_at = float("inf")
            self._turn_in(0.1 if self.stalled else self.turn())

    def spawn(self, coroutine, bulk=None):
        self._coroutines.add(coroutine)
        return super().spawn(coroutine, bulk)

    def die(self):
        """Close the tasks now, or the garbage collector would at some random time."""
        self.alive = self.stalled = False
        for coroutine in list(self._coroutines):
            coroutine.close()

    def report(self, error):
        if "planted" not in str(error):
            raise error
        self.world.reported.append(error)


class World:
    """`observer` is told of each rule that changes, and of each instance that is stopped."""

    #: Whether the controller runs its sensors.
    watched = False

    def __init__(self, network, settings=None, seed=0, best_effort=False, tenants=()):
        self.best_effort, self.tenants, self.skew_s = best_effort, tenants, 0
        self.network, self.settings, self.rng = network, settings, random.Random(seed)
        self.clock = Clock(self.rng)
        self.store, self.solve_s = Store(self.clock), 0.01
        self.process = self.observer = self.latest = self.traffic = None
        self.digest, self.mute = sha256(), set()
        #: The errors that a test has planted, as the controller has met them.
        self.reported = []
        self.switches = {
            s.name: Switch(self, s.name, network.dpids[s.name], s.tcam) for s in network.switches
        }
        self.servers = {server.name: Server(self, server) for server in network.servers}
        self.wiring = Wiring(servers={server.name: server.port for server in network.servers})
        self._cables = {}
        #: By the port that each leaves.
        self.cables = defaultdict(Cable)
        for link in network.links:
            self.add_cable((link.a, int(link.b[1:])), (link.b, int(link.a[1:])))
        for host in network.hosts:
            self.plug(host.name, host.switch, HOST_PORT)
        for server in network.servers:
            self.switches[server.switch].set_port(server.port, True)
        self._reconnect()

    @property
    def core(self):
        return self.process.core

    def time(self):
        """The controller's time of day."""
        return self.clock.now + self.skew_s

    def add_cable(self, near, far):
        for one, other in ((near, far), (far, near)):
            self._cables[one] = other
            self.wiring.ports.setdefault((one[0], other[0]), one[1])
            self.switches[one[0]].set_port(one[1], True)

    def plug(self, host, switch, port):
        if old := self.wiring.hosts.get(host):
            self.switches[old.switch].set_port(old.port, False)
        address = self.network.addresses[host]
        self.wiring.hosts[host] = Attachment(switch, port, address, f"02:00:00:00:00:0{host[1:]}")
        self.switches[switch].set_port(port, True)

    def set_cable(self, end, up):
        for switch, port in filter(None, (end, self._cables.get(end))):
            self.switches[switch].set_port(port, up)

    def far_end(self, end):
        carries = self.switches[end[0]].ports[end[1]].up and end not in self.mute
        return self._cables.get(end) if carries else None

    def rates(self, arc):
        return self.cables[arc[0], self.wiring.ports[arc]].rates

    def server_at(self, end):
        return next(s for s in self.servers.values() if (s.declared.switch, s.declared.port) == end)

    def _reconnect(self):
        for switch in self.switches.values():
            if self.rng.random() < 0.5:
                switch.connect()
        self.clock.after(0.2, self._reconnect)

    def start(self):
        if not (self.latest and self.latest.alive):
            self.latest = Process(self)

    def crash(self):
        if self.latest:
            self.process = None
            self.latest.die()
        for switch in self.switches.values():
            if switch.channel:
                switch.channel.hang_up()

    def until(self, condition, timeout_s=60):
        deadline = self.clock.now + timeout_s
        while not (value := condition()):
            assert self.clock.now < deadline, "it did not happen in time"
            self.clock.run(0.01)
        return value

    def boot(self):
        """Start the controller, and wait until it has found the network."""
        self.start()
        self.until(lambda: self.process and not self.process.topology.missing())
        self.until(lambda: self.core.settled.done)
        return self

    def wait(self, coroutine):
        task = self.process.spawn(coroutine)
        self.until(lambda: task.done)
        return task.result()

    def edited(self, edit, old):
        self.digest.update(repr((self.clock.now, edit)).encode())
        if self.traffic:
            self.traffic.edited(edit)
        if self.observer:
            self.observer.edited(edit, old)

    def stopped(self, server, number):
        self.digest.update(repr((self.clock.now, server.declared.name, number)).encode())
        if self.observer:
            self.observer.stopped(server, number)

    def walk(self, host, traffic):
        """A packet's way through the switches and the instances, as they really are."""
        instances = {
            Instance(number, function, name, server.declared.switch, 0): ()
            for name, server in self.servers.items()
            for number, (function, _) in server.instances.items()
        }
        wiring = self.wiring
        dead = [arc for arc, port in wiring.ports.items() if (arc[0], port) in self.mute]
        if dead:
            ports = {arc: n for arc, n in wiring.ports.items() if arc not in dead}
            wiring = Wiring(ports, wiring.hosts, wiring.servers)
        tracer = Tracer(
            lambda switch: self.switches[switch].rules.values(),
            wiring,
            lambda switch, port: self.switches[switch].ports[port].up,
            instances,
        )
        place = wiring.hosts[host]
        return tracer.walk(place.switch, sample(traffic, place.port))
