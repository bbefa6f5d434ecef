"""The operations that a map of the network needs: its layout, and the load on a link."""

from collections.abc import Iterator
from heapq import nlargest, nsmallest
from importlib import import_module
from operator import itemgetter
from typing import TYPE_CHECKING

from pydantic import Field

from netmodel.api import LayoutView, LinkBookingView, LinkLoadView, LinkUserView, LoadSample
from netmodel.errors import quote
from netmodel.placement import Arc, Placement, link_between
from netmodel.units import to_mbps
from netmodel.window import ALWAYS
from ryu_apps.core.core import Core
from ryu_apps.core.loans import Loans
from ryu_apps.core.loop import Semaphore
from ryu_apps.core.records import Record, visible
from ryu_apps.framework import HubLoop, in_thread, paced
from ryu_apps.observe.link_load import LinkLoad
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, HttpError, Query, Response, Route, reply

if TYPE_CHECKING:
    from ryu_apps.observe.layout import Shape


class LinkQuery(Query):
    """How much to tell of a link."""

    limit: int = Field(
        100, ge=1, le=10_000, description="The most requests, and later bookings, to list."
    )


class NetworkMap:
    """A tenant gets its own requests on a link, and no samples, since they count everyone's."""

    def __init__(self, loop: HubLoop, core: Core, load: LinkLoad) -> None:
        self._wait, self._core, self._load = loop.wait, core, load
        self._drawn: tuple[Shape, LayoutView] | None = None
        self._drawing = Semaphore(1)

    def routes(self) -> list[Route]:
        """Its part of the routing table."""
        one = "/v1/links/{a}/{b}"
        return [
            Route("GET", "/v1/layout", self.layout, replies=replies.LAYOUT, tenants=True),
            Route("GET", one, self.link, LinkQuery, replies=replies.LINK, tenants=True),
        ]

    def layout(self, call: Call) -> Response:
        """Say where to draw each switch. A failure or a drain moves nothing."""
        return reply(self._wait(self._layout(), bulk=True))

    async def _layout(self) -> LayoutView:
        async with self._drawing:
            # networkx takes long to import, and a controller that nobody looks at never needs it.
            await in_thread(import_module, "ryu_apps.observe.layout")
            from ryu_apps.observe.layout import Shape, lay_out

            topology = self._core.topology
            declared, (switches, links) = topology.declared, topology.parts()
            dpids = declared.dpids | {name: s.dpid for name, s in topology.switches.items()}
            shape = Shape(
                tuple(sorted(switches, key=lambda name: (dpids[name], name))),
                frozenset(link_between(*link) for link in links),
                frozenset(h.switch for h in declared.hosts or topology.wiring.hosts.values()),
                tuple((s.name, s.position) for s in declared.switches if s.position),
            )
            if self._drawn is None or self._drawn[0] != shape:
                self._drawn = shape, await in_thread(lay_out, shape)
            return self._drawn[1]

    def link(self, call: Call) -> Response:
        """Show a link's load over the last ten minutes, and who books it now and later."""
        core, a, b, tenant = self._core, call.path["a"], call.path["b"], call.tenant_name
        if not {(a, b), (b, a)} & set(core.topology.parts()[1]):
            raise HttpError(404, f"no link joins {quote(a)} and {quote(b)}")
        users: list[LinkUserView] = []
        upcoming: list[LinkBookingView] = []
        borrowed_ab = borrowed_ba = 0.0
        for record in paced(list(core.view.records.values())):
            if not visible(record, tenant):
                continue
            name, held = record.id_for(tenant), core.ledger.placements.get(record.id)
            if held and (user := _user(name, held, (a, b))):
                users.append(user)
            upcoming += _upcoming(name, record, (a, b), core.view.now)
            if record.id in core.view.loans.by_request:
                borrowed_ab += _borrowed_kbps(core.view.loans, record, (a, b))
                borrowed_ba += _borrowed_kbps(core.view.loans, record, (b, a))
        view: LinkLoadView = {
            "a": a,
            "b": b,
            "now": core.view.now,
            "interval_s": self._load.interval_s,
            "ab": [] if tenant else self._samples((a, b)),
            "ba": [] if tenant else self._samples((b, a)),
            "requests": nlargest(
                call.query.limit, paced(users), lambda user: user["ab_mbps"] + user["ba_mbps"]
            ),
            "total": len(users),
            "borrowed_ab_mbps": to_mbps(round(borrowed_ab)),
            "borrowed_ba_mbps": to_mbps(round(borrowed_ba)),
            "upcoming": nsmallest(call.query.limit, paced(upcoming), itemgetter("starts_at")),
            "upcoming_total": len(upcoming),
        }
        return reply(view)

    def _samples(self, arc: Arc) -> list[LoadSample]:
        epoch = self._core.view.now - self._core.loop.steady()
        return [
            {
                "time": round(epoch + at, 3),
                "booked_mbps": booked,
                "measured_mbps": measured and round(measured, 3),
            }
            for at, booked, measured in self._load.samples(arc)
        ]


def _user(name: str, placement: Placement, arc: Arc) -> LinkUserView | None:
    """What a placement books of a link, if anything."""
    ab, ba = (to_mbps(placement.footprint.get(("link", *way), 0)) for way in (arc, arc[::-1]))
    return {"id": name, "ab_mbps": ab, "ba_mbps": ba} if ab or ba else None


def _upcoming(name: str, record: Record, arc: Arc, now: float) -> Iterator[LinkBookingView]:
    for placement, (start, end) in record.stays:
        if start > now and (user := _user(name, placement, arc)):
            yield {**user, "starts_at": start, "ends_at": end if end < ALWAYS.end else None}


def _borrowed_kbps(loans: Loans, record: Record, arc: Arc) -> float:
    """What a request may send over an arc beyond its booking. A function may scale that."""
    floor_kbps = record.floor_kbps
    lent_kbps = loans.allowed_kbps(record) - floor_kbps
    legs = record.installed.route.legs if record.installed else ()
    crossing = [leg for leg in legs if not leg.reverse and arc in leg.links]
    return sum(lent_kbps * (leg.kbps / floor_kbps if floor_kbps else 1) for leg in crossing)
