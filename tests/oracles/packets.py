"""Strict packets on a model of the wire, a search for the latest, and seeded scenes to search.

It knows nothing of how bounds are worked out. It takes the routes from placements, and the meters
from compiled rules. Times are in microseconds, and sizes in bytes as meters count them.
"""

import heapq
import math
import random
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from algorithms.engine import Engine
from algorithms.settings import Settings
from flowrules import numbering
from flowrules.circuit import circuit_for
from flowrules.compiler import compile_rules
from flowrules.rules import Meter
from netmodel.decision import Reason
from netmodel.demand import Demand, endpoints_of, resolve
from netmodel.network import Network
from netmodel.placement import Instance, Placement
from netmodel.request import Request
from netmodel.window import ALWAYS, Window
from tests.oracles.networks import wire

SMALLEST, HEADER, FRAMING, USUAL_MTU = 60, 18, 24, 1500
#: Just long enough to put one event before another.
INSTANT = 1e-4
#: A burst is all small frames, all large ones, or small ones with one large one at an end.
SHAPES = "small", "large", "large first", "large last"
_MOST_FRAMES = 400
_WINDOWS = Window(end=10), Window(10, 20), Window(15, 30), Window(20)
#: Between them, these see every set of the windows that is ever in force.
_INSTANTS = 5, 12, 17, 25
_MOST_REQUESTS = 400


@dataclass(eq=False)
class Link:
    """One direction of a link, or a host's link from its switch. Both directions have `ends`."""

    ends: frozenset
    us_per_byte: float
    delay_us: float
    largest: int


@dataclass(eq=False)
class Hold:
    """A function, as one direction of one request meets it."""

    delay_us: float


@dataclass(eq=False)
class Flow:
    """The packets that pass one meter.

    Each takes one of the `ways`, which are several only with a balancer. A way is the paths to all
    the receivers that get a copy. `detours` has the rest of the path from each link that may fail.
    """

    request: str
    meter: Meter
    ways: list
    detours: dict

    def __post_init__(self):
        self.trees = [_tree(way) for way in self.ways]
        self.spares = {link: _tree([path]) for link, path in self.detours.items()}

    def paths(self, way, failed):
        """The paths of a way while the link with the ends `failed` is down."""
        for path in self.ways[way]:
            down = [stage for stage in path if isinstance(stage, Link) and stage.ends == failed]
            if not down:
                yield path
            elif down[0] in self.detours:
                yield path[: path.index(down[0])] + self.detours[down[0]]

    @property
    def largest(self):
        """The largest frame that reaches every receiver."""
        return min(_largest(path) for way in self.ways for path in way)


def _tree(paths):
    root = {}
    for path in paths:
        node = root
        for stage in path:
            node = node.setdefault(stage, {})
    return root


def _largest(path):
    return min(stage.largest for stage in path if isinstance(stage, Link))


class Wire:
    """The links of a network, on which it lays out requests."""

    def __init__(self, network):
        self._wiring = wire(network)
        self._wiring.servers = {server.name: 1000 + n for n, server in enumerate(network.servers)}
        self._links = {}
        for link in network.links:
            terms = 8 / link.mbps, link.delay_ms * 1000, (link.mtu or USUAL_MTU) + HEADER
            for arc in (link.a, link.b), (link.b, link.a):
                self._links[arc] = Link(frozenset(arc), *terms)
        for host in network.hosts:  # as in the lab, its link takes what any of its switch's does
            near = (link.mtu for link in network.links if host.switch in (link.a, link.b))
            largest = max(USUAL_MTU, *(mtu or USUAL_MTU for mtu in near)) + HEADER
            us_per_byte = 8 / host.mbps if host.mbps else 0
            self._links[host.name] = Link(frozenset([host.name]), us_per_byte, 0, largest)

    def flows(self, request, demand, placement):
        """A flow for each meter of a request."""
        rules = compile_rules(
            circuit_for(1, request, demand, self._wiring), placement, self._wiring
        )
        route = placement.route
        for meter in (rule for rule in rules if isinstance(rule, Meter)):
            reverse = meter.id == numbering.meter_id(1, True)
            legs = [leg for leg in route.legs if leg.reverse == reverse]
            holds = {
                instance: Hold(function.delay_ms * 1000)
                for instance, function in zip(route.instances, demand.chain, strict=True)
            }
            ways, detours = [], {}
            for leg in legs:
                if not isinstance(leg.origin, Instance) and leg.origin.switch == meter.switch:
                    ways += self._ways(leg, legs, holds)
                    detours |= self._detours(leg)
            yield Flow(demand.id, meter, ways, detours)

    def _ways(self, leg, legs, holds):
        target = leg.targets[0]
        if not isinstance(target, Instance):
            return [[(*self._path(leg, host), self._links[host.name]) for host in leg.targets]]
        start = (*self._path(leg, target), holds[target])
        onward = (each for each in legs if each.origin == target)
        ways = (way for each in onward for way in self._ways(each, legs, holds))
        return [[start + path for path in way] for way in ways]

    def _path(self, leg, target):
        paths = {leg.origin.switch: ()}
        for tail, head in leg.links:
            paths[head] = (*paths[tail], self._links[tail, head])
        return paths[target.switch]

    def _detours(self, leg):
        detours = {}
        for crossed, arc in enumerate(leg.links if leg.backup else ()):
            back = [(head, tail) for tail, head in reversed(leg.links[:crossed])]
            rest = [*back, *leg.backup, leg.targets[0].name]
            detours[self._links[arc]] = tuple(self._links[each] for each in rest)
        return detours


class Bucket:
    """A meter of Open vSwitch, whose clock ticks at each whole millisecond. It begins full."""

    def __init__(self, meter):
        self._kbps, self._depth = meter.kbps, meter.burst_kbit * 1000
        self._bits, self._used_ms = self._depth, -math.inf

    def room(self, now):
        """The bytes that it would pass now."""
        now_ms = now // 1000
        steps = min(now_ms - self._used_ms, self._depth // self._kbps)
        self._bits, self._used_ms = min(self._depth, self._bits + steps * self._kbps), now_ms
        return int(self._bits // 8)

    def passes(self, now, size):
        """Whether a frame passes, and so is paid for."""
        if size > self.room(now):
            return False
        self._bits -= 8 * size
        return True


@lru_cache(4096)
def greedy(meter, largest, shape, lasts_ms):
    """The (time, size) of all that a meter passes, from just before a tick of its clock."""
    bucket, frames = Bucket(meter), []
    for now in (-INSTANT, *range(0, 1000 * lasts_ms + 1, 1000)):
        room = bucket.room(now)
        large = {"small": 0, "large": room // largest}.get(shape, now < 0 and room >= largest)
        sizes, room = [largest] * large, room - largest * large
        if shape != "large":
            sizes += [SMALLEST] * (room // SMALLEST)
        elif now <= 0 and room >= SMALLEST:
            sizes.append(room)
        if shape == "large last":
            sizes.reverse()
        frames += [(now, size) for size in sizes if bucket.passes(now, size)]
    return frames


def erratic(meter, largest, lasts_us, rng):
    """What a meter passes of clumps of frames at random times."""
    bucket, frames = Bucket(meter), []
    for now in sorted(rng.uniform(0, lasts_us) for _ in range(rng.randint(1, 12))):
        size = rng.choice([SMALLEST, largest, rng.randint(SMALLEST, largest)])
        frames += [(now, size) for _ in range(rng.randint(1, 60)) if bucket.passes(now, size)]
    return frames


def conforming(kbps, burst_ms, largest, rng):
    """Frames from a sender that keeps to its terms, and mostly only just."""
    depth = max(kbps * burst_ms, 8 * largest)
    now, bits = rng.choice([1000 - INSTANT, INSTANT, rng.uniform(0, 1000)]), depth
    for _ in range(10):
        sizes = rng.choice([[SMALLEST], [largest], [SMALLEST, largest], range(SMALLEST, largest)])
        for size in rng.choices(sizes, k=30):
            now += max(0, 8 * size - bits) * 1000 / kbps
            bits = max(0, bits - 8 * size)
            yield now, size
        pause = rng.choice([-now % 1000 + INSTANT, rng.uniform(0, 2000 * depth / kbps)])
        now, bits = now + pause, min(depth, bits + pause * kbps / 1000)


def loses(flow, burst_ms, rng):
    """Whether a flow's meter drops a frame of a sender that conforms."""
    bucket = Bucket(flow.meter)
    frames = conforming(flow.meter.kbps, burst_ms, flow.largest, rng)
    return not all(bucket.passes(now, size) for now, size in frames)


class Sending(NamedTuple):
    """What one flow does. Functions hold its first packet in full, and the rest if `slow`."""

    start: float
    frames: list
    way: int
    slow: bool


class Trial(NamedTuple):
    """All that is left to chance. The links that are `clear` have nothing but strict packets."""

    sendings: dict
    failed: frozenset | None = None
    failed_at: float = -math.inf
    clear: frozenset = frozenset()


def play(trial, watched=None):
    """The longest delay of each flow, and the (time, size, flow) of what comes to one link."""
    events, order = [], count()
    for flow, sending in trial.sendings.items():
        for offset, size in sending.frames:
            sent = sending.start + offset
            events.append((sent, next(order), flow.trees[sending.way], flow, size, sent))
    heapq.heapify(events)
    free, longest, seen = {}, defaultdict(float), []
    while events:
        now, _, tree, flow, size, sent = heapq.heappop(events)
        for stage, rest in tree.items():
            if isinstance(stage, Hold):
                in_full = trial.sendings[flow].slow or stage not in free
                then = free[stage] = now + stage.delay_us if in_full else max(now, free[stage])
            elif stage.ends == trial.failed and now >= trial.failed_at:
                if stage not in flow.spares:
                    continue
                then, rest = now, flow.spares[stage]
            elif size > stage.largest:
                continue
            else:
                if stage is watched:
                    seen.append((now, size, flow))
                begins = free.get(stage, -math.inf)
                if begins < now:
                    begins = now
                    if stage not in trial.clear:  # a lower frame has just begun, and a probe waits
                        begins += (stage.largest + SMALLEST + 2 * FRAMING) * stage.us_per_byte
                free[stage] = begins + (size + FRAMING) * stage.us_per_byte
                then = free[stage] + stage.delay_us
            if rest:
                heapq.heappush(events, (then, next(order), rest, flow, size, sent))
            elif then - sent > longest[flow]:
                longest[flow] = then - sent
    return longest, seen


class Search:
    """Looks for late packets among flows that are in force together."""

    def __init__(self, flows, rng):
        self._flows, self._rng = flows, rng
        self._failures = list(dict.fromkeys(link.ends for f in flows for link in f.detours))
        #: The longest delay that each request has had in any trial.
        self.longest = defaultdict(float)

    def _play(self, trial):
        longest, _ = play(trial)
        for flow, delay_us in longest.items():
            self.longest[flow.request] = max(self.longest[flow.request], delay_us)
        return longest

    def at_random(self, lasts_us):
        """Every flow sends clumps, and a link may fail meanwhile."""
        rng, sendings = self._rng, {}
        for flow in self._flows:
            frames = erratic(flow.meter, self._size(flow), lasts_us, rng)
            way = rng.randrange(len(flow.ways))
            sendings[flow] = Sending(rng.uniform(0, 1000), frames, way, rng.random() < 0.5)
        self._play(Trial(sendings, rng.choice([None, *self._failures]), rng.uniform(0, lasts_us)))

    def flat_out(self, frames):
        """Every flow sends the smallest frames without a pause, which shows an overloaded link."""
        lasts_ms = frames * 8 * SMALLEST // max(1, sum(flow.meter.kbps for flow in self._flows))
        sendings = {
            flow: Sending(0, greedy(flow.meter, SMALLEST, "small", lasts_ms), 0, True)
            for flow in self._flows
        }
        self._play(Trial(sendings, self._rng.choice([None, *self._failures])))

    def against(self, victim, aims, steps):
        """Aim the others at a flow's last packet in several ways, and then vary the best."""
        trials = [self._aimed(victim) for _ in range(aims)]
        delay_us, best = max(((self._play(t)[victim], t) for t in trials), key=lambda one: one[0])
        for _ in range(steps):
            trial = self._varied(best, victim, delay_us)
            if (found := self._play(trial)[victim]) >= delay_us:
                delay_us, best = found, trial

    def _size(self, flow):
        """Mostly its largest frame, but at times one that only its first link passes."""
        first = next(stage for stage in flow.ways[0][0] if isinstance(stage, Link))
        return first.largest if self._rng.random() < 0.1 else flow.largest

    def _burst(self, flow, shape, lasts_ms):
        affordable_ms = _MOST_FRAMES * 8 * SMALLEST // flow.meter.kbps
        return greedy(flow.meter, self._size(flow), shape, min(lasts_ms, affordable_ms))

    def _aimed(self, victim):
        """Hop by hop, the flows that join the victim's path do so just ahead of its last packet."""
        rng, way = self._rng, self._rng.randrange(len(victim.ways))
        own = [link.ends for link in victim.detours]
        failed = rng.choice([None, *own, *own[-1:] * 3, *self._failures[: 1 + len(own)]])
        rng.shuffle(self._failures)
        if not list(victim.paths(way, failed)):
            failed = None
        paths = list(victim.paths(way, failed))
        path = rng.choices(paths, [len(each) ** 3 for each in paths])[0]
        frames = greedy(victim.meter, _largest(path), rng.choice(SHAPES), 0)
        trial = Trial({victim: Sending(0, frames, way, True)}, failed)
        shape, lasts_ms = rng.choice(["small", *SHAPES]), rng.choice([0, 3, 10, 30])
        for link in (stage for stage in path if isinstance(stage, Link) and stage.us_per_byte):
            times = [now for now, _, flow in play(trial, link)[1] if flow is victim]
            for group in self._joining(link, trial, shape, lasts_ms) if times else ():
                shift = times[-1] - 3 * INSTANT - self._peak(Trial(group, failed), link)
                trial.sendings.update(_shifted(group, group, shift))
        return trial

    def _joining(self, link, trial, shape, lasts_ms):
        """The silent flows that cross a link, grouped by where they come from, and timed alike."""
        groups = defaultdict(dict)
        for flow in (flow for flow in self._flows if flow not in trial.sendings):
            for way in range(len(flow.ways)):
                for path in (path for path in flow.paths(way, trial.failed) if link in path):
                    before = path[: path.index(link)]
                    lead_us = sum(stage.delay_us for stage in before)
                    frames = self._burst(flow, shape, lasts_ms)
                    groups[before[-1:] or flow][flow] = Sending(-lead_us, frames, way, False)
        return groups.values()

    def _peak(self, trial, link):
        """When a group is furthest ahead of a link that gives it some share of its time."""
        share, work_us, leads = self._rng.choice([0.3, 0.6, 0.95]), 0, []
        for now, size, _ in play(trial, link)[1]:
            work_us += (size + FRAMING) * link.us_per_byte
            leads.append((work_us - share * now, now))
        return max(leads, default=(0, 0))[1]

    def _varied(self, trial, victim, span_us):
        rng, sendings = self._rng, trial.sendings
        flow = victim if rng.random() < 0.15 else rng.choice(self._flows)
        move = rng.choice(["shift", "shift", "shift many", "reshape", "reshape", "clear", "fail"])
        shift = rng.gauss(0, span_us * rng.choice([0.003, 0.03, 0.2]))
        frames = self._burst(flow, rng.choice(SHAPES), rng.choice([0, 1, 3, 10]))
        if move == "fail" and trial.failed:
            return trial._replace(failed_at=rng.uniform(-span_us, span_us))
        if flow not in sendings:  # it can still bunch up those that meet the victim
            changed = {flow: Sending(rng.uniform(-span_us, span_us), frames, 0, False)}
        elif move == "clear":
            return trial._replace(clear=trial.clear ^ {rng.choice(rng.choice(flow.ways[0]))})
        elif move == "reshape":
            changed = {flow: sendings[flow]._replace(frames=frames, slow=rng.random() < 0.5)}
        elif move == "shift":
            changed = _shifted(sendings, [flow], shift)
        else:
            beside = [each for each in sendings if each.meter.switch == flow.meter.switch]
            changed = _shifted(sendings, beside, shift)
        return trial._replace(sendings=sendings | changed)


def _shifted(sendings, flows, shift):
    return {flow: sendings[flow]._replace(start=sendings[flow].start + shift) for flow in flows}


class Promise(NamedTuple):
    """An admitted request, with the placement that it was first given."""

    request: Request
    demand: Demand
    placement: Placement


class Scene:
    """An engine, and the promises that it has made."""

    def __init__(self, network, rng):
        self.network, self.rng = Network.parse(network), rng
        self.engine = Engine(self.network, Settings(policy="shortest"))
        self._empty = Engine(self.network, Settings(policy="shortest"))
        self.promises, self.asked = {}, 0
        #: The rejected requests that an empty network would have taken, as it would have.
        self.crowded_out = []
        self._hosts, _ = endpoints_of(self.network)

    def ask(self, terms, window=ALWAYS):
        """Whether a strict request is admitted."""
        self.asked += 1
        request = Request.parse({"strict_delay": True, **terms})
        name, catalogue = f"r{self.asked}", self.network.catalogue
        demand = resolve(name, request, self._hosts.__getitem__, catalogue).during(window)
        outcome = self.engine.admit(demand)
        if isinstance(outcome, Reason):
            if isinstance(alone := self._empty.preview(demand), Placement):
                self.crowded_out.append(Promise(request, demand, alone))
            return False
        self.promises[name] = Promise(request, demand, outcome)
        return True

    def release(self, name):
        self.engine.release(name)
        del self.promises[name]

    def force(self):
        """Take on the requests that were crowded out, as if they had been admitted."""
        self.promises |= {promise.demand.id: promise for promise in self.crowded_out}

    def is_full(self, rejections):
        """Whether so many requests have been crowded out, or it is no use to go on asking."""
        return len(self.crowded_out) >= rejections or self.asked >= _MOST_REQUESTS

    def flows(self):
        """The flows of each request."""
        wire = Wire(self.network)
        return {name: list(wire.flows(*promise)) for name, promise in self.promises.items()}

    def shares(self, aims, steps, victims=None):
        """The longest delay that is found for each request, as a share of its bound.

        The search is against every flow, or against a number of `victims`.
        """
        rng, flows, searches, homes = self.rng, self.flows(), {}, {}
        for instant in _INSTANTS:
            names = tuple(
                name
                for name, promise in self.promises.items()
                if promise.demand.window.start <= instant < promise.demand.window.end
            )
            if names not in searches:
                searches[names] = Search([flow for name in names for flow in flows[name]], rng)
                searches[names].at_random(rng.choice([2000, 20_000]))
                searches[names].flat_out(500 * steps)
            for flow in (flow for name in names for flow in flows[name]):
                homes.setdefault(flow, []).append(searches[names])
        for flow in rng.sample(list(homes), min(victims or len(homes), len(homes))):
            rng.choice(homes[flow]).against(flow, aims, steps)
        return {
            name: max(search.longest[name] for search in searches.values()) / worst_us
            for name, promise in self.promises.items()
            if (worst_us := promise.placement.worst_us)
        }


def line(seed, delays=True, rejections=1):
    """A line of like links, filled with like requests: from end to end, or over any stretch."""
    rng = random.Random(seed)
    size, mbps = rng.randint(2, 6), rng.choice([10, 20, 100])
    link = {"mbps": mbps, "delay_ms": rng.choice([0.1, 1, 2]) * delays}
    network = {
        "switches": [{"name": f"s{n}"} for n in range(size)],
        "links": [{"a": f"s{n - 1}", "b": f"s{n}", **link} for n in range(1, size)],
        "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in range(size)],
    }
    scene, end_to_end = Scene(network, rng), rng.random() < 0.5
    terms = {
        "mbps": mbps * rng.choice([0.01, 0.02, 0.05]),
        "burst_ms": rng.choice([1, 5, 20]),
        "max_delay_ms": (size - 1) * (link["delay_ms"] + rng.choice([100, 200, 400]) / mbps),
    }
    while not scene.is_full(rejections):
        a, b = (0, size - 1) if end_to_end else sorted(rng.sample(range(size), 2))
        scene.ask({"source": f"h{a}", "destinations": [f"h{b}"], **terms})
    return scene


def mixed(seed, delays=True, rejections=12):
    """A network with loops and unlike links, and requests of every kind, of which some leave."""
    rng = random.Random(seed)
    scene = Scene(_mixed_network(rng, delays), rng)
    timed = rng.random() < 0.4
    while not scene.is_full(rejections):
        window = rng.choice([ALWAYS, *_WINDOWS]) if timed else ALWAYS
        if scene.ask(_mixed_terms(rng, scene.network), window) and rng.random() < 0.15:
            scene.release(rng.choice(list(scene.promises)))
    return scene


def _mixed_network(rng, delays):
    size = rng.randint(3, 8)
    pairs = {(n - 1, n) for n in range(1, size)} | {(0, size - 1)}
    pairs |= {tuple(sorted(rng.sample(range(size), 2))) for _ in range(rng.randint(0, 3))}
    speeds = rng.choice([[10], [10, 20, 50], [10, 100], [20, 100, 1000]])
    mtus = rng.choice([[None], [None], [9000], [None, 1500, 4000, 9000], [576, 1500]])
    links = [
        {
            "a": f"s{a}",
            "b": f"s{b}",
            "mbps": rng.choice(speeds),
            "delay_ms": rng.choice([0, 0.1, 1, 3]) * delays,
            "mtu": rng.choice(mtus),
        }
        for a, b in sorted(pairs)
    ]
    homes = [*range(size), *rng.choices(range(size), k=3)]
    hosts = [
        {"name": f"h{n}", "switch": f"s{home}", "mbps": rng.choice([None, None, *speeds])}
        for n, home in enumerate(homes, 1)
    ]
    functions = [
        {"name": "firewall"},
        {"name": "ids"},
        {"name": "load_balancer", "config": {"backends": ["h1", "h2"]}},
    ]
    return {
        "switches": [{"name": f"s{n}"} for n in range(size)],
        "links": links,
        "hosts": hosts,
        "servers": [
            {"name": f"m{n}", "switch": f"s{n}", "mhz": 100_000} for n in rng.sample(range(size), 2)
        ],
        "functions": [f | {"delay_ms": rng.choice([0, 0.5, 4]) * delays} for f in functions],
    }


def _mixed_terms(rng, network):
    kind = rng.choice(["path", "path", "tree", "protected", "chain", "tree chain", "balancer"])
    hosts = [host.name for host in network.hosts[2 * (kind == "balancer") :]]
    source, *destinations = rng.sample(hosts, rng.randint(3, 5) if "tree" in kind else 2)
    terms = {
        "source": source,
        "destinations": destinations,
        "mbps": rng.choice([0.064, 0.2, 0.5, 1, 2.5]),
        "burst_ms": rng.choice([0.5, 2, 7.3, 20]),
        "max_delay_ms": rng.choice([10, 20, 40, 80, 160]),
        "protect": kind == "protected",
    }
    if "tree" not in kind and rng.random() < 0.3:
        terms["reverse_mbps"] = rng.choice([0.064, 0.5, 2])
    if "chain" in kind:
        terms["chain"] = rng.sample(["firewall", "ids"], rng.randint(1, 2))
    if kind == "balancer":
        terms["chain"] = ["load_balancer"]
    return terms
