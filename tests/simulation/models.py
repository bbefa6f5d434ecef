"""Switches, agents and a store in virtual time. Each can be slow, silent or refuse, and restart."""

import heapq
from collections import Counter, deque
from functools import partial
from itertools import count

from flowrules import numbering
from flowrules.diff import rank
from flowrules.rules import CONTROLLER, LABEL_PRIORITY, LLDP, Flow, Group, Meter
from netmodel.agents import Fence, StaleTicket
from netmodel.decision import Reason
from netmodel.definitions import digest_of_commands
from netmodel.errors import SluiceError
from netmodel.network import SYSTEM_ENTRIES
from ryu_apps.core.channel import Channel, Counters
from ryu_apps.core.loop import Future
from ryu_apps.core.protocols import StoreError
from ryu_apps.core.topology import Features, PortState
from ryu_apps.servers.tickets import Tickets


class Clock:
    """Virtual time. Reading it takes time too, so that long work yields at random points."""

    def __init__(self, rng):
        self.rng, self.now = rng, 0.0
        self._events, self._order = [], count()

    def read(self):
        self.now += self.rng.random() * (0.02 if self.rng.random() < 0.02 else 1e-4)
        return self.now

    def after(self, seconds, action, *args):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action, args))

    def soon(self, action, *args):
        self.after(self.rng.uniform(1e-4, 2e-3), action, *args)

    def run(self, seconds, most_events=float("inf")):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end and most_events > 0:
            at, _, action, args = heapq.heappop(self._events)
            self.now, most_events = max(self.now, at), most_events - 1
            action(*args)
        if most_events > 0:
            self.now = max(self.now, end)


class Pipe:
    """One direction of a TCP connection: in order, and held up while `blocked` says so."""

    def __init__(self, clock, blocked):
        self._clock, self._blocked, self._queue = clock, blocked, deque()

    def put(self, seconds, action, *args):
        self._queue.append((seconds, action, args))
        if len(self._queue) == 1:
            self._clock.after(seconds, self._deliver)

    def _deliver(self):
        if not self._queue:
            return
        if self._blocked():
            self._clock.after(0.1, self._deliver)
            return
        _, action, args = self._queue[0]
        action(*args)
        if self._queue:
            self._queue.popleft()
        if self._queue:
            self._clock.after(self._queue[0][0], self._deliver)

    def drop(self):
        self._queue.clear()


class Cable:
    """One direction of a cable, as probes find it. `wait_s` gives a frame's time in a queue."""

    def __init__(self):
        self.delay_s, self.mtu, self.loss = 0.0, 1500, 0.0
        self.wait_s = lambda queue: 0.0
        #: The share of requests' packets that it loses, beyond `loss`.
        self.data_loss = 0.0
        #: What the port counters at its two ends show, in Mbit/s.
        self.rates = None, None
        #: Each probe that has been sent over it, with the times at which it left and arrived.
        self.probes = []


class Switch:
    def __init__(self, world, name, dpid, tcam):
        self.world, self.name, self.dpid, self.size = world, name, dpid, tcam + SYSTEM_ENTRIES
        self.rules, self.ports, self.counters, self.channel = {}, {}, {}, None
        #: The packets that it shows for each flow, by its key.
        self.packets = Counter()
        self.heal()

    def heal(self):
        self.cut = self.silent = False
        self.edit_s, self.refusing = 1e-4, 0.0
        #: What its control channel adds to a probe, on the way down and on the way up.
        self.down_s = self.up_s = lambda: 0.0

    def connect(self):
        process = self.world.process
        if process and not (self.channel or self.cut or self.silent or process.stalled):
            if earlier := process.installer.channel(self.name):
                earlier.close()  # as `Switches` does, so that nothing stale is heard from it
            self.channel = ModelChannel(self, process)
            process.loop.spawn(process.installer.serve(self.channel))

    def disconnect(self):
        """What was on its way to the switch is lost."""
        if channel := self.channel:
            self.channel = None
            channel.down.drop()
            channel.tell(channel.close)

    def restart(self):
        self.disconnect()
        self.rules.clear()
        self.counters.clear()

    def set_port(self, number, up):
        self.ports[number] = state = PortState(up, f"{self.name}:{number}")
        if self.channel:
            self.channel.tell(self.channel.port_changed, number, state)

    def apply(self, edit):
        """Returns why it is refused, if it is."""
        verb, rule = edit
        old = self.rules.get(rule.key)
        if verb == "delete":
            users = [r for r in self.rules.values() if old and rule.key in _needs(r)]
            for gone in (rule, *users):
                self.rules.pop(gone.key, None)
        elif self.world.rng.random() < self.refusing:
            return Reason("switch", f"{self.name} refuses")
        elif not isinstance(rule, Flow) and (verb == "add") != (old is None):
            return Reason("switch", f"{self.name} cannot {verb} {rule.key}")
        elif not all(key in self.rules for key in _needs(rule)):
            return Reason("switch", f"{self.name} lacks what {rule.key} refers to")
        elif isinstance(rule, Flow) and not (old or rule.table) and self.entries() >= self.size:
            return Reason("tcam", f"the table of {self.name} is full")
        else:
            self.rules[rule.key] = rule
        if isinstance(rule, Meter):  # as in Open vSwitch, even a modified one counts afresh
            self.counters[rule.id] = Counters()
        self.world.edited(edit, old)
        return None

    def entries(self):
        return sum(isinstance(rule, Flow) and not rule.table for rule in self.rules.values())

    def punts_lldp(self):
        flow = self.rules.get((self.name, 0, 1000, (("eth_type", LLDP),)))
        return flow and flow.actions == (("output", CONTROLLER),)


def _needs(rule):
    if not isinstance(rule, Flow):
        return []
    groups = [Group(rule.switch, n, "", ()).key for name, n in rule.actions if name == "group"]
    return groups + [Meter(rule.switch, rule.meter, 0, 0).key] * bool(rule.meter)


class ModelChannel(Channel):
    def __init__(self, switch, process):
        super().__init__(process.loop, switch.name, switch.dpid)
        self._switch, self._world, self._process = switch, switch.world, process
        self.ports, self.features = dict(switch.ports), Features(switch.size, sorts_by_label=True)
        clock = self._world.clock
        self.down = Pipe(clock, lambda: switch.silent)
        self._up = Pipe(clock, lambda: switch.silent or process.stalled)
        self._xids = count(1)
        self.closed.then(self.hang_up)

    def hang_up(self):
        """The switch may still work through what it was sent, before it sees the end."""
        self.down.put(1e-3, lambda: self._switch.channel is self and self._switch.disconnect())

    def tell(self, action, *args):
        def hear():
            if self._process.alive and not self.closed.done:
                self.heard_at = self.loop.now
                action(*args)

        self._up.put(self._world.rng.uniform(1e-4, 1e-3), hear)

    def _ask(self, seconds, action, *args):
        if self._switch.channel is self and not self.closed.done:
            self.down.put(seconds, action, *args)

    def _answer(self, messages, answer):
        xid = next(self._xids)
        self._ask(2e-4, lambda: self.tell(self.progress, xid, answer()))
        return self.expect(xid, messages)

    def send(self, edits):
        refusals = []

        def apply(edit):
            if reason := self._switch.apply(edit):
                refusals.append((edit, reason))

        # Between barriers, a switch may take messages in any order.
        for edit in sorted(edits, key=lambda edit: (rank(edit), self._world.rng.random())):
            self._ask(self._switch.edit_s, apply, edit)
        return self._answer(len(edits), lambda: refusals)

    async def read(self, expected, gently):
        rules = []
        for kind in (Group, Meter, Flow):
            rules += await self._answer(
                0, lambda kind=kind: [r for r in self._switch.rules.values() if type(r) is kind]
            )
            if gently:
                await self.loop.sleep(self._world.rng.uniform(0, 0.05))
        return rules

    async def used_by_others(self):
        return set()

    async def foreign_flows(self):
        flows = (rule for rule in self._switch.rules.values() if isinstance(rule, Flow))
        high = [flow for flow in flows if flow.priority >= LABEL_PRIORITY]
        return await self._answer(0, lambda: [f for f in high if numbering.owner(f) is None])

    def count(self, meter_ids):
        counted, answer = Future(), self._answer(0, lambda: dict(self._switch.counters))
        answer.then(
            lambda: counted.set(
                {} if answer.error else {n: c for n, c in answer.result().items() if n in meter_ids}
            )
        )
        return counted

    def count_flows(self, serial):
        def shown():
            flows = (r for r in self._switch.rules.values() if isinstance(r, Flow) and not r.table)
            own = (flow for flow in flows if numbering.owner(flow) == serial)
            return {flow.match: self._switch.packets[flow.key] for flow in own}

        counted, answer = Future(), self._answer(0, shown)
        answer.then(lambda: counted.set({} if answer.error else answer.result()))
        return counted

    async def count_all(self):
        return await self._answer(0, lambda: dict(self._switch.counters))

    def announce(self, ports):
        def emit(ports):
            for port in ports:
                far = self._world.far_end((self.name, port))
                switch = far and self._world.switches[far[0]]
                loss = self._world.cables[self.name, port].loss
                if loss and self._world.rng.random() < loss:
                    continue
                if switch and switch.channel and switch.punts_lldp():
                    switch.channel.tell(
                        switch.channel.lldp, self._process, far[1], (self.name, port)
                    )

        self._ask(1e-4, emit, list(ports))

    def send_probes(self, probes):
        self._ask(1e-4, self._world.clock.after, self._switch.down_s(), self._emit, probes)

    def _emit(self, probes):
        world = self._world
        for probe in probes:
            end, far, takes_s = (self.name, probe.port), (self.name, CONTROLLER), 0
            if probe.port != CONTROLLER:
                cable, far = world.cables[end], world.far_end(end)
                takes_s = cable.delay_s + cable.wait_s(probe.queue)
                cable.probes.append((probe, world.clock.now, world.clock.now + takes_s))
                if not far or probe.size > cable.mtu or world.rng.random() < cable.loss:
                    continue
            switch = world.switches[far[0]]
            if channel := switch.channel:
                arrival = channel.tell, channel.on_probe, far, probe.token
                world.clock.after(takes_s + switch.up_s(), *arrival)

    def lldp(self, sent_by, port, sender):
        links = self._process.links
        if sent_by is self._process and not links.hear_again((self.name, port), sender):
            links.hear(self, port, sender)

    def port_changed(self, number, state):
        self.ports[number] = state
        self._process.topology.set_port(self.name, number, state)
        self._process.find_hosts(self)
        if state.up:
            self.announce([number])

    async def probe(self, port, numbers):
        def alive():
            server = self._world.server_at((self.name, port))
            return set(numbers) & server.instances.keys() if self._switch.ports[port].up else set()

        try:
            answered = await self._answer(0, alive)
        except SluiceError:
            answered = set()
        await self.loop.sleep(0.1)
        return answered


class Server:
    """A server and its agent. An instance is a function's name and a set of connections."""

    def __init__(self, world, declared):
        self.world, self.declared = world, declared
        self.instances, self.revision, self._polls = {}, 0, []
        #: By number, what else it reports of each instance, and why some have died.
        self.details, self.endings = {}, {}
        self.load(world.network)
        self.heal()

    def load(self, network, names_only=False):
        """The agent starts afresh with a network file. With `names_only`, it is a released one."""
        self.instances.clear()
        self.endings.clear()
        self.fence = None if names_only else Fence()
        digests = {name: digest_of_commands(f) for name, f in network.catalogue.items()}
        self.commands = None if names_only else {n: d for n, d in digests.items() if d}
        self.bump()

    def kill(self, number, why, output=""):
        function, _ = self.instances.pop(number)
        self.endings[number] = {
            "number": number,
            "function": function,
            "why": why,
            "output": output,
        }
        self.bump()

    def heal(self):
        self.dead = self.silent = self.refusing = False
        self.call_s = 0.01

    def bump(self):
        self.revision += 1
        polls, self._polls = self._polls, []
        for poll in polls:
            poll()

    def status(self, reply, after, run):
        ticket = {"ticket": self.fence.ticket_for(run)} if self.fence and run else {}

        def answer():
            listed = [self._entry(number) for number in sorted(self.instances)]
            status = {"port": self.declared.port, "revision": self.revision, "instances": listed}
            if self.commands is not None:
                status |= {"commands": self.commands, "endings": list(self.endings.values())}
            reply(status | ticket)

        if after == self.revision:
            self._polls.append(answer)
            self.world.clock.after(1, lambda: answer in self._polls and self._end_poll(answer))
        else:
            answer()

    def _end_poll(self, answer):
        self._polls.remove(answer)
        answer()

    def _entry(self, number):
        entry = {"number": number, "function": self.instances[number][0], "pid": number}
        return entry | self.details.get(number, {})

    def start(self, reply, number, order):
        function, definition = order.function, order.definition
        if definition and self.commands is None:
            return reply(SluiceError("definition: unknown field"))
        if definition and definition.commands not in (None, self.commands.get(function)):
            return reply(SluiceError("it is stale"))
        if self.refusing or self.instances.get(number, [function])[0] != function:
            return reply(SluiceError("it cannot start"))
        if number not in self.instances:
            self.instances[number] = function, set()
            self.details[number] = {"digest": definition.digest} if definition else {}
            if definition and definition.kind == "load_balancer":
                backends = (
                    definition.config["backends"] if order.backends is None else order.backends
                )
                self.details[number]["backends"] = list(backends)
            self.bump()
        return reply(self._entry(number))

    def serve(self, reply, number, backends):
        if self.refusing or number not in self.instances:
            return reply(SluiceError("it does not run"))
        self.details[number]["backends"] = backends
        return reply(self._entry(number))

    def fenced_stop(self, reply, number, ticket):
        try:
            if self.fence:
                self.fence.check(ticket)
        except StaleTicket as error:
            return reply(error)
        return self.stop(reply, number)

    def stop(self, reply, number):
        if self.instances.pop(number, None):
            self.bump()
            self.world.stopped(self, number)
        reply(None)

    def read_state(self, reply, number):
        known = number in self.instances
        reply(set(self.instances[number][1]) if known else SluiceError("it does not run"))

    def merge_state(self, reply, number, state):
        if number in self.instances:
            self.instances[number][1].update(state)
        reply(None if number in self.instances else SluiceError("it does not run"))


class Agents:
    """A call to a silent agent is carried out when it wakes, though its caller may have gone."""

    def __init__(self, world, process):
        self._world, self._process = world, process
        self._tickets = Tickets(lambda server: self.status(server, None), lambda: None)

    def _call(self, name, timeout_s, verb, *args):
        clock, server, answer = self._world.clock, self._world.servers.get(name), Future()

        def give(value):
            if isinstance(value, SluiceError):
                answer.fail(value)
            else:
                answer.set(value)

        def reply(value):
            if server and server.silent:
                clock.after(0.1, reply, value)
            else:
                self._process.tell(give, value)

        def arrive():
            if server is None or server.dead:
                reply(SluiceError("connection refused"))
            elif server.silent:
                clock.after(0.1, arrive)
            else:
                getattr(server, verb)(reply, *args)

        clock.after(
            clock.rng.uniform(0.5, 1) * (0.002 if verb == "status" else server.call_s), arrive
        )
        clock.after(timeout_s, self._process.tell, give, SluiceError("timed out"))
        return answer

    async def status(self, server, after, counters=False):
        return await self._tickets.ask(server, partial(self._call, server, 2.1, "status", after))

    async def start(self, instance, order):
        return await self._call(instance.server, 30, "start", instance.number, order)

    async def serve(self, instance, backends):
        return await self._call(instance.server, 30, "serve", instance.number, backends)

    async def stop(self, server, number):
        await self._tickets.order(server, partial(self._call, server, 30, "fenced_stop", number))

    async def copy_state(self, source, target):
        state = await self._call(source.server, 30, "read_state", source.number)
        await self._call(target.server, 30, "merge_state", target.number, state)


class Store:
    """A crash in a commit leaves all of it or none."""

    def __init__(self, clock):
        self._clock, self.values = clock, {}
        self.heal()

    def heal(self):
        self.refusing, self.commit_s = False, 0.001

    def commit(self, process, changes):
        done = Future()

        def write():
            if self.refusing:
                process.tell(done.fail, StoreError("the disk is full"))
            elif process.alive:
                merged = self.values | changes
                self.values = {key: value for key, value in merged.items() if value is not None}
                process.tell(done.set, None)

        self._clock.after(self._clock.rng.uniform(0.1, 1) * self.commit_s, write)
        return done
