"""The rules for a placement: exactly one flow for each entry that it is charged or shares."""

from collections.abc import Hashable, Iterator
from itertools import pairwise

from flowrules import numbering
from flowrules.circuit import Circuit
from flowrules.rules import (
    IN_PORT,
    IPV4,
    LABEL_PRIORITY,
    POP_VLAN,
    PUSH_VLAN,
    TAGGED,
    Action,
    Bucket,
    Flow,
    Group,
    Match,
    Meter,
    Rule,
)
from flowrules.wiring import Wiring, queue_number
from netmodel.agents import side_mac
from netmodel.bursts import DEFAULT_BURST_MS, depth_kbit
from netmodel.placement import Bound, Endpoint, Instance, Leg, Placement, Route, Stop
from netmodel.queues import Queue


def compile_rules(circuit: Circuit, placement: Placement, wiring: Wiring) -> list[Rule]:
    """Every flow, group and meter that the placement needs."""
    rules: list[Rule] = []
    ingresses: set[Hashable] = set()
    for route in placement.routes:
        for number, leg in enumerate(route.legs):
            # An ingress that routes share belongs to the first, which carries the traffic.
            opens = leg.ingress not in ingresses
            ingresses.add(leg.ingress)
            if leg.trie and leg.links:
                laid = _trie_rules(circuit, leg, opens, wiring)
            else:
                laid = _leg_rules(circuit, leg, route.version, number, opens, wiring)
            if opens and not isinstance(leg.origin, Instance):
                rules.append(_meter(circuit, leg, route.bound, wiring))
            rules += _queued(laid, leg.queue, wiring) if wiring.queues else laid
    return list(dict.fromkeys(rules))  # backends on one switch share the meter for their replies


def meter_of(circuit: Circuit, route: Route, wiring: Wiring, kbps: int) -> Meter:
    """A borrower's meter at `kbps`. A rate above its booking gets at most the default burst."""
    leg = route.legs[0]
    booked = _meter(circuit, leg, None, wiring)
    if kbps <= leg.kbps:
        return booked
    kbit = depth_kbit(kbps, min(leg.burst_ms, DEFAULT_BURST_MS), wiring.mtu)
    return booked._replace(kbps=kbps, burst_kbit=max(kbit, booked.burst_kbit))


def _meter(circuit: Circuit, leg: Leg, bound: Bound | None, wiring: Wiring) -> Meter:
    mtu = bound.mtu if bound else wiring.mtu
    kbps = max(1, leg.kbps)  # a transfer may have nothing booked for a while
    kbit = depth_kbit(kbps, leg.burst_ms, mtu, leg.queue is Queue.STRICT)
    return Meter(leg.origin.switch, numbering.meter_id(circuit.serial, leg.reverse), kbps, kbit)


def _queued(rules: Iterator[Rule], queue: Queue, wiring: Wiring) -> Iterator[Rule]:
    for rule in rules:
        if isinstance(rule, Flow) and rule.actions and rule.switch in wiring.queues:
            number = queue_number(queue, wiring.queues[rule.switch])
            rule = rule._replace(actions=(("set_queue", number), *rule.actions))
        yield rule


def _trie_rules(circuit: Circuit, leg: Leg, opens: bool, wiring: Wiring) -> Iterator[Rule]:
    """Past the ingress, these are the same for every request that goes the same way."""
    target, cookie = leg.targets[0], numbering.cookie(numbering.SHARED)
    actions = (*_hand_over(circuit, leg, target, wiring), ("output", _port(target, wiring)))
    for entry in leg.shared:
        (tail, head), number = entry.key
        label = "eth_dst", numbering.shared_label(number, leg.queue)
        match: Match = (("in_port", wiring.ports[head, tail]), label)
        yield Flow(head, LABEL_PRIORITY, match, actions, cookie)
        actions = label, ("output", wiring.ports[tail, head])
    if opens:
        yield from _ingress(circuit, leg, actions, wiring)


def _leg_rules(
    circuit: Circuit, leg: Leg, version: int, number: int, opens: bool, wiring: Wiring
) -> Iterator[Rule]:
    label = numbering.label(circuit.serial, version, number, leg.queue)
    cookie = numbering.cookie(circuit.serial)
    first = leg.origin.switch
    in_ports = {first: _port(leg.origin, wiring)}
    branches: dict[str, list[tuple[Action, ...]]] = {first: []}
    for tail, head in leg.links:
        in_ports[head] = wiring.ports[head, tail]
        branches[head] = []
        onward: Action = ("output", wiring.ports[tail, head])
        branches[tail].append((("eth_dst", label), onward) if tail == first else (onward,))
    for target in leg.targets:
        port = _port(target, wiring)
        # A switch ignores an output to the port that the packet came from, unless named so.
        output: Action = ("output", IN_PORT if port == in_ports[target.switch] else port)
        delivery = (*_hand_over(circuit, leg, target, wiring), output)
        spared = circuit.multicast and _needs_no_copy(circuit, leg.origin, target, wiring)
        branches[target.switch].append(() if spared else delivery)

    group_id = numbering.group_id(circuit.serial, version, number)
    detours = _detours(leg, label, wiring)
    if leg.backup:
        yield from _spare_flows(leg, label, cookie, branches[leg.targets[0].switch][0], wiring)

    for switch, outputs in branches.items():
        if switch == first and not opens:
            continue
        actions = outputs[0]
        if switch in detours:
            watched, detour = detours[switch]
            yield Group(switch, group_id, "fast_failover", (Bucket(actions, watched), detour))
            actions = (("group", group_id),)
        elif len(outputs) > 1:
            buckets = tuple(map(Bucket, filter(None, dict.fromkeys(outputs))))
            yield Group(switch, group_id, "all", buckets)
            actions = (("group", group_id),)
        if switch == first:
            yield from _ingress(circuit, leg, actions, wiring)
        else:
            # Matching the port too means that a host cannot ride on a label that it forged.
            match: Match = (("in_port", in_ports[switch]), ("eth_dst", label))
            yield Flow(switch, LABEL_PRIORITY, match, actions, cookie)


def _detours(leg: Leg, label: str, wiring: Wiring) -> dict[str, tuple[int, Bucket]]:
    """For each switch of a protected path, its onward port and what to do while that is down."""
    if not leg.backup:
        return {}
    spare = wiring.ports[leg.backup[0]]
    onto_backup = Bucket((("eth_dst", label), ("output", spare)), spare)
    detours = {leg.origin.switch: (wiring.ports[leg.links[0]], onto_backup)}
    for (previous, switch), onward in pairwise(leg.links):
        back = Bucket((("output", IN_PORT),), wiring.ports[switch, previous])
        detours[switch] = wiring.ports[onward], back
    return detours


def _spare_flows(
    leg: Leg, label: str, cookie: int, delivery: tuple[Action, ...], wiring: Wiring
) -> Iterator[Flow]:
    """The entries that take a packet back to the first switch, and from there over the backup.

    They need no label of their own. The path, its crankback and the backup have no arc in
    common, so the port that a packet comes in on tells which of them it is on.
    """
    arcs = leg.crankback + leg.backup
    onward: list[tuple[Action, ...]] = [(("output", wiring.ports[arc]),) for arc in arcs[1:]]
    for (tail, head), actions in zip(arcs, [*onward, delivery], strict=True):
        match: Match = (("in_port", wiring.ports[head, tail]), ("eth_dst", label))
        yield Flow(head, LABEL_PRIORITY, match, actions, cookie)


def _port(stop: Stop, wiring: Wiring) -> int:
    return (
        wiring.servers[stop.server] if isinstance(stop, Instance) else wiring.hosts[stop.name].port
    )


def _needs_no_copy(circuit: Circuit, origin: Stop, target: Stop, wiring: Wiring) -> bool:
    """Whether a receiver has not joined the group, or hears the source without the switch."""
    if isinstance(target, Instance):
        return False
    if circuit.igmp and not wiring.has_joined(target.name, circuit.traffic):
        return True
    hosts = wiring.hosts
    return isinstance(origin, Endpoint) and hosts[origin.name].segment == hosts[target.name].segment


def _hand_over(circuit: Circuit, leg: Leg, target: Stop, wiring: Wiring) -> tuple[Action, ...]:
    """Address a packet to the host or the instance that it is about to reach."""
    if isinstance(target, Instance):
        return (
            ("eth_src", numbering.token(circuit.serial, leg.stage - leg.reverse)),
            ("eth_dst", side_mac(target.number, "east" if leg.reverse else "west")),
        )
    host = wiring.hosts[target.name]
    mac = numbering.multicast_mac(circuit.traffic.destination) if circuit.multicast else host.mac
    actions: tuple[Action, ...] = (("eth_dst", mac),)
    if target.name in wiring.booked:  # the label has gone, so the source shows the class
        actions += (("eth_src", numbering.class_mac(leg.queue)),)
    if host.vlan:
        actions += (PUSH_VLAN, ("vlan_vid", TAGGED | host.vlan))
    return actions


def _ingress(
    circuit: Circuit, leg: Leg, actions: tuple[Action, ...], wiring: Wiring
) -> Iterator[Rule]:
    """The entries that take a leg's packets: a host's by their headers, an instance's by token."""
    origin, cookie = leg.origin, numbering.cookie(circuit.serial)
    from_instance, to_instance = isinstance(origin, Instance), isinstance(leg.targets[0], Instance)
    if circuit.multicast and from_instance != to_instance:
        address = numbering.GROUP_STAND_IN if to_instance else circuit.traffic.destination
        actions = (("ipv4_dst", address), *actions)
    if isinstance(origin, Instance):
        match: Match = (
            ("in_port", _port(origin, wiring)),
            ("eth_dst", numbering.token(circuit.serial, leg.stage - 1 + leg.reverse)),
            ("eth_src", side_mac(origin.number, "west" if leg.reverse else "east")),
            ("eth_type", IPV4),
        )
        if leg.selects:
            match += (("ipv4_dst", wiring.hosts[leg.targets[0].name].ip),)
        yield Flow(origin.switch, LABEL_PRIORITY, match, actions, cookie)
        return
    host = wiring.hosts[origin.name]
    meter_id = numbering.meter_id(circuit.serial, leg.reverse)
    if host.vlan and actions:
        actions = (POP_VLAN, *actions)
    traffic = circuit.sent_by(host.ip, leg.reverse)
    for match in traffic.matches_on(host.port, host.vlan):
        yield Flow(origin.switch, traffic.priority, match, actions, cookie, meter_id)
