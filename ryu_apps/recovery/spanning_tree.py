"""Proposes a spanning tree of the links that are up, for best effort."""

import math

from flowrules.best_effort import Roles
from netmodel.network import Link
from netmodel.placement import Arc
from ryu_apps.core.best_effort import BestEffort
from ryu_apps.core.core import Core
from ryu_apps.core.known_network import Port
from ryu_apps.core.loop import Future, first
from ryu_apps.core.proposal import Tree
from ryu_apps.core.verify_tree import Islands, to_be_spared

#: A port on which no host is known opens once it has been up this long with no LLDP.
_PROBATION_S = 1.5
_TICK_S = 0.25


class SpanningTree:
    """The tree changes only where it is cut or drained. Creating it turns best effort on."""

    def __init__(self, core: Core) -> None:
        self._view, self._topology, self._loop = core.view, core.view.network, core.loop
        self._table = BestEffort(core.installer, core.view)
        self._roles = self._table.roles
        self._up_since: dict[Port, float] = {}
        #: The network and the drains that the tree was last laid for, and when to look again.
        self._laid_for: object = None
        self._due_at = 0.0
        self._woken: Future[None] = Future()
        core.topology.listeners.append(lambda: self._woken.set(None))
        core.drain_listeners.append(lambda: self._woken.set(None))
        self._loop.every(0, self._turn, bulk=True)

    async def _turn(self) -> None:
        topology, loop = self._topology, self._loop
        await first(self._woken, loop.sleep(_TICK_S))
        self._woken, circumstances = Future(), (topology.revision, self._view.closed)
        if self._table.awaits_links() or (
            self._laid_for == circumstances and loop.now < self._due_at
        ):
            return
        self._due_at = math.inf
        ports = self._choose_links()
        hosts = [h for name, h in topology.wiring.hosts.items() if topology.host_is_up(name)]
        if refusal := await self._table.submit(Tree(ports, self._assign(ports), hosts)):
            raise RuntimeError(f"the tree for best effort is refused: {refusal.message}")
        self._laid_for = circumstances

    def _choose_links(self) -> dict[Arc, int]:
        """The port of each arc on the tree, which keeps its links and then takes the fastest."""
        topology, branches, tree = self._topology, self._table.branches(), dict[Arc, int]()
        islands = Islands(self._table.beyond_reach())

        def preference(link: Link) -> tuple[float, ...]:
            # A link that cannot be closed comes first of all.
            new = (link.a, link.b) not in branches
            return to_be_spared(self._view, link), new, topology.link_is_up(link), -link.mbps

        for link in sorted(topology.links(), key=preference):
            a, b = link.a, link.b
            kept = (a, b) in branches and topology.cable_is_up((a, b))
            if (kept or topology.link_is_up(link)) and islands.join((a, b)):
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
        for name in self._roles:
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
