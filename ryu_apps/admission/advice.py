"""Warnings about admitted requests."""

from flowrules.traffic import Traffic
from netmodel.network import Link
from netmodel.transfer import may_lag
from netmodel.window import spell_time
from ryu_apps.core.conflicts import command
from ryu_apps.core.records import Record, visible
from ryu_apps.core.view import View


def warnings(view: View, record: Record, best_effort: bool) -> list[str]:
    """What may keep an admitted request from working as its client expects."""
    topology, circuit, found = view.network, record.circuit, list[str]()
    if risk := record.risk:
        found.append(f"it is at risk: {risk.message}")
    if record.placement is None:
        return found
    if cut_at := record.cut_at:
        found.append(f"its room is promised to others from {spell_time(cut_at)}, unless more frees")
    if (transfer := record.demand.transfer) and may_lag(transfer, record.placement.route.phases):
        found.append(
            "its booked rate rises steeply, and TCP that follows late, as BBR does, could miss the "
            "deadline; give a later deadline, or start the sender once the rate has risen"
        )
    protocol = circuit.traffic.protocol or ("tcp" if record.demand.transfer else "")
    if protocol in ("tcp", "icmp") and not (circuit.multicast or circuit.replies):
        holders = (view.latest(r) for r, _ in view.holders(_way_back(view, record), record.window))
        if not (best_effort or any(h and visible(h, record.tenant) for h in holders)):
            found.append(
                f"{protocol.upper()} needs a way back, and none is reserved; add "
                f"one with {command('set', record.name, '--reverse-mbps', '1')}"
            )
    if protocol == "tcp" and circuit.replies and circuit.traffic.dscp:
        found.append(
            f"its way back takes only packets with DSCP {circuit.traffic.dscp}, so the receiver "
            "must mark its replies too"
        )
    if best_effort and record.demand.chain:
        found.append(
            "only IPv4 passes its chain, and best effort carries IPv6 between its hosts past every "
            "function; turn IPv6 off on them if that matters"
        )
    arcs = (frozenset(arc) for arc in record.placement.route.arcs())
    if unknown := [arc for arc in dict.fromkeys(arcs) if arc not in topology.declared_links]:
        found.append(
            f"the speed of {', '.join(' - '.join(sorted(arc)) for arc in unknown)} is assumed to "
            f"be {Link.model_fields['mbps'].default:g} Mbit/s; give the real one in a network file"
        )
    return found


def _way_back(view: View, record: Record) -> Traffic:
    """The replies to a unicast request's packets, as its receiver sends them."""
    receiver = view.network.wiring.hosts.get(record.demand.receivers[0].name)
    back = record.circuit.traffic.replies()
    return back._replace(sender=receiver.ip) if receiver and record.circuit.traffic.sender else back
