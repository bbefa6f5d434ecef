"""Whether to believe an ARP message about where an address is. This does no I/O."""

from collections.abc import Callable
from enum import Enum, auto

from flowrules.wiring import Attachment
from netmodel.network import Host
from ryu_apps.core.topology import Topology

_MOST_HOSTS_PER_PORT = 256


class Verdict(Enum):
    """What to do with a claim."""

    ACCEPT = auto()
    REFUSE = auto()
    #: Accept it only if the present owner answers no probe.
    IF_SILENT = auto()


def _declared(topology: Topology, claim: Attachment) -> Host | None:
    """What the file says of where an address is. A floating one may be anywhere."""
    if claim.ip in topology.declared.floating:
        return None
    return topology.declared_hosts.get(topology.host_name(claim.ip))


def possible(topology: Topology, claim: Attachment) -> bool:
    """Whether a claim could be true, whoever has the address now."""
    name, port = topology.host_name(claim.ip), (claim.switch, claim.port)
    declared = _declared(topology, claim)
    return not (
        topology.in_nat_pool(claim.ip)
        or claim.ip in topology.declared.gateways
        or not topology.port_is_up(*port)
        or len(topology.hosts_at(port) - {name}) >= _MOST_HOSTS_PER_PORT
        or (declared and declared.mac not in (None, claim.mac))
        or (declared and declared.vlan not in (None, claim.vlan))
    )


def as_declared(topology: Topology, claim: Attachment) -> bool:
    """Whether a claim comes from where the file has its host, if it has."""
    declared = _declared(topology, claim)
    return not declared or (declared.switch == claim.switch and declared.port in (None, claim.port))


def judge(topology: Topology, claim: Attachment, in_request: Callable[[str], bool]) -> Verdict:
    """The verdict on a claim that would change what is known."""
    name, port = topology.host_name(claim.ip), (claim.switch, claim.port)
    declared, owner = topology.declared_hosts.get(name), topology.wiring.hosts.get(name)
    if not possible(topology, claim):
        return Verdict.REFUSE
    in_place = as_declared(topology, claim)
    if owner is None:
        return Verdict.ACCEPT if in_place else Verdict.REFUSE
    old_port, same_mac = (owner.switch, owner.port), owner.mac == claim.mac
    if name not in topology.hosts_at(old_port):  # that port is gone, or is another interface now
        return Verdict.ACCEPT if same_mac or in_place else Verdict.REFUSE
    if claim.ip in topology.declared.floating:
        can_be_asked = topology.switches[owner.switch].up and topology.port_is_up(*old_port)
        return Verdict.IF_SILENT if can_be_asked else Verdict.ACCEPT
    if not topology.switches[owner.switch].up:
        # The owner cannot be asked, and its switch may well be forwarding.
        free = in_place and not (topology.settling or in_request(name))
        return Verdict.ACCEPT if free else Verdict.REFUSE
    if not (same_mac or port == old_port or not (declared or in_request(name))):
        return Verdict.REFUSE
    return Verdict.IF_SILENT if topology.port_is_up(*old_port) else Verdict.ACCEPT
