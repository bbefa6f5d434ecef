"""Tells a client what would fit, and whether that would be admitted."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from algorithms.availability import Offer, Openings, due_by
from algorithms.engine import solve
from algorithms.ledger import Ledger
from algorithms.routing.policy import PolicyError
from netmodel.decision import NO_ROOM, OfferField, Reason
from netmodel.demand import Demand
from netmodel.fields import MAX_MBPS
from netmodel.units import to_kbps, to_mbps, to_ms
from netmodel.window import Window, spell_time
from ryu_apps.core.gate import Gate
from ryu_apps.planning.retime import Nearby, Retime

#: The instances of a search that books nothing take their numbers from here.
_PROVISIONAL = 2**40
#: A deadline on offer still fits if the client takes it up this much later.
_REPLY_S = 1.0

#: Why a demand that fits would still be turned away, if so.
Judge = Callable[[Demand], Awaitable[Reason | None]]


class Question(NamedTuple):
    """The largest rate up to a ceiling; and if wanted, what else would let its own rate fit."""

    demand: Demand
    most_kbps: int
    start: bool = False
    end: bool = False
    #: Whether to look for a shorter burst, and a longer delay bound.
    terms: bool = False


def deserves_offer(demand: Demand, reason: Reason) -> bool:
    """Whether other terms might get round a rejection."""
    return reason.code in NO_ROOM or (demand.strict and reason.code == "delay")


async def offers(
    gate: Gate, questions: Sequence[Question], judge: Judge | None = None
) -> list[Offer]:
    """The answer to each question. Without a `judge`, the policy's word on a new request counts."""
    now, settings = gate.view.now, gate.view.settings
    about = [r for q in questions for r in (q.demand.id, *q.demand.apart_from)]
    nearby = {
        q.demand.id: await Retime(gate, q.demand).nearby() for q in questions if q.demand.transfer
    }
    about += (request_id for near in nearby.values() for request_id in near.transfers)

    def search(ledger: Ledger) -> list[Offer]:
        ledger.number_after(_PROVISIONAL)
        for question in questions:
            ledger.release(question.demand.id)
        openings = Openings(ledger, settings)
        return [
            _for_transfer(openings, q.demand, nearby[q.demand.id], now)
            if q.demand.transfer
            else _answer(openings, q, now)
            for q in questions
        ]

    found = await gate.explore(search, about)
    judge, judged = judge or partial(declines, gate), []
    for question, offer in zip(questions, found, strict=True):
        refused = {}
        async for field, demand in gate.loop.paced(_offered(question.demand, offer, now).items()):
            try:
                refusal = await judge(demand)
            except PolicyError as error:  # the call's own decisions stand
                refusal = Reason("policy", str(error))
            if refusal:
                refused[field] = refusal
        judged.append(offer._replace(refused=refused))
    return judged


def _for_transfer(openings: Openings, demand: Demand, nearby: Nearby, now: float) -> Offer:
    steady = replace(demand, transfer=None, peak_kbps=to_kbps(MAX_MBPS))
    deadline = openings.earliest_deadline(demand, now + _REPLY_S, nearby.transfers, nearby.ways)
    return Offer(openings.most_kbps(steady, demand.fastest_kbps), None, deadline=deadline)


def _answer(openings: Openings, question: Question, now: float) -> Offer:
    demand = question.demand
    kbps, reverse_kbps = openings.most_each_way(demand, question.most_kbps)
    return Offer(
        kbps,
        openings.earliest_start(demand, now, demand.duration_s) if question.start else None,
        openings.latest_end(demand, now) if question.end else None,
        reverse_kbps if reverse_kbps != demand.reverse_kbps else None,
        openings.longest_burst_ms(demand) if question.terms else None,
        openings.least_delay_us(demand) if question.terms else None,
    )


def _offered(demand: Demand, offer: Offer, now: float) -> dict[OfferField, Demand]:
    """The demand of a client who takes up each part of an offer."""
    found: dict[OfferField, Demand] = {}
    if demand.transfer:
        return {"earliest_deadline": due_by(demand, offer.deadline)} if offer.deadline else {}
    if offer.kbps:
        reverse_kbps = offer.reverse_kbps or demand.reverse_kbps
        found["max_mbps"] = replace(demand, kbps=offer.kbps, reverse_kbps=reverse_kbps)
    if offer.end is not None:
        duration_s = offer.end - max(now, demand.window.start)
        window = Window(demand.window.start, offer.end)
        found["latest_end_at"] = replace(demand, window=window, duration_s=duration_s)
    if offer.start is not None:
        found["earliest_start_at"] = demand.during(Window.of(now, offer.start, demand.duration_s))
    if offer.burst_ms is not None:
        found["max_burst_ms"] = replace(demand, burst_ms=offer.burst_ms)
    if offer.delay_us is not None:
        found["least_delay_ms"] = replace(demand, max_delay_us=offer.delay_us)
    return found


async def declines(gate: Gate, demand: Demand) -> Reason | None:
    """Why the policy would decline a new request, if it would."""
    view = gate.view
    if demand.priority:
        return None
    if not demand.chain:
        outcome = view.decide(demand)
    elif view.may_decline(demand):
        outcome = (await gate.solve(solve, view.tolled(view.problem([demand])))).outcomes[demand.id]
    else:
        return None
    return outcome if isinstance(outcome, Reason) and outcome.code == "policy" else None


def with_offer(reason: Reason, demand: Demand, offer: Offer) -> Reason:
    """A rejection that says what would fit instead."""
    ways = _spelled(demand, offer)
    parts = [reason.message]
    if admitted := [words for field, words in ways.items() if field not in offer.refused]:
        parts.append(f"{' or '.join(admitted)} would fit")
    for field, refusal in offer.refused.items():
        why = "the policy would decline it" if refusal.code == "policy" else refusal.message
        parts.append(f"there is room for {ways[field]}, but {why}")
    if not ways:
        parts.append(f"no {'later deadline' if demand.transfer else 'lower rate'} would fit")
    return reason.reworded("; ".join(parts))


def _spelled(demand: Demand, offer: Offer) -> dict[OfferField, str]:
    ways: dict[OfferField, str] = {}
    if demand.transfer:
        return (
            {"earliest_deadline": f"a deadline of {spell_time(offer.deadline)}"}
            if offer.deadline
            else {}
        )
    if offer.burst_ms is not None:
        ways["max_burst_ms"] = f"a burst_ms of {offer.burst_ms:.10g}"
    if offer.delay_us is not None:
        ways["least_delay_ms"] = f"a max_delay_ms of {to_ms(offer.delay_us):.10g}"
    if offer.kbps:
        ways["max_mbps"] = _rate(offer.kbps)
        if offer.reverse_kbps == offer.kbps:
            ways["max_mbps"] += " each way"
        elif offer.reverse_kbps:
            ways["max_mbps"] += f" with {_rate(offer.reverse_kbps)} back"
    if offer.end is not None:
        ways["latest_end_at"] = f"{_rate(demand.kbps)} until {spell_time(offer.end)}"
    if offer.start is not None:
        ways["earliest_start_at"] = f"{_rate(demand.kbps)} from {spell_time(offer.start)}"
    return ways


def _rate(kbps: int) -> str:
    return f"{to_mbps(kbps):.10g} Mbit/s"
