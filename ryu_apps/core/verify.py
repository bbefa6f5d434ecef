"""Every rule that a change must keep, each stated once.

A rule looks at one swap of a proposal. Each swap is checked on a view that holds those before it,
so the requests of one proposal cannot share the same room, quota or packets.
"""

import math
from collections.abc import Callable, Sequence

from algorithms.routing.bounding import no_queues
from algorithms.routing.legs import follows_path, longest_us
from flowrules import numbering
from netmodel.decision import Reason
from netmodel.placement import Placement, Route, link_between, spell_part
from netmodel.transfer import kbit_in
from ryu_apps.core.conflicts import id_taken, no_label, packets_taken
from ryu_apps.core.overlaps import overlaps
from ryu_apps.core.proposal import (
    ADOPTION,
    CHANGED,
    MOVE,
    REDATING,
    START,
    Proposal,
    Stale,
    Swap,
    TooSoon,
)
from ryu_apps.core.records import LATE, Record, Released
from ryu_apps.core.state import overlap
from ryu_apps.core.view import Trial, View

Rule = Callable[[View, Proposal, Record | None, Record], Reason | None]

_RETIMED = Reason("conflict", "only a transfer can be retimed, and only on its own route")


def verify(view: View, proposal: Proposal) -> Reason | None:
    """Why a proposal may not be carried out now, if so. A `Stale` one is worth making anew."""
    return _check(view, proposal, STORED if proposal.cause is ADOPTION else (*TERMS, *PLACEMENT))


def verify_terms(view: View, proposal: Proposal) -> Reason | None:
    """Like `verify`, by the rules that no placement can mend. They come before any search."""
    return _check(view, proposal, TERMS)


def _check(view: View, proposal: Proposal, rules: Sequence[Rule]) -> Reason | None:
    if len(proposal.swaps) == 1 and not (proposal.ousted or proposal.retimed or proposal.first):
        return _check_swap(view, proposal, proposal.swaps[0], rules)
    trial = view.trial()
    for earlier in proposal.first:
        if refusal := go_first(trial, earlier, rules):
            return refusal
    return _check_step(trial, proposal, rules)


def go_first(
    trial: Trial, proposal: Proposal, rules: Sequence[Rule] | None = None
) -> Reason | None:
    """Check one of the proposals that go first, and let the later ones count on it."""
    if refusal := _check_step(trial, proposal, rules or (*TERMS, *PLACEMENT)):
        return refusal
    for _, new in proposal.swaps:
        trial.count_on(trial.pending[new.id])
    return None


def _check_step(trial: Trial, proposal: Proposal, rules: Sequence[Rule]) -> Reason | None:
    for old, new in proposal.ousted:
        if refusal := expected(trial, old) or outranked(proposal, old):
            return refusal
        trial.settle(new)
    if refusal := _check_retimed(trial, proposal):
        return refusal
    for swap in proposal.swaps:
        if refusal := _check_swap(trial, proposal, swap, rules):
            return refusal
        trial.hold(proposal, swap)
    return None


def _check_retimed(trial: Trial, proposal: Proposal) -> Reason | None:
    """Transfers may trade room among themselves, so each is checked without the others' plans."""
    for old, _ in proposal.retimed:
        if refusal := expected(trial, old):
            return refusal
        trial.settle(old.ousted(_RETIMED))
    for old, new in proposal.retimed:
        if not (old.placement and new.placement and old.placement.route.phases):
            return _RETIMED
        if old.placement.route.at_rate(0) != new.placement.route.at_rate(0):
            return _RETIMED
        refusal = _too_late(trial, new) or trial.over_quota(old, new)
        for rule in has_room, fits_queues:
            refusal = refusal or rule(trial, proposal, None, new)
        if refusal:
            return refusal
        trial.settle(new)
    return None


def _check_swap(view: View, proposal: Proposal, swap: Swap, rules: Sequence[Rule]) -> Reason | None:
    old, new = swap
    if refusal := expected(view, old) if old else free_id(view, new):
        return refusal
    if isinstance(new, Record):
        for rule in rules:
            if refusal := rule(view, proposal, old, new):
                return refusal
    return None


# Who may change


def expected(view: View, old: Record) -> Reason | None:
    """A request is as the planner saw it, and in no other change."""
    return None if view.stands(old) else CHANGED


def free_id(view: View, new: Record | Released) -> Reason | None:
    """A new request's id is not in force."""
    return id_taken(new.name) if view.latest(new.id) else None


def outranked(proposal: Proposal, victim: Record) -> Reason | None:
    """Room is taken only from a lower priority."""
    if any(victim.request.priority < new.request.priority for _, new in proposal.swaps):
        return None
    return Stale("conflict", "a request in its way has no lower priority")


# What a request may ask for


def hosts_in_reach(
    view: View, proposal: Proposal, old: Record | None, new: Record
) -> Reason | None:
    """A request, and a host that joins one, come in only by ports that are up and not drained."""
    if old and not proposal.cause.by_client:
        return None
    hosts = new.demand.hosts
    joining = [host for host in hosts if host not in old.demand.hosts] if old else hosts
    return view.out_of_reach(joining, None)


def free_serial(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """No two requests have one serial."""
    if view.id_of(new.circuit.serial) in (None, new.id):
        return None
    return Stale("conflict", "another request has taken its label")


def fair_labels(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A tenant leaves labels for the others."""
    takes_one = 0 < new.circuit.serial <= numbering.MAX_SERIAL and not (old and old.circuit.serial)
    return no_label(new.tenant) if takes_one and view.has_its_labels(new.tenant) else None


def free_packets(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """No two requests have the same packets at the same time, unless one clearly wins them."""
    if proposal.cause is REDATING:  # it has them now, and a reservation waits for its real end
        return None
    for holder, held, wanted in overlaps(view, old, new):
        return packets_taken(new, holder, held, wanted)
    return None


def within_quota(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A tenant keeps to its limits. What it has in force is repaired regardless."""
    return view.over_quota(old, new) if proposal.cause.by_client or not old else None


def within_rate(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A client cannot send more than its rate by having its meters refilled again and again."""
    refills = not (new.scheduled or (old and not old.scheduled and _rates(old) == _rates(new)))
    if not (refills and (proposal.cause.by_client or proposal.cause is START)):
        return None
    if wait_s := view.refill_wait_s(new):
        why = "its sender is over its rate, and each new meter lets more through"
        return TooSoon("quota", f"{why}; try again in {math.ceil(wait_s)} s")
    return None


def _rates(record: Record) -> tuple[int, int]:
    return record.demand.kbps, record.demand.reverse_kbps


# Where it may go


def off_avoided(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A request never passes what it avoids."""
    if new.placement and new.demand.avoid:
        for part in sorted(new.demand.avoid & new.placement.parts(), key=spell_part):
            return Reason("unreachable", f"it must stay off {spell_part(part)}")
    return None


def on_its_path(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A request that is given a path follows it, both ways."""
    if new.placement and new.demand.path and not follows_path(new.demand, new.placement.route):
        return Reason("unreachable", "it must follow its path")
    return None


def kept_apart(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """Requests that are to share no link come to do so only by a repair."""
    if new.placement is None or proposal.cause.repair:
        return None
    if not (partners := view.ledger.partners(new.demand)):
        return None
    known = view.ledger.partners(old.demand) if old else {}
    had = old.placement.crossed() if old and old.placement else set()
    for request_id, held in partners.items():
        shared = new.placement.crossed() & held.crossed()
        for link in sorted(shared - had if request_id in known else shared):
            why = f"it would share {spell_part(link)} with a request that it must stay apart from"
            return Reason("unreachable", why)
    return None


def off_drained(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A drained part gets nothing new: no request that was not on it, and no instance."""
    ledger, placement = view.ledger, new.placement
    if placement is None or not ledger.closed:
        return None
    held = old.holding if old else None
    added = placement.parts() - (held.parts() if held else set())
    planned = held.loads if held and new.scheduled else {}
    for instance in placement.loads:
        if instance not in ledger.instances and instance not in planned:
            added.update((instance.server, instance.switch))
    for part in sorted(added & ledger.closed, key=spell_part):
        return Reason("unreachable", f"{spell_part(part)} is drained")
    return None


def parts_up(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """What a request begins to use is up. What it has already may be down, or unknown."""
    if new.placement is None:
        return None
    had = old.placement if old and (new.scheduled or not old.scheduled) else None
    for route in new.placement.routes:
        if had and route in had.routes:
            continue
        if refusal := _down(view, route, had if proposal.in_place else None):
            return refusal
    return None


def _down(view: View, route: Route, had: Placement | None) -> Reason | None:
    """Names a part of a route that is not up, apart from those that `had` uses."""
    ledger, hosts = view.ledger, route.hosts()
    if had:
        known = {host for kept in had.routes for host in kept.hosts()}
        hosts = [host for host in hosts if host not in known]
    if not ledger.supports(route):
        used = had.parts() if had else set()
        for a, b in route.arcs():
            if (a, b) not in ledger.graph.delay_us and link_between(a, b) not in used:
                return Reason("unreachable", f"{spell_part(link_between(a, b))} is not up")
        if not (had and all(instance in had.loads for instance in route.instances)):
            return Reason("unreachable", "a switch or a server on its route is not up")
    return view.network.absent(hosts)


def steady_instances(
    view: View, proposal: Proposal, old: Record | None, new: Record
) -> Reason | None:
    """A shared instance moves with all its users, and nobody joins it meanwhile."""
    if not (new.placement and new.demand.shared):
        return None
    booked, had = view.ledger.instances, old.holding if old else None
    for instance in new.placement.loads:
        if had and instance in had.loads:
            continue
        for twin in booked:
            if twin.number == instance.number and twin != instance:
                moving = {swap.new.id for swap in proposal.swaps}
                if (twin, instance) not in proposal.handovers or booked[twin].keys() != moving:
                    return Stale("conflict", f"{instance.name} has moved, or its users changed")
    return None


def has_room(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """The new placement fits beside the old one, for all of its window."""
    if new.holding is None:
        return None
    _, both, stays = overlap(view.ledger, Swap(old, new), proposal.in_place)
    return view.ledger.refusal(new.id, both, stays) if both else None


def has_a_bound(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """Each new route of a strict request has a true bound within its own, on strict queues."""
    if not (new.demand.strict and new.placement):
        return None
    had, most_us = old.placement.routes if old and old.placement else (), new.demand.max_delay_us
    for route in new.placement.routes:
        if route in had or not route.legs:
            continue
        for switch in sorted(view.ledger.strict.lacking & route.switches()):
            return no_queues(switch)
        fixed_us = longest_us(view.network, new.demand, route)
        if not (route.bound and most_us and fixed_us + route.bound.wait_us <= most_us):
            return Reason("delay", "its route cannot keep its strict delay")
    return None


def fits_queues(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """Its bursts fit the buffers, and take no strict request over its bound."""
    ledger, demand = view.ledger, new.demand
    if new.holding is None or not (demand.strict or ledger.counts_bursts(demand.burst_ms)):
        return None
    _, both, stays = overlap(ledger, Swap(old, new), proposal.in_place)
    return ledger.queue_refusal(new.id, both, stays) if both else None


def in_time(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """A transfer is admitted, changed or moved only onto rates with which it can finish."""
    if not (new.demand.transfer and new.placement) or (old and old.placement is new.placement):
        return None
    return _too_late(view, new) if proposal.cause.by_client or proposal.cause is MOVE else None


def _too_late(view: View, record: Record) -> Reason | None:
    transfer, placement = record.demand.transfer, record.placement
    assert transfer and placement
    booked_kbit = kbit_in(placement.route.phases, max(view.now, record.window.start))
    return LATE if booked_kbit < transfer.bare_kbit else None


def policy_agrees(view: View, proposal: Proposal, old: Record | None, new: Record) -> Reason | None:
    """The policy has its say on whatever a client adds."""
    if proposal.cause.declinable and not proposal.chosen and asks_for_more(old, new):
        return view.objection(new)
    return None


def asks_for_more(old: Record | None, new: Record) -> bool:
    """Whether a request is new, faster or longer, or has more receivers."""
    if old is None or new.window.end > old.window.end or new.window.start < old.window.start:
        return True
    faster = any(now > was for was, now in zip(_rates(old), _rates(new), strict=True))
    return faster or not set(new.demand.targets) <= set(old.demand.targets)


TERMS: Sequence[Rule] = (
    hosts_in_reach, free_serial, fair_labels, free_packets, within_quota, within_rate,
)  # fmt: skip
PLACEMENT: Sequence[Rule] = (
    off_avoided, on_its_path, kept_apart, off_drained, parts_up, steady_instances, has_room,
    has_a_bound, fits_queues, in_time, policy_agrees,
)  # fmt: skip
#: A stored request passed the rest when it was admitted, and the network has yet to be found.
STORED: Sequence[Rule] = (free_serial, has_room)
