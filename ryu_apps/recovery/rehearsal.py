"""Simulates failures with the controller's own repairs: no switches, no store, virtual time."""

import copy
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import TypeVar, cast

from algorithms.batch import Problem
from algorithms.engine import Engine
from flowrules.circuit import Circuit
from flowrules.rules import Rule
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment
from netmodel.decision import Outcome
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.placement import Arc, Endpoint, Instance, Part, Placement, link_between
from netmodel.request import Request
from netmodel.window import ALWAYS
from ryu_apps.core.change import Change
from ryu_apps.core.fleet import Fleet, Health, Move
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import Future, Loop
from ryu_apps.core.protocols import Agents
from ryu_apps.core.records import Record
from ryu_apps.core.state import Core
from ryu_apps.core.topology import Features, PortState, Topology
from ryu_apps.recovery.repairs import Repairs

T = TypeVar("T")

#: A failure is taken to last, so instances that serve nobody are soon given up.
_HOLD_DOWN_S = 1.0
#: Repairs are over once nothing has changed for `_QUIET_S`, or at the latest after `_LONGEST_S`.
_QUIET_S, _LONGEST_S = 3.0, 50.0
_CIRCUIT = Circuit(0, Traffic("0.0.0.0", "0.0.0.0"))
_UP, _DOWN = PortState(True, ""), PortState(False, "")


class Rehearsal:
    """Tries failures on the demands that an engine has booked, and leaves the engine as it is."""

    def __init__(self, engine: Engine, booked: Iterable[Demand], now: float) -> None:
        self._engine, self._now = engine, now
        self._records: dict[str, Record] = {}
        #: The requests whose traffic crosses each link and switch.
        self._users: dict[Part, list[str]] = defaultdict(list)
        hosts: dict[Endpoint, None] = {}
        for age, demand in enumerate(booked):
            placement = engine.ledger.booking(demand.id)
            assert placement
            self._records[demand.id] = _record(demand, placement, age)
            hosts |= dict.fromkeys(demand.hosts)
            for arc in (arc for leg in placement.route.legs for arc in leg.links):
                for part in (link_between(*arc), arc[1]):
                    self._users[part].append(demand.id)
        self._priorities = Counter(record.request.priority for record in self._records.values())
        with _unlogged():
            self._network = _PaperNetwork(engine.ledger.network, hosts)

    def without(self, part: Part) -> dict[str, Outcome]:
        """What becomes of each request whose traffic moves or stops when a link or switch fails."""
        with _unlogged():
            core = _PaperCore(self._engine, self._network, self._now)
            core.registry.admitted.update(self._records)
            core.registry.priorities.update(self._priorities)
            Repairs(core, _HOLD_DOWN_S, sound=True)
            with self._network.without(part):
                core.settle()
        hit, outcomes = set(self._users.get(part, ())), dict[str, Outcome]()
        for request_id in sorted(hit | core.changed, key=lambda r: self._records[r].created_at):
            old, new = self._records[request_id], core.registry.admitted[request_id]
            if new.reason:
                outcomes[request_id] = new.reason
            elif new.placement and (request_id in hit or _way(new) != _way(old)):
                outcomes[request_id] = new.placement
        return outcomes


def _record(demand: Demand, placement: Placement, age: int) -> Record:
    chain, window = tuple(function.name for function in demand.chain), demand.window
    return Record(
        demand.id,
        Request.model_construct(priority=demand.priority, chain=chain),
        age,
        "scheduled" if window.ahead else "active",
        _CIRCUIT,
        placement,
        expires_at=window.end if window.end < ALWAYS.end else None,
        demand=demand,
    )


def _way(record: Record) -> object:
    route = record.placement and record.placement.route
    return route and (route.instances, [leg.links for leg in route.legs])


@contextmanager
def _unlogged() -> Iterator[None]:
    log = logging.getLogger("ryu_apps")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


class _PaperNetwork(Topology):
    """A network file, as if all of it had been discovered. Parallel cables count as one."""

    def __init__(self, network: Network, hosts: Iterable[Endpoint]) -> None:
        links = tuple(link.model_copy(update={"cables": ()}) for link in network.links)
        super().__init__(network.model_copy(update={"links": links}))
        numbers = {switch.name: count(1) for switch in network.switches}

        def port_of(switch: str) -> int:
            self.set_port(switch, number := next(numbers[switch]), _UP)
            return number

        for name, dpid in network.dpids.items():
            self.switch_up(name, dpid, Features(), {})
        for link in links:
            self.wiring.ports[link.a, link.b] = port_of(link.a)
            self.wiring.ports[link.b, link.a] = port_of(link.b)
            self._connect((link.a, link.b))
        for name, switch in hosts:
            self.attach(name, Attachment(switch, port_of(switch), "", ""))
        for server in network.servers:
            self.set_server(server.name, port_of(server.switch))

    def _ends(self, link: Arc) -> list[tuple[str, int]]:
        return [(a, self.wiring.ports[a, b]) for a, b in (link, link[::-1])]

    def _connect(self, link: Arc) -> None:
        one, other = self._ends(link)
        self.hear(one, other)
        self.hear(other, one)

    @contextmanager
    def without(self, part: Part) -> Iterator[None]:
        """A link is cut, or a switch is dead with all that is plugged into it."""
        links = [arc for arc in self.wiring.ports if part in (arc, arc[0])]
        ports = [end for link in links for end in self._ends(link)]
        if isinstance(part, str):
            ports += ((part, number) for number in self.switches[part].ports)
            self.lose_switch(part)
        for port in ports:
            self.set_port(*port, _DOWN)
        yield
        self.listeners.clear()
        if isinstance(part, str):
            self.switches[part].up = True
        for port in ports:
            self.set_port(*port, _UP)
        for link in links:
            self._connect(link)


class _PaperFleet(Fleet):
    """Instances start at once, and run for as long as their server is up."""

    def health(self, instance: Instance) -> Health:
        return Health.LOST if super().health(instance) == Health.LOST else Health.RUNNING

    async def start(self, instances: Iterable[Instance]) -> None:
        pass

    async def copy(self, moves: Iterable[Move]) -> None:
        pass

    async def prune(self, instances: Iterable[Instance]) -> None:
        pass


class _PaperJournal:
    committing_since: float | None = None

    def write(self, *_: object, **__: object) -> Future[None]:
        (done := Future[None]()).set(None)
        return done

    write_drained = write

    async def save_history(self) -> None:
        pass


class _VirtualLoop(Loop):
    def __init__(self) -> None:
        self.virtual_s = 0.0
        super().__init__(lambda: self.virtual_s, lambda: None)

    def report(self, error: Exception) -> None:
        raise error


class _PaperCore(Core):
    """A request has no rules, so its changes wait for no switch."""

    loop: _VirtualLoop

    def __init__(self, engine: Engine, topology: Topology, now: float) -> None:
        ledger, engine = engine.ledger, copy.copy(engine)
        engine.running = dict(engine.running)
        engine.ledger = ledger.copy([*ledger.placements, *ledger.reserved])
        loop, no_agents = _VirtualLoop(), cast(Agents, None)
        installer = Installer(loop, topology)
        super().__init__(loop, engine, installer, no_agents, _solve_now, lambda: now)
        self.fleet = _PaperFleet(loop, self.ledger, topology, installer, no_agents)
        self.journal = _PaperJournal()
        self.changed: set[str] = set()
        self._changed_at = 0.0
        self.listeners.append(self._note)

    def rules(self, record: Record) -> list[Rule]:
        return []

    def _note(self, change: Change, _: object) -> None:
        self.changed.update(share.new.id for share in (*change.shares, *change.ousted))
        self._changed_at = self.loop.now

    def settle(self) -> None:
        """Let time pass until the repairs are over."""
        self.settled.set(None)
        while self.loop.now < min(self._changed_at + _QUIET_S, _LONGEST_S):
            self.loop.virtual_s += max(self.loop.turn(), 0.001)


async def _solve_now(policy: Callable[[Problem], T], problem: Problem) -> T:
    return policy(problem)
