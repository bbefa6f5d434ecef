"""Rejections for an id, a label or packets that others have, with the change that would work."""

import shlex

from flowrules.numbering import MAX_SERIAL
from flowrules.traffic import Traffic
from netmodel.decision import Reason
from netmodel.window import spell_time
from ryu_apps.core.records import Record, visible

NO_LABEL_TO_CHANGE = Reason(
    "tcam", "it has no label, so it can only have shared entries; book it again"
)


def id_taken(name: str) -> Reason:
    """The rejection of an id that is in force."""
    cure = f"choose another, or change that one with {command('set', name)}"
    return Reason("conflict", f"the id {name} belongs to another request in force; {cure}")


def packets_taken(asking: Record, holder: Record, held: Traffic, wanted: Traffic) -> Reason:
    """The rejection of packets that another request has. It names no other tenant's request."""
    if not visible(holder, asking.tenant):
        cure = "give a narrower match"
        return Reason("conflict", f"some of its packets ({wanted}) are taken; {cure}")
    name = holder.id_for(asking.tenant)
    holds_replies = held in holder.circuit.replies
    rate = command("set", name, "--reverse-mbps" if holds_replies else "--mbps", "RATE")
    release = f"release it with {command('rm', name)}"
    if holder.scheduled or asking.scheduled:
        start, end = holder.window
        when = [f"from {spell_time(start)}"] if holder.scheduled else []
        when += [f"until {spell_time(end)}"] if holder.expires_at else ["with no end"]
        cure = f"it has them {' '.join(when)}, so give a window or a match that leaves those out"
    elif asking.request.overrides == name:
        cure = _why_no_override(held, wanted)
    elif not held.covers(wanted):
        cure = f"give a match that leaves those packets out, or {release}"
    elif wanted is not asking.circuit.traffic:
        cure = f"it carries the way back already, so leave reverse_mbps out; {rate} sets its rate"
    elif holds_replies:
        cure = f"they are its way back, so raise that with {rate}, or end it with a rate of 0"
    else:
        cure = f"it carries these packets already, so raise its rate with {rate}"
        if not wanted.covers(held) and holder.tenant == asking.tenant:
            cure += f", or take them out of it with `overrides: {name}`"
    return Reason("conflict", f"its match overlaps request {name} ({held}); {cure}")


def _why_no_override(held: Traffic, wanted: Traffic) -> str:
    if wanted.covers(held) or not held.covers(wanted):
        return f"an override must take only some of those packets and no others, not {wanted}"
    return "that is an override too, and only a match between two hosts that names more can win"


def no_label(tenant_at_its_share: str | None = None) -> Reason:
    """The rejection of a request that needs a label, when none is left for it."""
    if tenant_at_its_share:
        message = f"tenant {tenant_at_its_share} has as many labels as are left for all the others"
        return Reason("quota", message)
    return Reason("tcam", f"all {MAX_SERIAL} labels are in use")


def command(*words: str) -> str:
    """A `sluice request` command, fit to paste into a shell."""
    return f"`sluice request {shlex.join(words)}`"
