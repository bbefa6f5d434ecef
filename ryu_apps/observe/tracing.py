"""Packets, walked through the tables that the switches hold now."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import cast

from flowrules import numbering
from flowrules.circuit import circuit_for
from flowrules.rules import Flow, Rule
from flowrules.trace import Tracer, Walk, sample, samples_of
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment
from netmodel.api import DropView, PacketTraceView, TraceView, WalkView
from netmodel.errors import InputError
from netmodel.fields import as_address, is_host_address
from netmodel.functions import LoadBalancer
from netmodel.placement import Endpoint, Instance, link_between
from netmodel.request import Match
from netmodel.tenants import Tenant, name_of
from netmodel.window import TICK_S, Window, spell_time
from ryu_apps.core.conflicts import command
from ryu_apps.core.core import Core
from ryu_apps.core.protocols import Health
from ryu_apps.core.records import Record, visible
from ryu_apps.observe.promises import fault_views

_MOST_SAMPLES = 4096
_CHECKSUMS = (
    "if ping works but TCP and UDP do not, on Open vSwitch's userspace datapath, run "
    "`ethtool -K INTERFACE tx off` in each host"
)


class Tracing:
    """One call's traces. It reads each switch once, through `tables`.

    For a tenant it goes as if the requests of others, their rules and their hosts were not there.
    """

    def __init__(
        self, core: Core, tables: Callable[[str], Iterable[Rule]], caller: Tenant | None = None
    ) -> None:
        tenant = name_of(caller)
        self._core, self._topology, self._tenant = core, core.topology, tenant
        allowed = core.topology.hosts_of(caller) if caller else None
        self._hidden = set() if allowed is None else core.topology.wiring.hosts.keys() - allowed
        self._hosts = core.topology.wiring.hosts
        self._admitted = {r: v for r, v in core.view.records.items() if visible(v, tenant)}

        def shown(rule: Rule) -> bool:
            owner = core.view.id_of(numbering.owner(rule))
            return owner is None or owner in self._admitted or not isinstance(rule, Flow)

        self._tables = cache(lambda s: list(filter(shown, tables(s))) if tenant else tables(s))

    def request(self, record: Record) -> TraceView:
        """Walk a packet of an active request, and each reply that it reserves."""
        assert record.placement
        circuit, route = record.circuit, record.placement.route
        forward = [leg for leg in route.legs if not leg.reverse]
        source = forward[0].origin.name
        receivers = [t.name for leg in forward for t in leg.targets if isinstance(t, Endpoint)]
        if circuit.igmp:
            receivers = [
                r for r in receivers if self._topology.wiring.has_joined(r, circuit.traffic)
            ]

        def walk(senders: Sequence[str], targets: Sequence[str], reverse: bool) -> WalkView:
            chain, views = list(route.instances[::-1] if reverse else route.instances), []
            for sender in map(self._hosts.__getitem__, senders):
                traffic = self._left_to(circuit.sent_by(sender.ip, reverse))
                view, walked = self._walk(traffic, sender, record)
                if circuit.multicast and not chain:  # these hear it without the switch
                    beside = (t for t in targets if self._hosts[t].segment == sender.segment)
                    view["delivered"] += beside
                # After a balancer, the packet for each backend passes the rest of the chain.
                in_order = list(dict.fromkeys(walked.visits)) == chain
                view["ok"] = sorted(view["delivered"]) == sorted(targets) and in_order
                views.append(view)
            return _joined(views, all(view["ok"] for view in views))

        view = cast(
            TraceView,
            {"id": record.id_for(self._tenant), **walk([source], receivers, reverse=False)},
        )
        if circuit.replies:
            view["reverse"] = walk(receivers, [source], reverse=True)
        if notes := self._narrow_links(view) + self._notes(circuit.traffic, circuit.multicast):
            view["notes"] = notes
        if faults := fault_views(self._core.faults, record):
            view["faults"] = faults
        return view

    def _left_to(self, claim: Traffic) -> Traffic:
        """Some packets of a claim that no narrower request has taken, if any can be found."""
        holders = self._core.view.holders(claim, Window(end=self._core.view.now + TICK_S))
        taken = [held for _, held in holders if held.priority > claim.priority]
        candidates = islice(samples_of(claim), _MOST_SAMPLES if taken else 0)
        return next((c for c in candidates if not any(t.covers(c) for t in taken)), claim)

    def packet(self, source: str, destination: str, match: Match) -> PacketTraceView:
        """Walk any packet, and its reply if it arrives."""
        group = as_address(destination)
        multicast = bool(group and group.is_multicast)
        ends = (
            self._address("source", source),
            (destination if multicast else self._address("destination", destination)),
        )
        packet = Traffic(*ends, match.protocol, match.src_port, match.dst_port)
        packet = packet._replace(dscp=match.dscp)
        if packet.source == packet.destination:
            raise InputError.at("destination", "is the source")
        view = cast(PacketTraceView, {"packet": str(packet), **self._follow(packet, multicast)})
        if view["ok"] and not multicast:
            view["reverse"] = self._follow(self._reply(packet), multicast)
        view["notes"] = self._narrow_links(view) + self._notes(packet, multicast)
        if view["ok"] and match.protocol != "icmp":
            view["notes"].append(_CHECKSUMS)
        return view

    def _address(self, field: str, name: str) -> str:
        """A host's address, or one that a request's prefix takes in."""
        try:
            host = self._topology.endpoint(name)
        except LookupError as error:
            routed = (r.circuit.traffic for r in self._admitted.values())
            if is_host_address(name) and any(
                traffic.sender and Traffic(end, end).covers(Traffic(name, name))
                for traffic in routed
                for end in traffic[:2]
            ):
                return name
            raise InputError.at(field, error.args[0]) from None
        if host.name not in self._hosts and (absent := self._topology.absent([host])):
            raise InputError.at(field, absent.message)
        return self._hosts[host.name].ip

    def _at(self, address: str) -> Attachment | None:
        return self._hosts.get(self._topology.host_name(address))

    def _claims(self, packet: Traffic) -> list[tuple[Record, Traffic]]:
        """The requests that take a packet in, at its source or from a router."""
        records = [record for record in self._admitted.values() if not record.scheduled]
        claims = ((r, claim) for r in records for claim in r.circuit.claims)
        marked = packet._replace(dscp=packet.dscp or 0)
        covering = [(record, claim) for record, claim in claims if claim.covers(marked)]
        # On each port the entry with the highest priority takes it.
        ranked = sorted(covering, key=lambda found: found[1].priority)
        return list({claim.host: (record, claim) for record, claim in ranked}.values())

    def _follow(self, packet: Traffic, multicast: bool) -> WalkView:
        """From its source, and on from each router that a request hands it to."""
        claims, views = {c.host: record for record, c in self._claims(packet)}, list[WalkView]()
        target = self._at(packet.destination)
        sender = self._at(packet.source) or self._at(next(iter(claims), ""))
        while sender:
            record = claims.pop(sender.ip, None)
            view, walked = self._walk(packet, sender, record)
            views.append(view)
            # A balancer sends it to its backends, and a flood to hosts that it is not for.
            reached = [
                host
                for host, copy in walked.deliveries
                if multicast or copy["eth_dst"] == self._hosts[host].mac
            ]
            view["delivered"] = reached
            to_router = bool(record and record.circuit.traffic.sender)
            if not reached or not to_router or target in map(self._hosts.get, reached):
                return _joined(views, bool(reached))
            if (sender := self._at(next(iter(claims), ""))) is None:
                view["dropped"] = {
                    "switch": self._hosts[reached[0]].switch,
                    "reason": f"{reached[0]} gets it, but no request carries it on from there; ask "
                    f"for one from the router's other address, with source_prefix {packet.source}",
                }
        # What lies beyond a router, or follows it by best effort, is out of sight.
        return _joined(views, bool(views) and (target is None or self._core.installer.best_effort))

    def _reply(self, packet: Traffic) -> Traffic:
        """As the receiver sends it, after a chain has rewritten the addresses."""
        reply = packet.replies()
        for record, claim in self._claims(packet):
            if claim is record.circuit.traffic and record.placement and not claim.sender:
                demand = replace(record.demand, reverse_kbps=1)
                sent = circuit_for(0, record.request, demand, self._topology.wiring).replies[0]
                return Traffic._make(a or b for a, b in zip(sent, reply, strict=True))
        return reply

    def _walk(
        self, traffic: Traffic, sender: Attachment, record: Record | None
    ) -> tuple[WalkView, Walk]:
        topology, running = self._topology, dict[Instance, list[str]]()
        if record and record.placement:
            instances = record.placement.route.instances
            for instance, function in zip(instances, record.demand.chain, strict=True):
                backends = record.demand.receivers * isinstance(function.behaviour, LoadBalancer)
                # A dead instance hands nothing back, so the walk ends at its server's port.
                if self._core.fleet.health(instance) < Health.DEAD:
                    running[instance] = [self._hosts[backend.name].ip for backend in backends]
        packet = sample(traffic, sender.port, sender.vlan) | {"eth_src": sender.mac}
        if target := self._at(traffic.destination):
            packet["eth_dst"] = target.mac
        tracer = Tracer(self._tables, topology.wiring, topology.port_is_up, running)
        walked = tracer.walk(sender.switch, packet)
        walked.deliveries[:] = (d for d in walked.deliveries if d.host not in self._hidden)
        for hop in walked.hops:
            hop["to"] = [name for name in hop["to"] if name not in self._hidden]
        visits = dict.fromkeys(walked.visits)
        view: WalkView = {
            "hops": walked.hops,
            "functions": [instance.function for instance in visits],
            "instances": [instance.name for instance in visits],
            "delivered": [delivery.host for delivery in walked.deliveries],
            "ok": False,
        }
        known = {*topology.switches, *self._hosts, *(f"{i.name} on {i.server}" for i in visits)}
        steps = list(zip(walked.hops, tracer.met, strict=True))
        ends = [(hop, flow) for hop, flow in steps if not (hop["to"] and known >= set(hop["to"]))]
        hop, flow = (ends or steps[-1:])[0]
        why = self._why(traffic, record, flow, [to for to in hop["to"] if to not in known])
        view["dropped"] = DropView(switch=hop["switch"], reason=why)
        return view, walked

    def _why(
        self, packet: Traffic, record: Record | None, flow: Flow | None, ports: list[str]
    ) -> str:
        owner = numbering.owner(flow) if flow else numbering.SYSTEM
        name = record and record.id_for(self._tenant)
        if record and record.reason:
            return f"it belongs to request {name}, which is degraded: {record.reason.message}"
        if flow and owner is None and (record or flow.actions or flow.priority):
            what = "takes" if flow.actions else "drops"
            return f"another application's rule of priority {flow.priority} {what} it"
        if record and ports:
            return f"it leaves by {ports[0]}, where no host, switch or running function is known"
        if record:
            return f"a rule of request {name} is missing; the next audit puts it back"
        if self._core.installer.best_effort and (flow is None or owner == numbering.BEST_EFFORT):
            return "best effort has no way to its host; `sluice doctor` says what is down"
        for other, _ in self._claims(packet.replies()):
            if not (other.circuit.replies or other.circuit.multicast):
                cure = command("set", name := other.id_for(self._tenant), "--reverse-mbps", "1")
                return f"request {name} is one-way; reserve its way back with {cure}"
        for holder, held in self._core.view.holders(Traffic(*packet[:2])):
            if near := self._admitted.get(holder):
                name = near.id_for(self._tenant)
                if near.scheduled:
                    start = spell_time(near.window.start)
                    return f"no request claims it yet: {name} starts at {start}"
                return f"no request claims it: {name} carries only {held}"
        ends = map(self._topology.host_name, (packet.source, packet.destination))
        cure = command("add", *ends, "--mbps", "1", "--reverse-mbps", "1")
        return f"no request claims it; ask for one with {cure}, or start with --best-effort"

    def _narrow_links(self, view: TraceView | PacketTraceView) -> list[str]:
        """Names each link on the way that would drop a packet of the usual size."""
        topology, notes = self._topology, []
        hops = view["hops"] + (view["reverse"]["hops"] if "reverse" in view else [])
        crossed = (link_between(hop["switch"], to) for hop in hops for to in hop["to"])
        for a, b in dict.fromkeys(crossed):
            if topology.is_narrow(a, b):
                mtu = topology.measures_of(a, b).mtu
                notes.append(
                    f"link {a} - {b} has an MTU of {mtu}, and drops larger packets without a "
                    "word, so ping may work while TCP hangs"
                )
        return notes

    def _notes(self, traffic: Traffic, multicast: bool) -> list[str]:
        """What would keep traffic from working, though the tables carry it."""
        names = [
            self._topology.host_name(address) for address in (traffic.host, traffic.destination)
        ]
        asking = tuple(f"host {name} " for name in names)
        notes = [f.message for f in self._topology.symptoms if f.message.startswith(asking)]
        if traffic.protocol in ("udp", None) and not (
            multicast or self._core.installer.best_effort
        ):
            control = traffic._replace(protocol="tcp", src_port=None)
            answers = self._reply(control)
            if not (self._claims(control) and self._claims(answers)):
                notes.append(
                    "`iperf3 -u` would hang, since it opens a TCP connection first; that needs a "
                    "request with no protocol, or a second one for tcp, and with reverse_mbps"
                )
        return notes


def _joined(views: list[WalkView], ok: bool) -> WalkView:
    """Several walks as one. It says where it was dropped only if it went wrong."""
    passed = {i: f for v in views for i, f in zip(v["instances"], v["functions"], strict=True)}
    joined: WalkView = {
        "hops": [hop for view in views for hop in view["hops"]],
        "functions": list(passed.values()),
        "instances": list(passed),
        "delivered": [host for view in views for host in view["delivered"]],
        "ok": ok,
    }
    if views and not ok:
        joined["dropped"] = next(view for view in reversed(views) if not view["ok"])["dropped"]
    return joined
