"""Keeps best effort on a spanning tree of the links that are up, with no loop at any moment."""

import logging
from collections import defaultdict

from flowrules.best_effort import Roles, best_effort_rules
from flowrules.diff import Edit, diff
from flowrules.rules import Rule
from flowrules.wiring import Attachment
from netmodel.placement import Arc
from ryu_apps.core.channel import Channel
from ryu_apps.core.installer import Installer
from ryu_apps.core.loop import Future, first
from ryu_apps.core.topology import Port

log = logging.getLogger(__name__)

#: A port on which no host is known opens once it has been up this long with no LLDP.
_PROBATION_S = 1.5
#: After a restart, how long a switch's tree may go unheard. Its neighbours take 8 s to reconnect.
_UNHEARD_S = 10.0
_TICK_S = 0.25


class BestEffort:
    """The tree changes only where it is cut, and ports close before any opens.

    The switches hold the tree themselves, so a restart reads it back and changes nothing.
    """

    def __init__(self, installer: Installer) -> None:
        self._installer, self._loop, self._topology = installer, installer.loop, installer.topology
        self._rules: dict[str, list[Rule]] = {}
        self._roles: dict[str, Roles] = defaultdict(Roles)
        self._up_since: dict[Port, float] = {}
        #: The ports that were on the tree before a restart, and how long to wait for their LLDP.
        self._awaited: dict[Port, float] = {}
        #: Links that have left the tree, though neither end has confirmed that.
        self._unconfirmed: set[Arc] = set()
        self._revision, self._due_at = -1, 0.0
        self._woken: Future[None] = Future()
        self._refusal: str | None = None
        installer.best_effort = True
        installer.on_up.append(self._adopt)
        self._topology.listeners.append(lambda: self._woken.set(None))
        self._loop.every(0, self._turn, bulk=True)

    def _adopt(self, channel: Channel) -> None:
        name = channel.name
        if name not in self._rules:
            self._rules[name] = self._installer.best_effort_on(name)
            roles = self._roles[name] = Roles.of(self._rules[name])
            self._topology.trunks.update((name, n) for n in roles.tree | roles.blocked)
            self._awaited |= {(name, n): self._loop.now + _UNHEARD_S for n in roles.tree}

    async def _turn(self) -> None:
        topology, loop = self._topology, self._loop
        await first(self._woken, loop.sleep(_TICK_S))
        self._woken = Future()
        self._awaited = {
            port: until
            for port, until in self._awaited.items()
            if until > loop.now and topology.port_is_up(*port) and not topology.peer(port)
        }
        if self._awaited or (self._revision == topology.revision and loop.now < self._due_at):
            return
        self._revision, self._due_at = topology.revision, float("inf")
        branches = set(filter(self._on_tree, topology.wiring.ports))
        self._unconfirmed |= {arc for arc in branches if not topology.cable_is_up(arc)}
        tree = self._spanning_tree()
        roles = self._assign(tree)
        hosts = [h for name, h in topology.wiring.hosts.items() if topology.host_is_up(name)]
        closing = {
            switch: Roles(old.edge & new.open, old.tree & new.open, new.blocked)
            for switch, new in roles.items()
            if (old := self._roles[switch]).open - new.open
            or (new.open and not self._rules[switch])
        }
        self._unconfirmed |= branches - tree.keys()
        connected = set(filter(topology.switch_is_up, roles))
        if connected.isdisjoint(await self._install(closing, {}, [])):
            self._unconfirmed = {arc for arc in self._unconfirmed if connected.isdisjoint(arc)}
            await self._install(roles, tree, hosts)

    def _on_tree(self, arc: Arc) -> bool:
        ports = self._topology.wiring.ports
        return all(ports[end] in self._roles[end[0]].tree for end in (arc, (arc[1], arc[0])))

    def _spanning_tree(self) -> dict[Arc, int]:
        """The port of each arc on the tree, which keeps its links and then takes the fastest."""
        topology, parts, tree = self._topology, dict[str, list[str]](), dict[Arc, int]()

        def join(ends: Arc) -> bool:
            """Union-find: True if they were apart. Importing networkx would slow every start."""
            small, large = sorted((parts.setdefault(end, [end]) for end in ends), key=len)
            if small is not large:
                large += small
                parts.update(dict.fromkeys(small, large))
            return small is not large

        for arc in sorted(self._unconfirmed):
            if not any(map(topology.switch_is_up, arc)):
                join(arc)
        links = topology.links()
        links.sort(key=lambda k: (not self._on_tree((k.a, k.b)), topology.link_is_up(k), -k.mbps))
        for link in links:
            a, b = link.a, link.b
            kept = self._on_tree((a, b)) and topology.cable_is_up((a, b))
            if (kept or topology.link_is_up(link)) and join((a, b)):
                tree[a, b], tree[b, a] = topology.wiring.ports[a, b], topology.wiring.ports[b, a]
        return tree

    def _assign(self, tree: dict[Arc, int]) -> dict[str, Roles]:
        topology, now = self._topology, self._loop.now
        on_tree = {(switch, port) for (switch, _), port in tree.items()}
        # Until an agent says which port is its server's, any without a host may be.
        unsure = {
            s.switch for s in topology.declared.servers if s.name not in topology.wiring.servers
        }
        ports = topology.wiring.ports
        far_ends = {(a, number): (b, ports[b, a]) for (a, b), number in ports.items()}
        up_since, self._up_since, roles = self._up_since, {}, {}
        for name in self._rules:
            edge, branches, blocked = set[int](), set[int](), set[int]()
            for number, state in topology.switches[name].ports.items():
                if (port := (name, number)) in on_tree:
                    branches.add(number)
                elif not topology.is_edge(port):
                    blocked.add(number)
                elif not state.up or (port in far_ends and self._may_be_back(port, far_ends[port])):
                    continue
                elif topology.hosts_at(port) or number in self._roles[name].edge:
                    edge.add(number)
                elif name not in unsure and topology.switch_is_up(name):
                    self._up_since[port] = up_since.get(port, now)
                    if now >= (opens_at := self._up_since[port] + _PROBATION_S):
                        edge.add(number)
                    else:
                        self._due_at = min(self._due_at, opens_at)
            roles[name] = Roles(frozenset(edge), frozenset(branches), frozenset(blocked))
        return roles

    def _may_be_back(self, port: Port, far: Port) -> bool:
        """Whether a closed port may have its link again, with the far switch too silent to say."""
        topology = self._topology
        if port[1] in self._roles[port[0]].edge:
            return False
        plugged = topology.port_is_up(*far) and not topology.hosts_at(port)
        return plugged or not topology.switch_is_up(far[0])

    async def _install(
        self, roles: dict[str, Roles], tree: dict[Arc, int], hosts: list[Attachment]
    ) -> list[str]:
        """Give switches their roles. Returns those that did not answer."""
        onward: dict[str, list[str]] = defaultdict(list)
        for tail, head in tree:
            onward[tail].append(head)
        routing, sends = bool(self._topology.declared.gateways), []
        async for switch, own in self._loop.paced(roles.items()):
            towards = {head: tree[switch, head] for head in onward[switch]}
            for near in (reached := list(towards)):
                for far in onward[near]:
                    if far != switch and far not in towards:
                        towards[far] = towards[near]
                        reached.append(far)
            ports = {h: h.port if h.switch == switch else towards.get(h.switch, 0) for h in hosts}
            ports = {host: port for host, port in ports.items() if port in own.open}
            rules: list[Rule] = list(best_effort_rules(switch, own, ports, routing))
            edits: list[Edit] = [e for step in diff(self._rules[switch], rules) for e in step]
            self._rules[switch], self._roles[switch] = rules, own
            sends.append((self._installer.send(edits), edits))
        missed = []
        for sent, edits in sends:
            await sent
            missed += sent.missed
            if sent.failure and not sent.missed:
                if sent.failure.message != self._refusal:
                    self._refusal = sent.failure.message
                    log.warning("best effort is incomplete: %s", self._refusal)
                missed += await self._replace_refused(edits)
        return missed

    async def _replace_refused(self, edits: list[Edit]) -> list[str]:
        """An entry that a switch would not change may still flood to a port that has closed."""
        installer, missed = self._installer, []
        stale = [r for verb, r in edits if verb == "modify" and r.key in installer.unconfirmed]
        for step in [Edit("delete", r) for r in stale], [Edit("add", r) for r in stale]:
            await (sent := installer.send(step))
            missed += sent.missed
        return missed
