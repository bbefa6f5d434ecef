"""The rate that each borrower should be allowed, given what everyone sends."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

from algorithms.fairness import fair_shares
from netmodel.fields import MAX_MBPS
from netmodel.transfer import BRISK_KBPS
from netmodel.units import to_kbps
from ryu_apps.core.loans import UNLENT, Limit
from ryu_apps.core.view import View
from ryu_apps.lending.senders import Sender

#: A borrower that is content is allowed the first multiple of what it sends, so it can speed up.
#: Queued links keep the second multiple free for it: TCP sends no more than a link lets through.
_LEEWAY, _KEPT_FREE = 1.2, 1.08
#: None of a borrower's floor is lent once it sends this share of it.
_IN_USE = 0.5
#: One that stops keeps its rate for this long where that harms nobody, since TCP pauses on a loss.
_PAUSE_S = 1.1
#: A transfer with nothing booked gets this much, or TCP would back off for minutes. Where its
#: queue holds nobody with a floor, it is allowed a brisk rate, and waits in that queue.
_KEEP_ALIVE_KBPS = 32


def allowances(
    view: View, borrowers: Sequence[Sender], lenders: Iterable[Sender], now: float
) -> list[int]:
    """For each borrower, its floor and a max-min fair share of what is idle."""
    firm_room = _unbooked(view, borrowers)
    room = {**_idle(view, borrowers, lenders), **firm_room}
    draws = [{**sender.draw.queued, **sender.draw.firm} for sender in borrowers]
    wants = [_wanted_kbps(sender) - sender.floor_kbps for sender in borrowers]
    loans = if_resumed = fair_shares(wants, draws, room)
    paused = [not sender.hungry and now < sender.hungry_at + _PAUSE_S for sender in borrowers]
    if any(paused):
        had = (view.loans.allowed_kbps(sender.record) - sender.floor_kbps for sender in borrowers)
        rows = zip(paused, wants, had, strict=True)
        if_resumed = fair_shares([max(w, h) if p else w for p, w, h in rows], draws, room)

    # Nobody's leeway goes beyond what would be fair if all used theirs.
    hopes = [_wanted_kbps(sender, _LEEWAY) - sender.floor_kbps for sender in borrowers]
    if_faster = loans if hopes == wants else fair_shares(hopes, draws, room)

    # What follows is not expected to be used, so it takes room only on firm limits.
    extras = []
    shared = {slot for s in borrowers if s.floor_kbps and s.use_kbps for slot in s.draw.queued}
    for sender, loan, resumed, faster in zip(borrowers, loans, if_resumed, if_faster, strict=True):
        for limit, factor in sender.draw.firm.items():
            firm_room[limit] -= loan * factor
        kbps = sender.floor_kbps + resumed
        if not sender.hungry:
            kbps = max(kbps, sender.floor_kbps + faster)
        if sender.record.demand.transfer:
            alone = shared.isdisjoint(sender.draw.queued)
            kbps = max(kbps, BRISK_KBPS if alone else _KEEP_ALIVE_KBPS)
        extras.append(max(0, min(kbps, _peak_kbps(sender)) - sender.floor_kbps - loan))
    extras = fair_shares(extras, [sender.draw.firm for sender in borrowers], firm_room)
    shares = zip(borrowers, loans, extras, strict=True)
    return [int(sender.floor_kbps + loan + extra + 1e-6) for sender, loan, extra in shares]


def _peak_kbps(sender: Sender) -> int:
    return sender.record.demand.peak_kbps or to_kbps(MAX_MBPS)


def _wanted_kbps(sender: Sender, leeway: float = _KEPT_FREE) -> float:
    """The room that a borrower should have. Until it is measured, that is its floor."""
    if sender.hungry:
        return max(sender.floor_kbps, _peak_kbps(sender))
    if sender.use_kbps == math.inf:
        return sender.floor_kbps
    kbps = sender.use_kbps * (_LEEWAY if sender.draw.firm else leeway)
    return max(sender.floor_kbps, min(kbps, _peak_kbps(sender)))


def _unbooked(view: View, borrowers: Sequence[Sender]) -> dict[Limit, float]:
    """What each firm limit has to lend. The loans of requests that are changing stay."""
    firm = {limit for sender in borrowers for limit in sender.draw.firm}
    room: dict[Limit, float] = view.spare_kbps(firm)
    for limit in firm:
        room[limit] -= view.loans.lent_kbps(limit)
    for sender in borrowers:
        if sender.draw.firm and (loan := view.loans.by_request.get(sender.record.id)):
            for limit in sender.draw.firm.keys() & loan.firm.keys():
                room[limit] += loan.lent_kbps * loan.firm[limit]
    return room


def _idle(view: View, borrowers: Sequence[Sender], lenders: Iterable[Sender]) -> dict[Limit, float]:
    """What is left of each queued link, if all go on sending as they do and nothing is lent."""
    unused: dict[int, float] = defaultdict(float)
    for sender in chain(borrowers, lenders):
        for slot, factor in sender.draw.standby.items():
            unused[slot] += sender.floor_kbps * factor
        most_kbps = sender.floor_kbps * (_IN_USE if sender.borrows else 1)
        if not sender.hungry and sender.use_kbps < most_kbps:
            kept_kbps = sender.use_kbps * (_LEEWAY if sender.borrows else 1)
            for slot, factor in sender.draw.queued.items():
                unused[slot] += (sender.floor_kbps - kept_kbps) * factor
    free = view.ledger.residual - UNLENT * view.ledger.capacity
    slots = {slot for sender in borrowers for slot in sender.draw.queued}
    return {slot: free.item(slot) + unused[slot] for slot in slots}
