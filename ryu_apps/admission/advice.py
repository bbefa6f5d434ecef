"""Warnings about admitted requests, and advice on how to resolve a conflict of matches."""

import shlex

from flowrules.traffic import Traffic
from netmodel.decision import Reason
from netmodel.network import Link
from netmodel.window import spell_time
from ryu_apps.core.records import Record, visible
from ryu_apps.core.state import Core


def warnings(core: Core, record: Record) -> list[str]:
    """What may keep an admitted request from working as its client expects."""
    topology, circuit, found = core.topology, record.circuit, list[str]()
    if record.scheduled and record.reason:
        found.append(f"it is at risk: {record.reason.message}")
    if circuit is None or record.placement is None:
        return found
    if cut_at := record.cut_at:
        found.append(f"its room is promised to others from {spell_time(cut_at)}, unless more frees")
    if circuit.traffic.protocol in ("tcp", "icmp") and not (circuit.multicast or circuit.replies):
        back = way_back(core, record)
        holders = (
            core.registry.get(r) for r, _ in core.registry.claims.holders(back, record.window)
        )
        if not (
            core.installer.best_effort or any(h and visible(h, record.tenant) for h in holders)
        ):
            found.append(
                f"{circuit.traffic.protocol.upper()} needs a way back, and none is reserved; add "
                f"one with {command('set', record.name, '--reverse-mbps', '1')}"
            )
    arcs = (frozenset(arc) for arc in record.placement.route.arcs())
    if unknown := [arc for arc in dict.fromkeys(arcs) if arc not in topology.declared_links]:
        found.append(
            f"the speed of {', '.join(' - '.join(sorted(arc)) for arc in unknown)} is assumed to "
            f"be {Link.model_fields['mbps'].default:g} Mbit/s; give the real one in a network file"
        )
    return found


def way_back(core: Core, record: Record) -> Traffic:
    """The replies to a unicast request's packets, as its receiver sends them."""
    assert record.circuit and record.demand
    receiver = core.topology.wiring.hosts.get(record.demand.receivers[0].name)
    back = record.circuit.traffic.replies()
    return back._replace(sender=receiver.ip) if receiver and record.circuit.traffic.sender else back


def conflict(core: Core, asking: Record, holder: str, held: Traffic, wanted: Traffic) -> Reason:
    """The rejection of packets that another request has, and the change that would work."""
    record, forward = (
        core.registry.admitted.get(holder),
        asking.circuit and wanted is asking.circuit.traffic,
    )
    if asking.tenant:
        if not (record and visible(record, asking.tenant)):
            return Reason(
                "conflict", f"some of its packets ({wanted}) are taken; give a narrower match"
            )
        holder = record.name
    holds_replies = bool(record and record.circuit and held in record.circuit.replies)
    rate = command("set", holder, "--reverse-mbps" if holds_replies else "--mbps", "RATE")
    release = f"release it with {command('rm', holder)}"
    if record and (record.scheduled or asking.scheduled):
        start, end = record.window
        when = [f"from {spell_time(start)}"] if record.scheduled else []
        when += [f"until {spell_time(end)}"] if record.expires_at else ["with no end"]
        cure = f"it has them {' '.join(when)}, so give a window or a match that leaves those out"
    elif not held.covers(wanted):
        cure = f"give a match that leaves those packets out, or {release}"
    elif not forward:
        cure = f"it carries the way back already, so leave reverse_mbps out; {rate} sets its rate"
    elif holds_replies:
        cure = f"they are its way back, so raise that with {rate}, or end it with a rate of 0"
    else:
        cure = f"it carries these packets already, so raise its rate with {rate}"
        if held != wanted:
            cure += f", or {release} and ask for narrower matches"
    return Reason("conflict", f"its match overlaps request {holder} ({held}); {cure}")


def command(*words: str) -> str:
    """A `sluice request` command, fit to paste into a shell."""
    return f"`sluice request {shlex.join(words)}`"
