"""The operations that a map of the network needs: its layout, and the load on a link."""

from heapq import nlargest
from importlib import import_module
from typing import TYPE_CHECKING

from pydantic import Field

from netmodel.api import LayoutView, LinkLoadView, LinkUserView, LoadSample
from netmodel.errors import quote
from netmodel.placement import Arc, link_between
from netmodel.units import to_mbps
from ryu_apps.core.core import Core
from ryu_apps.core.loop import Semaphore
from ryu_apps.core.records import visible
from ryu_apps.framework import HubLoop, in_thread, paced
from ryu_apps.observe.link_load import LinkLoad
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, HttpError, Query, Response, Route, reply

if TYPE_CHECKING:
    from ryu_apps.observe.layout import Shape


class LinkQuery(Query):
    """How much to tell of a link."""

    limit: int = Field(100, ge=1, le=10_000, description="The most requests to list.")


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
        """Show a link's booked and measured load over the last ten minutes, and who books it."""
        core, a, b, tenant = self._core, call.path["a"], call.path["b"], call.tenant_name
        if not {(a, b), (b, a)} & set(core.topology.parts()[1]):
            raise HttpError(404, f"no link joins {quote(a)} and {quote(b)}")
        users: list[LinkUserView] = []
        for record in paced(list(core.view.records.values())):
            if (held := core.ledger.placements.get(record.id)) and visible(record, tenant):
                ab, ba = (to_mbps(held.footprint.get(("link", *w), 0)) for w in ((a, b), (b, a)))
                if ab or ba:
                    users.append({"id": record.id_for(tenant), "ab_mbps": ab, "ba_mbps": ba})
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
