"""What clients have been promised, held against the model switches, agents and store."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from algorithms.ledger import Ledger
from flowrules import numbering
from flowrules.best_effort import guard_rules
from flowrules.compiler import compile_rules
from flowrules.diff import admits
from flowrules.rules import LABEL_PRIORITY, Flow, Group, Meter
from flowrules.system import system_rules
from flowrules.traffic import Traffic
from netmodel.agents import side_of
from netmodel.definitions import Definition
from netmodel.placement import Placement
from ryu_apps.store.contents import read
from tests.simulation.progress import check_progress

#: All that is lent while nobody sends.
_KEEP_ALIVE_KBPS = 600


@dataclass
class Promise:
    """A request that may be in force. A change that got no answer leaves several `versions`."""

    versions: list
    #: Whether it must be in force: its admission was acknowledged, and nothing may have ended it.
    sure: bool = False
    ends_at: float = float("inf")
    circuit: object = None
    protected: bool = False
    #: Whether its packets arrived when last they were walked.
    flowing: bool = False
    #: Whether it has been pre-empted since the last calm.
    gave_way: bool = False
    #: The receivers that it went without when it was acknowledged.
    unreached: set = field(default_factory=set)
    #: The ports, switches and instances that its rules have used since the last calm.
    uses: set = field(default_factory=set)
    #: The shared entries among those rules.
    shares: set = field(default_factory=set)


class Oracle:
    def __init__(self, world):
        self.world, world.observer = world, self
        self.promises = {}
        #: Each failure of the data plane since the last calm: whether it is a cut, and its parts.
        self.failures = {}
        self.walks = 0
        self.clock_was_wrong, self._calm_at = False, 0
        #: For each drained part, the requests that were on it at the last look.
        self._ledger, self._stuck = None, {}
        #: The instances that were to restart in place before the latest reload.
        self._cut_short = set()

    def note_restarts(self):
        """A reload forgets these, but their orders to stop may be on the way already."""
        self._cut_short |= self.world.process.fleet._definitions.cut_short

    def fail(self, name, parts, cut=False):
        self.failures[name] = cut, set(parts)

    def mind_the_clock(self):
        """While the clock is wrong, whatever has a start or an end is owed nothing."""
        self.clock_was_wrong |= bool(self.world.skew_s)
        for promise in self.promises.values() if self.world.skew_s else ():
            if promise.ends_at < float("inf") or promise.versions[0].start_at:
                promise.ends_at = -1

    def _gives_way(self, request_id):
        """Whether it is losing its room: to a higher priority, or to a reservation that is due."""
        core = self.world.latest.core
        pending, record = core.view.pending.get(request_id), core.view.records.get(request_id)
        if pending and pending.ousted:
            priorities = (swap.new.request.priority for swap in pending.proposal.swaps)
            assert pending.old.request.priority < max(priorities)
            return True
        latest = pending.new if pending else record
        if latest and latest.reason and "functions have changed" in latest.reason.message:
            return True  # no server has room for its new instance beside the old one
        due = record and record.cut_at and record.cut_at <= self.world.time() + 0.01
        told = (
            (e for e in core.history.stories[request_id].events if e.time >= self._calm_at)
            if record
            else ()
        )
        preempted = any(event.code == "preempted" for event in told)
        return bool(
            due or preempted or (record and record.reason and record.reason.code == "preempted")
        )

    def _owed(self, promise):
        """A failure on its path excuses a loss, but for one cut of a protected request."""
        promise.gave_way |= self._gives_way(promise.versions[0].id)
        if promise.gave_way:
            return False
        if not promise.sure or self.world.clock.now >= promise.ends_at:
            return False
        promise.protected &= not self.world.latest.core.ledger.closed  # a drain may cost its backup
        hits = [cut for cut, parts in self.failures.values() if parts & promise.uses]
        return not hits or (hits == [True] and promise.protected)

    def acknowledge(self, record):
        promise = self.promises[record.id]
        promise.sure, promise.circuit = True, record.circuit
        promise.unreached = self._unreached(record.id)
        if record.scheduled:
            promise.circuit = None
            return
        promise.protected = bool(record.placement and record.placement.route.legs[0].backup)
        self._note_uses(promise, record)
        if record.placement:
            # A connection that is newer than the last copy of state is the one known loss.
            for instance in self.world.core.ledger.placements[record.id].loads:
                if running := self.world.servers[instance.server].instances.get(instance.number):
                    running[1].add(record.id)
            promise.flowing = self.arrives(record.id, promise)
            assert promise.flowing or not self._owed(promise), f"{record.id} is admitted in vain"

    def _note_uses(self, promise, record):
        held = (rule for switch in self.world.switches.values() for rule in switch.rules.values())
        own = (rule for rule in held if numbering.owner(rule) == promise.circuit.serial)
        for rule in (*own, *self.world.core.rules(record)):
            promise.uses |= _parts(rule)
        self._note_shared(promise)

    def _note_shared(self, promise):
        """Follow its labels through the shared entries, over links that are down too."""
        switches, wiring = self.world.switches, self.world.wiring
        peers = {(a, port): b for (a, b), port in wiring.ports.items()}
        rules = [rule for switch in switches.values() for rule in switch.rules.values()]
        shared = {(rule.switch, rule.match): rule for rule in filter(numbering.is_shared, rules)}
        for rule in rules:
            if isinstance(rule, Flow) and numbering.owner(rule) == promise.circuit.serial:
                while rule and (peer := peers.get((rule.switch, dict(rule.actions).get("output")))):
                    label = dict(rule.actions).get("eth_dst")
                    match = ("in_port", wiring.ports[peer, rule.switch]), ("eth_dst", label)
                    promise.shares.add((peer, 0, LABEL_PRIORITY, match))
                    rule = shared.get((peer, match))
                    promise.uses |= _parts(rule) if rule else {("switch", peer)}

    def edited(self, edit, old):
        serials = {numbering.owner(rule) for rule in (edit.rule, old) if rule}
        if numbering.BEST_EFFORT in serials and edit.rule.match[0][0] == "in_port":
            for host in self.world.wiring.hosts:
                assert max(self.broadcast(host).values(), default=1) == 1, f"a loop after {edit}"
        for request_id, promise in self.promises.items():
            if promise.circuit and (
                promise.circuit.serial in serials or edit.rule.key in promise.shares
            ):
                promise.uses |= _parts(edit.rule)
                if admits(edit.rule) or numbering.is_shared(edit.rule):
                    self._note_shared(promise)
                self._check(request_id, promise, f"{edit.verb} {edit.rule}")

    def broadcast(self, host):
        """How often a host's broadcast comes to each switch and host."""
        hops, deliveries, visits = self.world.walk(host, Traffic("0.0.0.0", "255.255.255.255"))
        assert not visits and all("port 21" not in hop["to"] for hop in hops), "it reaches a server"
        forwarding = (hop["switch"] for hop in hops if "drop" not in hop["actions"])
        return Counter([*forwarding, *(delivery.host for delivery in deliveries)])

    def _is_restarted(self, server, number):
        """Whether an instance of a changed function stops with no successor beside it.

        That is allowed only for want of room, and if the controller has restarted since the change.
        """
        process, digest = self.world.latest, server.details[number].get("digest")
        booked = (i for i in process.core.ledger.instances if i.number == number)
        functions = (self.world.network.catalogue[instance.function] for instance in booked)
        if all(Definition.of(function, {}).digest == digest for function in functions):
            return False
        definitions = process.fleet._definitions
        cut_short = definitions.cut_short | self._cut_short
        return number in cut_short or digest not in definitions._superseded

    def stopped(self, server, number):
        for request_id, promise in self.promises.items():
            if ("instance", number) in promise.uses:
                promise.gave_way |= self._is_restarted(server, number)
                self._check(request_id, promise, f"stop {number} on {server.declared.name}")

    def _check(self, request_id, promise, cause):
        if self.world.best_effort and promise.sure and self.world.clock.now < promise.ends_at:
            hops, deliveries, _ = self.world.walk(
                promise.versions[0].source, promise.circuit.traffic
            )
            metered = any(action.startswith("meter") for action in hops[0]["actions"])
            assert metered or not deliveries, f"{request_id} gets round its meter after: {cause}"
        if promise.flowing and self._owed(promise):
            self.walks += 1
            assert self.arrives(request_id, promise), f"{request_id} is cut off by: {cause}"

    def arrives(self, request_id, promise, connections=True):
        """Whether each receiver that it is sure to have gets a packet, and a reply gets back."""
        versions, circuit, servers = promise.versions, promise.circuit, self.world.servers
        request = versions[0]
        receivers = set.intersection(*(set(version.destinations) for version in versions))
        receivers -= promise.unreached | self._unreached(request_id)
        ways = [(request.source, circuit.traffic, receivers, request.chain)]
        if all(version.reverse_mbps for version in versions):
            back = circuit.replies or [circuit.traffic.replies()]
            ways.append((request.destinations[0], back[0], {request.source}, request.chain[::-1]))
        for sender, traffic, wanted, chain in ways:
            _, deliveries, visits = self.world.walk(sender, traffic)
            got = Counter(delivery.host for delivery in deliveries)
            if any(got[host] != 1 for host in wanted):
                return False
            if wanted and tuple(visit.function for visit in visits) != chain:
                return False
            nats = (servers[i.server].instances[i.number][1] for i in visits if i.function == "nat")
            if connections and not all(request_id in known for known in nats):
                return False
        return True

    def _unreached(self, request_id):
        """The receivers that a request says it goes without."""
        record = self.world.latest.core.view.records.get(request_id)
        demand = record and record.demand
        return (
            {host.name for host in demand.invited if host not in demand.targets}
            if demand
            else set()
        )

    def _check_faults(self, record):
        wanted, routes = set(), record.placement.routes
        if self._unreached(record.id):
            wanted.add("unreached")
        bare = record.request.protect and any(
            leg.links and not leg.backup for leg in routes[0].legs
        )
        unreliable = (record.placement.reliability or 1) < (record.request.reliability or 0)
        if record.request.protect == "switches":
            for leg in routes[0].legs:
                bare |= bool({b for _, b in leg.links[:-1]} & {b for _, b in leg.backup})
        records = self.world.core.view.records
        for other in records.values():
            named = other.id in record.demand.apart_from or record.id in other.demand.apart_from
            if named and other.placement and other.demand.window.overlaps(record.demand.window):
                links = (
                    {frozenset(a) for r in x.placement.routes for a in r.arcs()}
                    for x in (record, other)
                )
                wanted |= {"not_apart"} if set.intersection(*links) else set()
        if bare or unreliable or len(routes) < (record.request.replicas or 1):
            wanted.add("unprotected")
        assert self.world.core.faults.of(record.id).keys() == wanted, f"{record.id} needs {wanted}"
        if record.request.strict_delay:
            assert record.placement.worst_us <= record.request.max_delay_ms * 1000

    def _left_in_a_move(self):
        """Those that a crash or an undone apply has left with a spare route, until it is swept."""
        core, left = self.world.core, self.world.process.left_in_a_move
        return {r for r in left if (record := core.view.records.get(r)) and record.spare}

    def _ended_unheard(self, promise):
        """Whether it has expired while its ingress cannot be told, and so goes on for now."""
        view, request = self.world.latest.core.view, promise.versions[0]
        ingress = self.world.wiring.hosts[request.source].switch
        over = self.world.clock.now >= promise.ends_at and request.id not in view.records
        return over and not view.network.switch_is_up(ingress)

    def check_not_overbooked(self):
        """By the ledger, recomputed from its placements; and by the meters of packets that flow."""
        world = self.world
        if world.process:
            ledger, fresh = world.core.ledger, Ledger(world.network)
            ousted = {r for r, pending in world.core.view.pending.items() if pending.gives_way}
            ousted |= self._left_in_a_move()
            for request_id, placement in sorted(
                ledger.placements.items(),
                key=lambda p: (p[0] in ousted, p[0] in world.core.changes),
            ):
                refusal = fresh.reserve(request_id, placement, force=request_id in ousted)
                assert refusal is None, f"{request_id} is overbooked: {refusal}"
            for resource in fresh.resources:
                assert fresh.usage(*resource)[0] == ledger.usage(*resource)[0], resource
            self._check_calendar(ousted)
            self._check_drains()
        load, counted = Counter(), set()
        # Where there are queues, a borrower comes after the others.
        queued = {switch.name for switch in world.network.switches if switch.queues is not False}
        for promise in self.promises.values():
            if self._ended_unheard(promise):
                continue
            if promise.sure and promise.circuit and len(promise.versions) == 1:
                hops = world.walk(promise.versions[0].source, promise.circuit.traffic).hops
                meters = (a for a in hops[0]["actions"] if a.startswith("meter:"))
                for meter in meters:
                    key = hops[0]["switch"], "meter", int(meter.removeprefix("meter:"))
                    # Another request may have the packets of one that has expired.
                    borrows = any("=0e:05:" in action for hop in hops for action in hop["actions"])
                    for hop in hops if key not in counted else ():
                        for peer in () if borrows and hop["switch"] in queued else hop["to"]:
                            kbps = self._metered_kbps(promise, key)
                            # No meter is slower, so that of a transfer with nothing booked is 1.
                            load[hop["switch"], peer] += kbps if kbps > 1 else 0
                    counted.add(key)
        for link in world.network.links:
            most = max(load[link.a, link.b], load[link.b, link.a])
            assert most <= link.mbps * 1000, f"{link.a} - {link.b} carries {most} kbit/s"

    def _metered_kbps(self, promise, key):
        """In a turn, the ingress raises a meter one message before it takes the new route."""
        kbps = self.world.switches[key[0]].rules[key].kbps
        change = self.world.latest.core.changes.get(promise.versions[0].id)
        for member in change.members if change else ():
            had, wanted = ({r.key: r for r in rules} for rules in (member.had, member.wanted))
            ingress = [rule for rule in had.values() if admits(rule) and rule.switch == key[0]]
            on_switch = self.world.switches[key[0]].rules
            about_to_turn = any(on_switch.get(r.key) == r != wanted.get(r.key) for r in ingress)
            if about_to_turn and key in had and key in wanted and wanted[key].kbps == kbps:
                return min(kbps, had[key].kbps)
        return kbps

    def _check_drains(self):
        """By the ledger: a request that was not on a drained part does not come onto it."""
        ledger, stuck = self.world.core.ledger, {}
        if ledger is not self._ledger:  # a restart may go back to routes from before a drain
            self._ledger, self._stuck = ledger, {}
        booked = {**ledger.placements, **ledger.reserved}
        for part in ledger.closed:
            stuck[part] = {r for r, placement in booked.items() if part in placement.parts()}
            # A shared instance that is stuck may get new users.
            new = stuck[part] - self._stuck.get(part, stuck[part])
            assert part in self.world.servers or not new, f"{new} have come onto {part}"
        self._stuck = stuck

    def reopened(self, part):
        self._stuck.pop(part, None)

    def _check_calendar(self, ousted):
        """By the records: room and quotas hold at each start, and none has started early."""
        world = self.world
        records = [r for r in world.core.view.records.values() if r.id not in ousted]
        phases = (p for r in records if r.placement for p in r.placement.route.phases)
        for instant in {*(record.window.start for record in records), *(p.until for p in phases)}:
            fresh = Ledger(world.network)
            for record in records:
                start, end = record.demand.window
                if record.placement and start <= instant < end:
                    refusal = fresh.reserve(record.id, _at(record.placement, instant))
                    assert refusal is None, f"{record.id} is overbooked at {instant}: {refusal}"
        for tenant in world.tenants if not self.clock_was_wrong else ():
            own = [record for record in records if record.tenant == tenant.name]
            for instant in {max(record.window.start, world.time()) for record in own}:
                alive = [r.request for r in own if r.window.start <= instant < r.window.end]
                assert len(alive) <= tenant.max_requests
                placed = (
                    r.placement
                    for r in own
                    if r.placement and r.demand.window.start <= instant < r.demand.window.end
                )
                transfers = (
                    sum(_at(p, instant).route.legs[0].kbps for p in placed if p.route.phases) / 1000
                )
                steady = sum((r.mbps or 0) + (r.reverse_mbps or 0) for r in alive)
                assert steady + transfers <= tenant.max_mbps + 1e-9
                functions = ((world.network.catalogue[f], r) for r in alive for f in r.chain)
                mhz = sum(function.mhz * (r.replicas or 1) for function, r in functions)
                assert mhz <= (tenant.max_mhz or mhz)
            self._check_meters_of(tenant, own)
            starts = [record.window.start for record in own if record.scheduled]
            assert len(starts) <= tenant.max_scheduled
            assert max(starts, default=0) <= world.time() + tenant.max_days_ahead * 86_400
        for record in records:
            assert not (record.placement and record.demand.avoid & record.placement.parts())
            if record.placement and record.request.path:
                assert record.placement.links == list(pairwise(record.request.path))
            early = not record.scheduled and (record.request.start_at or 0) > world.time() + 0.01
            assert self.clock_was_wrong or not early, f"{record.id} has started early"

    def _check_meters_of(self, tenant, records):
        """Loans count against a quota. A request that is over its time may have yet to hear."""
        serials = {
            r.circuit.serial for r in records if r.installed and r.window.end > self.world.time()
        }
        rules = (rule for switch in self.world.switches.values() for rule in switch.rules.values())
        meters = [r for r in rules if isinstance(r, Meter) and numbering.owner(r) in serials]
        kbps = sum(meter.kbps - 1 for meter in meters)
        assert kbps <= 1000 * tenant.max_mbps, f"tenant {tenant.name} may send {kbps} kbit/s"

    def check_calm(self):
        """With every part sound, all must agree, and nothing be lost or left behind."""
        world, core = self.world, self.world.core
        records = core.view.records
        assert not core.changes, f"{list(core.changes)} are still changing"
        assert not core.topology.missing(), core.topology.missing()
        stored = read(world.store.values, world.network.catalogue)
        assert {record.id: record for record in stored.records} == records, "the store differs"
        assert stored.stories == core.history.stories, "the stored history differs"
        assert records.keys() <= stored.stories.keys(), "a request has no history"
        assert {record.id: record for record in stored.expired} == dict(core.archive.expired)
        for request_id, promise in self.promises.items():
            if request_id in records:
                assert records[request_id].request in promise.versions, f"{request_id} has changed"
            elif promise.sure:
                assert world.clock.now >= promise.ends_at, f"{request_id} is lost"
        assert not (unasked := records.keys() - self.promises.keys()), f"{unasked} are left behind"
        rules = {rule for name in world.switches for rule in system_rules(name, world.best_effort)}
        if world.best_effort:
            rules.update(core.installer.rules_of(numbering.BEST_EFFORT))
            rules.update(
                g
                for r in records.values()
                if not r.scheduled
                for g in guard_rules(r.circuit, r.demand, world.wiring)
            )
            assert self.broadcast("h1").keys() == {*world.switches, *world.wiring.hosts} - {"h1"}
        instances = set()
        for record in records.values():
            assert (record.due_at or float("inf")) > world.time(), f"{record.id} is overdue"
            assert not record.spare, f"{record.id} keeps spare routes"
            assert core.ledger.booking(record.id) == record.placement
            if record.scheduled:
                assert record.placement or record.reason
            elif (record.request.start_at or 0) > world.time() + 2:
                raise AssertionError(f"{record.id} has started early")
            if record.installed:
                rules.update(compile_rules(record.circuit, record.placement, world.wiring))
                instances |= {(i.server, i.number, i.function) for i in record.placement.loads}
                promise = Promise([record.request], circuit=record.circuit)
                self._check_faults(record)
                assert self.arrives(record.id, promise, connections=False), f"{record.id} is cut"
        assert {*core.ledger.placements, *core.ledger.reserved} <= records.keys(), (
            "bookings are left behind"
        )
        have = {rule for switch in world.switches.values() for rule in switch.rules.values()}
        lent = {
            rule.key for rule in have if isinstance(rule, Meter) and rule.kbps <= _KEEP_ALIVE_KBPS
        }
        have, rules = (
            {rule.key if rule.key in lent else rule for rule in some} for some in (have, rules)
        )
        assert have == rules, f"left behind: {have - rules}; missing: {rules - have}"
        running = {
            (name, number, function)
            for name, server in world.servers.items()
            for number, (function, _) in server.instances.items()
        }
        assert running == instances, f"instances differ: {running ^ instances}"
        check_progress(world)

    def start_afresh(self):
        """After a calm, whatever is in force stands, and is owed its packets again."""
        self.failures, self.promises, self._calm_at = {}, {}, self.world.time()
        self._cut_short.clear()
        for record in self.world.core.view.records.values():
            ends_at = record.expires_at or float("inf")
            self.promises[record.id] = Promise([record.request], ends_at=ends_at)
            self.acknowledge(record)
        for record in self.world.core.archive.expired.values():
            if record.window.end > self.world.time():  # a wrong clock ended it, so it may return
                self.promises[record.id] = Promise([record.request], ends_at=-1)


def _at(placement, instant):
    """A transfer's placement, with the rate that it has at an instant."""
    route = placement.route
    kbps = next((phase.kbps for phase in route.phases if instant < phase.until), 0)
    return Placement((route.at_rate(kbps),)) if route.phases else placement


def _parts(rule):
    parts = {("switch", rule.switch)}
    fields = ()
    if isinstance(rule, Flow):
        fields = (*rule.match, *rule.actions)
    elif isinstance(rule, Group):
        fields = [action for bucket in rule.buckets for action in bucket.actions]
    for name, value in fields:
        if name in ("in_port", "output"):
            parts.add((rule.switch, value))
        elif name in ("eth_dst", "eth_src") and (side := side_of(value)):
            parts.add(("instance", side[0]))
    return parts
