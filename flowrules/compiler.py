"""The rules for a placement: exactly one flow for each entry that it is charged."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

from flowrules import numbering
from flowrules.rules import (
    ARP,
    CONTROLLER,
    IN_PORT,
    INGRESS_PRIORITY,
    LABEL_PRIORITY,
    LLDP,
    SYSTEM_PRIORITY,
    Action,
    Bucket,
    Flow,
    Group,
    Match,
    Meter,
    Rule,
)
from flowrules.traffic import Traffic
from flowrules.wiring import Wiring
from netmodel.placement import Leg, Placement

#: TCP needs a burst of about a quarter of a second to reach a policed rate.
_BURST_S = 0.25
#: Four full frames, so that the smallest rates still pass a packet.
_LEAST_BURST_KBIT = 50


class Circuit(NamedTuple):
    """A request as the data plane knows it."""

    serial: int
    traffic: Traffic
    multicast: bool = False


def system_rules(switch: str) -> list[Rule]:
    """LLDP and ARP go to the controller; whatever else no request claims is dropped."""
    cookie = numbering.cookie(numbering.SYSTEM)
    to_controller = (("output", CONTROLLER),)
    return [
        Flow(switch, SYSTEM_PRIORITY, (("eth_type", LLDP),), to_controller, cookie),
        Flow(switch, SYSTEM_PRIORITY, (("eth_type", ARP),), to_controller, cookie),
        Flow(switch, 0, (), (), cookie),
    ]


def compile_rules(circuit: Circuit, placement: Placement, wiring: Wiring) -> list[Rule]:
    """Every flow, group and meter that the placement needs."""
    rules: list[Rule] = []
    ingresses: set[Hashable] = set()
    for route in placement.routes:
        for number, leg in enumerate(route.legs):
            # An ingress that routes share belongs to the first, which carries the traffic.
            opens = leg.ingress not in ingresses
            ingresses.add(leg.ingress)
            rules += _leg_rules(circuit, leg, route.version, number, opens, wiring)
    return rules


def _leg_rules(
    circuit: Circuit, leg: Leg, version: int, number: int, opens: bool, wiring: Wiring
) -> Iterator[Rule]:
    label = numbering.label(circuit.serial, version, number)
    cookie = numbering.cookie(circuit.serial)
    first = leg.origin.switch
    in_ports = {first: wiring.hosts[leg.origin.name].port}
    branches: dict[str, list[tuple[Action, ...]]] = {first: []}
    for tail, head in leg.links:
        in_ports[head] = wiring.ports[head, tail]
        branches[head] = []
        onward: Action = ("output", wiring.ports[tail, head])
        branches[tail].append((("eth_dst", label), onward) if tail == first else (onward,))
    for target in leg.targets:
        host = wiring.hosts[target.name]
        mac = (
            numbering.multicast_mac(circuit.traffic.destination) if circuit.multicast else host.mac
        )
        # A switch ignores an output to the port that the packet came from, unless named so.
        port = IN_PORT if host.port == in_ports[target.switch] else host.port
        branches[target.switch].append((("eth_dst", mac), ("output", port)))

    for switch, outputs in branches.items():
        if switch == first and not opens:
            continue
        actions = outputs[0]
        if len(outputs) > 1:
            group_id = numbering.group_id(circuit.serial, version, number)
            yield Group(switch, group_id, "all", tuple(map(Bucket, dict.fromkeys(outputs))))
            actions = (("group", group_id),)
        if switch == first:
            meter_id = numbering.meter_id(circuit.serial, leg.reverse)
            traffic = circuit.traffic.replies() if leg.reverse else circuit.traffic
            yield Meter(
                switch, meter_id, leg.kbps, max(_LEAST_BURST_KBIT, int(leg.kbps * _BURST_S))
            )
            yield Flow(
                switch, INGRESS_PRIORITY, traffic.match(in_ports[first]), actions, cookie, meter_id
            )
        else:
            # Matching the port too means that a host cannot ride on a label that it forged.
            match: Match = (("in_port", in_ports[switch]), ("eth_dst", label))
            yield Flow(switch, LABEL_PRIORITY, match, actions, cookie)
