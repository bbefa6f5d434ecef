"""The operations that drain servers, switches and links, open them again, and shorten routes."""

from typing import Any

from pydantic import Field

from netmodel.errors import unknown
from netmodel.placement import Arc, Part, link_between
from ryu_apps.framework import HubLoop
from ryu_apps.planners import Planners
from ryu_apps.recovery.drain import Drained
from ryu_apps.rest import replies
from ryu_apps.rest.http import Call, HttpError, Query, Response, Route, reply
from ryu_apps.rest.views import instances_moved_view, optimize_view, routes_view


class DrainQuery(Query):
    """How to take a call that moves requests."""

    dry_run: bool = Field(False, description="Say what would move, but change nothing.")


class Maintenance:
    """No tenant may call these."""

    def __init__(self, loop: HubLoop, planners: Planners) -> None:
        self._wait, self._repairs, self._core = loop.wait, planners.repairs, planners.core
        self._homing, self._note_call = planners.homing, planners.admission.note_call

    def routes(self) -> list[Route]:
        """Its part of the routing table."""
        table = (
            ("servers/{name}", self.drain, replies.DRAIN, self.reopen),
            ("switches/{name}", self.drain_switch, replies.DRAIN_SWITCH, self.reopen_switch),
            ("links/{a}/{b}", self.drain_link, replies.DRAIN_LINK, self.reopen_link),
        )
        drains = [
            route
            for part, drain, answers, reopen in table
            for path in [f"/v1/{part}/drain"]
            for route in (
                Route("POST", path, drain, DrainQuery, replies=answers),
                Route("DELETE", path, reopen, replies={**replies.REOPEN, 404: answers[404]}),
            )
        ]
        return [
            *drains,
            Route("POST", "/v1/optimize", self.optimize, DrainQuery, replies=replies.OPTIMIZE),
        ]

    def optimize(self, call: Call) -> Response:
        """Move every request and reservation that has a shorter route, without loss."""
        if not call.query.dry_run:
            self._note_call("optimize", None)
        moves = self._wait(self._homing.optimize(call.query.dry_run), bulk=True)
        return _reply(call, {**optimize_view(moves)})

    def drain(self, call: Call) -> Response:
        """Close a server to new instances, and move those that it has."""
        drained = self._drain(call, name := self._server(call))
        view = {"server": name, **instances_moved_view(drained)}
        if drained.rerouted or drained.stranded:
            view["reservations"] = routes_view(drained)
        return _reply(call, view)

    def drain_switch(self, call: Call) -> Response:
        """Close a switch and its servers, and move what passes through them, without loss."""
        drained = self._drain(call, name := self._switch(call.path["name"]))
        instances = instances_moved_view(drained)
        return _reply(call, {"switch": name, **routes_view(drained), "instances": instances})

    def drain_link(self, call: Call) -> Response:
        """Close a link to new routes, and move those that it has, without loss."""
        drained = self._drain(call, self._link(call))
        return _reply(call, {"link": [call.path["a"], call.path["b"]], **routes_view(drained)})

    def reopen(self, call: Call) -> Response:
        """Let a drained server take instances again."""
        return self._reopen(self._server(call))

    def reopen_switch(self, call: Call) -> Response:
        """Let a drained switch take routes again."""
        return self._reopen(self._switch(call.path["name"]))

    def reopen_link(self, call: Call) -> Response:
        """Let a drained link take routes again."""
        return self._reopen(self._link(call))

    def _drain(self, call: Call, part: Part) -> Drained:
        return self._wait(self._repairs.drain(part, call.query.dry_run))

    def _reopen(self, part: Part) -> Response:
        self._wait(self._core.set_closed(part, False))
        return Response(status=204)

    def _server(self, call: Call) -> str:
        name, known = call.path["name"], [s.name for s in self._core.topology.declared.servers]
        if name not in known:
            raise HttpError(404, unknown("server", name, known))
        return name

    def _switch(self, name: str) -> str:
        if name not in (known := self._core.topology.parts()[0]):
            raise HttpError(404, unknown("switch", name, sorted(known)))
        return name

    def _link(self, call: Call) -> Arc:
        a, b = self._switch(call.path["a"]), self._switch(call.path["b"])
        if not {(a, b), (b, a)} & set(self._core.topology.parts()[1]):
            raise HttpError(404, f"no link joins {a} and {b}")
        return link_between(a, b)


def _reply(call: Call, view: dict[str, Any]) -> Response:
    return reply({**view, "dry_run": True} if call.query.dry_run else view)
