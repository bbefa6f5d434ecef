"""Tells a client what would fit."""

from collections.abc import Sequence

from algorithms.availability import Offer, Openings
from algorithms.ledger import Ledger
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.units import to_mbps
from netmodel.window import spell_time
from ryu_apps.core.state import Core

#: The instances of a search that books nothing take their numbers from here.
_PROVISIONAL = 2**40


async def offers(core: Core, asked: Sequence[tuple[Demand, int, bool]]) -> list[Offer]:
    """For each demand, the largest rate up to a ceiling and, if wanted, its earliest start."""
    now, settings = core.time(), core.engine.settings

    def search(ledger: Ledger) -> list[Offer]:
        ledger.number_after(_PROVISIONAL)
        openings, found = Openings(ledger, settings), []
        for demand, ceiling, when in asked:
            ledger.release(demand.id)
            start = openings.earliest_start(demand, now, demand.duration_s) if when else None
            found.append(Offer(openings.most_kbps(demand, ceiling), start))
        return found

    return await core.explore(search, about=[demand.id for demand, _, _ in asked])


def with_offer(reason: Reason, demand: Demand, offer: Offer) -> Reason:
    """A rejection that says what would fit instead."""
    ways = [f"{to_mbps(offer.kbps):.10g} Mbit/s"] if offer.kbps else []
    if offer.start is not None:
        ways.append(f"{to_mbps(demand.kbps):.10g} Mbit/s from {spell_time(offer.start)}")
    advice = (
        f"{', or '.join(ways)}{',' * (len(ways) - 1)} would fit"
        if ways
        else "no lower rate would fit"
    )
    return Reason(reason.code, f"{reason.message}; {advice}")
