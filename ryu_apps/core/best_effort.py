"""Owns the table of best effort, and takes it from one tree to the next with no loop between."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

from flowrules.best_effort import Roles, best_effort_rules
from flowrules.diff import Edit, diff
from flowrules.rules import Rule
from flowrules.wiring import Attachment
from netmodel.decision import Reason
from netmodel.placement import Arc
from ryu_apps.core.channel import Channel
from ryu_apps.core.installer import Installer
from ryu_apps.core.known_network import Port
from ryu_apps.core.proposal import Tree
from ryu_apps.core.verify_tree import verify_tree
from ryu_apps.core.view import View

log = logging.getLogger(__name__)

#: After a restart, how long a switch's tree may go unheard. Its neighbours take 8 s to reconnect.
_UNHEARD_S = 10.0


class BestEffort:
    """The switches hold the tree themselves, so a restart reads it back and changes nothing."""

    def __init__(self, installer: Installer, view: View) -> None:
        self._installer, self._loop, self._topology = installer, installer.loop, installer.topology
        self._view = view
        self._rules: dict[str, list[Rule]] = {}
        self._roles: dict[str, Roles] = {}
        #: The roles of the ports of each switch that has connected.
        self.roles: Mapping[str, Roles] = self._roles
        #: The ports that were on the tree before a restart, and how long to wait for their LLDP.
        self._awaited: dict[Port, float] = {}
        #: Links that have left the tree, though neither end has confirmed that.
        self._unconfirmed: set[Arc] = set()
        self._refusal: str | None = None
        installer.best_effort = True
        installer.on_up.append(self._adopt)

    def _adopt(self, channel: Channel) -> None:
        name = channel.name
        if name not in self._rules:
            self._rules[name] = self._installer.best_effort_on(name)
            roles = self._roles[name] = Roles.of(self._rules[name])
            self._topology.trunks.update((name, n) for n in roles.tree | roles.blocked)
            self._awaited |= {(name, n): self._loop.now + _UNHEARD_S for n in roles.tree}

    def awaits_links(self) -> bool:
        """Whether some link of the tree from before a restart may yet be heard."""
        topology = self._topology
        self._awaited = {
            port: until
            for port, until in self._awaited.items()
            if until > self._loop.now and topology.port_is_up(*port) and not topology.peer(port)
        }
        return bool(self._awaited)

    def branches(self) -> set[Arc]:
        """The arcs that are open at both ends."""
        ports, none = self._topology.wiring.ports, Roles()
        opened = {(a, b) for (a, b), port in ports.items() if port in self._roles.get(a, none).tree}
        return {(a, b) for a, b in opened if (b, a) in opened}

    def beyond_reach(self) -> list[Arc]:
        """The arcs that are off the tree but may still forward, since neither end can be told."""
        topology = self._topology
        cut = {arc for arc in self.branches() if not topology.cable_is_up(arc)}
        doubted = sorted(self._unconfirmed | cut)
        return [arc for arc in doubted if not any(map(topology.switch_is_up, arc))]

    async def submit(self, tree: Tree) -> Reason | None:
        """Change to a tree, or say why it is refused. Ports close before any opens."""
        branches = self.branches()
        if refusal := verify_tree(self._view, tree, branches, self.beyond_reach()):
            return refusal
        closing = {}
        for switch, new in tree.roles.items():
            old = self._roles[switch]
            if old.open - new.open or (new.open and not self._rules[switch]):
                closing[switch] = Roles(old.edge & new.open, old.tree & new.open, new.blocked)
        self._unconfirmed |= branches - tree.ports.keys()
        connected = set(filter(self._topology.switch_is_up, tree.roles))
        if connected.isdisjoint(await self._install(Tree({}, closing, []))):
            self._unconfirmed = {arc for arc in self._unconfirmed if connected.isdisjoint(arc)}
            await self._install(tree)
        return None

    async def _install(self, tree: Tree) -> list[str]:
        """Give switches their roles. Returns those that did not answer."""
        onward: dict[str, list[str]] = defaultdict(list)
        for tail, head in tree.ports:
            onward[tail].append(head)
        routing, sends = bool(self._topology.declared.gateways), []
        async for switch, own in self._loop.paced(tree.roles.items()):
            ports = _host_ports(tree, onward, switch)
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


def _host_ports(
    tree: Tree, onward: Mapping[str, Sequence[str]], switch: str
) -> dict[Attachment, int]:
    """The port by which a switch reaches each host, if that is open."""
    towards = {head: tree.ports[switch, head] for head in onward[switch]}
    reached = list(towards)
    for near in reached:
        for far in onward[near]:
            if far != switch and far not in towards:
                towards[far] = towards[near]
                reached.append(far)
    ports = {h: h.port if h.switch == switch else towards.get(h.switch, 0) for h in tree.hosts}
    open_ports = tree.roles[switch].open
    return {host: port for host, port in ports.items() if port in open_ports}
