"""The rate that each borrower should be allowed, given what everyone sends."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from algorithms.fairness import fair_shares
from netmodel.fields import MAX_MBPS
from netmodel.units import to_kbps
from ryu_apps.core.loans import UNLENT, Limit
from ryu_apps.core.view import View
from ryu_apps.lending.senders import Sender

#: A borrower that is content is allowed this much more than it sends, so that it can speed up.
_LEEWAY = 1.2
#: One that stops keeps its rate for this long where that harms nobody, since TCP pauses on a loss.
_PAUSE_S = 1.1
#: A transfer with nothing booked gets this much, or TCP would back off for minutes.
_KEEP_ALIVE_KBPS = 32


class _Claim(NamedTuple):
    sender: Sender
    #: The rates that it should have: if there is idle room, and if there is room on firm limits.
    wanted_kbps: float
    kept_kbps: float


def allowances(
    view: View, borrowers: Sequence[Sender], lenders: Iterable[Sender], now: float
) -> list[int]:
    """For each borrower, its floor and a max-min fair share of what is idle."""
    claims = [_claim(view, sender, now) for sender in borrowers]
    firm = {limit for sender in borrowers for limit in sender.draw.firm}
    room: dict[Limit, float] = view.spare_kbps(firm)
    for limit in firm:  # the loans of requests that are changing stay as they are
        room[limit] -= view.loans.lent_kbps(limit)
    for sender in borrowers:
        if sender.draw.firm and (loan := view.loans.by_request.get(sender.record.id)):
            for limit in sender.draw.firm.keys() & loan.firm.keys():
                room[limit] += loan.lent_kbps * loan.firm[limit]

    wants = [claim.wanted_kbps - claim.sender.floor_kbps for claim in claims]
    draws = [{**sender.draw.queued, **sender.draw.firm} for sender in borrowers]
    loans = fair_shares(wants, draws, {**_idle(view, claims, lenders), **room})

    for sender, loan_kbps in zip(borrowers, loans, strict=True):
        for limit, factor in sender.draw.firm.items():
            room[limit] -= loan_kbps * factor
    rates = [sender.floor_kbps + kbps for sender, kbps in zip(borrowers, loans, strict=True)]
    wants = [max(0, claim.kept_kbps - kbps) for claim, kbps in zip(claims, rates, strict=True)]
    extras = fair_shares(wants, [sender.draw.firm for sender in borrowers], room)
    return [int(kbps + extra + 1e-6) for kbps, extra in zip(rates, extras, strict=True)]


def _claim(view: View, sender: Sender, now: float) -> _Claim:
    record = sender.record
    peak_kbps = record.demand.peak_kbps or to_kbps(MAX_MBPS)
    wanted_kbps, kept_kbps = peak_kbps * 1.0, 0
    if not sender.hungry:
        measured = sender.use_kbps < peak_kbps * _LEEWAY
        wanted_kbps = min(_LEEWAY * sender.use_kbps, peak_kbps) if measured else 0
        kept_kbps = view.loans.allowed_kbps(record) if now < sender.hungry_at + _PAUSE_S else 0
    if record.demand.transfer:
        kept_kbps = max(kept_kbps, _KEEP_ALIVE_KBPS)
    return _Claim(sender, max(wanted_kbps, sender.floor_kbps), min(kept_kbps, peak_kbps))


def _idle(view: View, claims: Sequence[_Claim], lenders: Iterable[Sender]) -> dict[Limit, float]:
    """What is left of each queued link, if all go on sending as they do and nothing is lent.

    A content borrower's leeway counts as idle too, since it gets that and does not use it.
    """
    unused: dict[int, float] = defaultdict(float)
    allotted = [(sender, float(sender.floor_kbps)) for sender in lenders]
    allotted += ((claim.sender, claim.wanted_kbps) for claim in claims)
    for sender, kbps in allotted:
        for slot, factor in sender.draw.standby.items():
            unused[slot] += sender.floor_kbps * factor
        if not sender.hungry and sender.use_kbps < kbps:
            for slot, factor in sender.draw.queued.items():
                unused[slot] += (kbps - sender.use_kbps) * factor
    free = view.ledger.residual - UNLENT * view.ledger.capacity
    slots = {slot for claim in claims for slot in claim.sender.draw.queued}
    return {slot: free.item(slot) + unused[slot] for slot in slots}
