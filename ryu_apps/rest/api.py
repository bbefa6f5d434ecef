"""The operations of the REST API."""

from collections.abc import Callable, Sequence
from typing import Annotated
from urllib.parse import quote as url_quote

from pydantic import Field
from webob import Response

from netmodel.api import MAX_BATCH, Batch, BatchView, HealthView, RequestPage
from netmodel.decision import State
from netmodel.errors import InputError, Problem, quote, unknown
from netmodel.request import Request
from ryu_apps import inspection
from ryu_apps.admission.drain import Drain
from ryu_apps.admission.records import Record
from ryu_apps.admission.service import Admission
from ryu_apps.admission.slot import Decided
from ryu_apps.rest.guard import HEALTH_PATH
from ryu_apps.rest.http import Call, HttpError, Query, Route, reply
from ryu_apps.rest.views import drain_view, scaling_view
from ryu_apps.tracing import trace_view


class SubmitQuery(Query):
    """How to take a request."""

    dry_run: bool = Field(False, description="Decide, but book and install nothing.")


class ListQuery(Query):
    """Filters and paging."""

    state: State | None = None
    source: str | None = Field(None, description="As the request gave it.")
    destination: str | None = Field(None, description="As the request gave it.")
    switch: str | None = Field(None, description="A switch where the request has entries.")
    offset: Annotated[int, Field(ge=0)] = 0
    limit: Annotated[int, Field(ge=1, le=10 * MAX_BATCH)] = MAX_BATCH

    def passes(self, record: Record) -> bool:
        """Whether a record passes every filter."""
        return (
            self.state in (None, record.state)
            and self.source in (None, record.request.source)
            and self.destination in (None, *record.request.destinations)
            and self.switch in (None, *(record.placement.entries if record.placement else ()))
        )


def health_route(health: Callable[[], HealthView]) -> Route:
    """The one operation that a standby serves too."""

    def healthz(call: Call) -> Response:
        """Say whether the controller is ready for requests."""
        view = health()
        return reply(view, 200 if view["ready"] else 503)

    return Route("GET", HEALTH_PATH, healthz)


class Api:
    """Handlers that turn calls into work for the admission service."""

    def __init__(self, admission: Admission, health: Callable[[], HealthView]) -> None:
        self.admission = admission
        self.deployer = admission.deployer
        self.health = health

    def routes(self) -> list[Route]:
        """The routing table."""
        return [
            Route("POST", "/v1/requests", self.submit, SubmitQuery, Request),
            Route("GET", "/v1/requests", self.list_requests, ListQuery),
            Route("POST", "/v1/batches", self.submit_batch, body=Batch),
            Route("GET", "/v1/requests/{id}", self.show),
            Route("DELETE", "/v1/requests/{id}", self.release),
            Route("GET", "/v1/requests/{id}/trace", self.trace),
            Route("GET", "/v1/topology", self.topology),
            Route("GET", "/v1/instances", self.instances),
            Route("POST", "/v1/servers/{name}/drain", self.drain),
            Route("DELETE", "/v1/servers/{name}/drain", self.reopen),
            Route("GET", "/v1/switches/{name}/flows", self.flows),
            health_route(self.health),
        ]

    def _decide(self, requests: Sequence[Request], dry_run: bool, batch: bool) -> Decided:
        def locate(problem: Problem) -> Problem:
            where = problem.location
            if where and isinstance(where[0], int):  # a request's index, and not a setting
                where = ("requests", *where) if batch else where[1:]
            return Problem(where, problem.message)

        try:
            return self.admission.submit(requests, dry_run)
        except InputError as error:
            raise InputError(*map(locate, error.problems)) from None

    def submit(self, call: Call) -> Response:
        """Admit or reject a request. The reply comes once every switch has confirmed."""
        ((record, repeated),), _, costs = self._decide([call.body], call.query.dry_run, batch=False)
        view = record.view()
        if costs:
            view["scaling"] = scaling_view(costs)
        if call.query.dry_run:
            view["dry_run"] = True
        if record.state == "rejected":
            return reply(view, 409)
        if repeated or call.query.dry_run:
            return reply(view)
        return reply(view, 201, Location=f"/v1/requests/{url_quote(record.id, safe='')}")

    def submit_batch(self, call: Call) -> Response:
        """Decide requests together, as one time slot."""
        answers, plans, costs = self._decide(call.body.requests, dry_run=False, batch=True)
        view: BatchView = {"decisions": [answer.record.view() for answer in answers]}
        if costs:
            view["scaling"] = scaling_view(costs)
        if len(plans) == 1:  # with more, no one plan's figures speak for the batch
            if plans[0].bound is not None:
                view["bound"] = plans[0].bound
            if plans[0].proven is not None:
                view["proven"] = plans[0].proven
        return reply(view)

    def list_requests(self, call: Call) -> Response:
        """List the requests in force, and those that finished lately."""
        query: ListQuery = call.query
        records = sorted(filter(query.passes, self.deployer.registry), key=lambda r: r.created_at)
        end = query.offset + query.limit
        page: RequestPage = {
            "requests": [record.view() for record in records[query.offset : end]],
            "total": len(records),
            "next_offset": end if end < len(records) else None,
        }
        return reply(page)

    def _record(self, call: Call) -> Record:
        if record := self.deployer.registry.get(call.path["id"]):
            return record
        raise HttpError(404, f"there is no request {quote(call.path['id'])}")

    def show(self, call: Call) -> Response:
        """Show one request."""
        return reply(self._record(call).view())

    def release(self, call: Call) -> Response:
        """Release a request. The reply comes once its rules and idle instances are gone."""
        record = self._record(call)
        if pending := self.admission.release(record.id):
            return reply({**record.released().view(), "pending_switches": pending}, 202)
        return Response(status=204)

    def trace(self, call: Call) -> Response:
        """Walk a packet of the request through the tables read back from the switches."""
        record = self._record(call)
        if record.placement is None:
            raise HttpError(409, f"request {record.id} is {record.state}, so it has no rules")
        return reply(trace_view(self.deployer, record))

    def topology(self, call: Call) -> Response:
        """Show the network as discovered, with use and capacity."""
        return reply(inspection.topology_view(self.deployer))

    def instances(self, call: Call) -> Response:
        """List the instances of functions, with counters read from their servers."""
        return reply(inspection.instances_view(self.deployer))

    def _server(self, call: Call) -> str:
        name, known = call.path["name"], [s.name for s in self.deployer.topology.declared.servers]
        if name not in known:
            raise HttpError(404, unknown("server", name, known))
        return name

    def drain(self, call: Call) -> Response:
        """Close a server to new instances, and move those that it has."""
        name = self._server(call)
        return reply(drain_view(name, Drain(self.deployer, name).run()))

    def reopen(self, call: Call) -> Response:
        """Let a drained server take instances again."""
        self.admission.reopen(self._server(call))
        return Response(status=204)

    def flows(self, call: Call) -> Response:
        """Read a switch's flows, groups, meters and counters."""
        name, known = call.path["name"], list(self.deployer.topology.switches)
        if name not in known:
            raise HttpError(404, unknown("switch", name, known))
        return reply(inspection.tables_view(self.deployer, name))
