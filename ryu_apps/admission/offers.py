"""Tells a client what would fit."""

from collections.abc import Sequence
from typing import NamedTuple

from algorithms.availability import Offer, Openings
from algorithms.ledger import Ledger
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.units import to_mbps
from netmodel.window import spell_time
from ryu_apps.core.gate import Gate

#: The instances of a search that books nothing take their numbers from here.
_PROVISIONAL = 2**40


class Question(NamedTuple):
    """The largest rate up to a ceiling; and if wanted, when the demand's own rate fits."""

    demand: Demand
    most_kbps: int
    start: bool
    end: bool


async def offers(gate: Gate, questions: Sequence[Question]) -> list[Offer]:
    """The answer to each question."""
    now, settings = gate.view.now, gate.view.settings

    def search(ledger: Ledger) -> list[Offer]:
        ledger.number_after(_PROVISIONAL)
        openings, found = Openings(ledger, settings), []
        for demand, most_kbps, with_start, with_end in questions:
            ledger.release(demand.id)
            start = openings.earliest_start(demand, now, demand.duration_s) if with_start else None
            end = openings.latest_end(demand, now) if with_end else None
            found.append(Offer(openings.most_kbps(demand, most_kbps), start, end))
        return found

    return await gate.explore(search, about=[question.demand.id for question in questions])


def with_offer(reason: Reason, demand: Demand, offer: Offer) -> Reason:
    """A rejection that says what would fit instead."""
    asked = f"{to_mbps(demand.kbps):.10g} Mbit/s"
    ways = [f"{to_mbps(offer.kbps):.10g} Mbit/s"] if offer.kbps else []
    if offer.end is not None:
        ways.append(f"{asked} until {spell_time(offer.end)}")
    if offer.start is not None:
        ways.append(f"{asked} from {spell_time(offer.start)}")
    if not ways:
        return Reason(reason.code, f"{reason.message}; no lower rate would fit")
    pause = "," if len(ways) > 1 else ""
    return Reason(reason.code, f"{reason.message}; {', or '.join(ways)}{pause} would fit")
