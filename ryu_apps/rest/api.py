"""The operations of the REST API."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Literal
from urllib.parse import quote as url_quote

from pydantic import Field

from flowrules.rules import Rule
from netmodel.amendment import Amendment
from netmodel.api import Batch, BatchView, CallerView, HealthView, RequestFile, RequestPage
from netmodel.decision import reason_view
from netmodel.errors import FieldProblem, InputError, Location, quote, unknown
from netmodel.fields import Mbps, Name, TransportPort, as_address
from netmodel.labels import has_labels
from netmodel.request import Dscp, Match, Request, Seconds
from netmodel.window import Instant
from ryu_apps.admission.decisions import Answer
from ryu_apps.admission.slot import Decided
from ryu_apps.core.fleet import Fleet
from ryu_apps.core.records import Entry, Record, visible
from ryu_apps.framework import HubLoop, paced
from ryu_apps.observe import inspection
from ryu_apps.observe.doctor import Doctor
from ryu_apps.observe.exposition import CONTENT_TYPE
from ryu_apps.observe.link_load import LinkLoad
from ryu_apps.observe.metrics import Metrics
from ryu_apps.observe.promises import fault_findings, fault_views
from ryu_apps.observe.tracing import Tracing
from ryu_apps.openflow.switches import Switches
from ryu_apps.openflow.tables import read_rules
from ryu_apps.planners import Planners
from ryu_apps.rest import replies
from ryu_apps.rest.events import Events
from ryu_apps.rest.guard import HEALTH_PATH
from ryu_apps.rest.http import Call, HttpError, Query, Response, Route, reply
from ryu_apps.rest.listing import ListQuery, Selectors
from ryu_apps.rest.logs import Logs
from ryu_apps.rest.maintenance import Maintenance
from ryu_apps.rest.measures import measures_view
from ryu_apps.rest.network import NetworkMap
from ryu_apps.rest.openapi import document
from ryu_apps.rest.upkeep import Upkeep, backup_route, reload_route
from ryu_apps.rest.views import (
    answer_view,
    apply_view,
    availability_view,
    finding_view,
    request_view,
    scaling_view,
)
from ryu_apps.watch.sensors import Sensors

#: A larger batch gives way to other work.
_MOST_FAST = 16


class SubmitQuery(Query):
    """How to take a request, a batch or a change."""

    dry_run: bool = Field(False, description="Decide, but book and install nothing.")


class ReleaseQuery(Query):
    """Which requests to release."""

    label: Selectors = Field(min_length=1)
    dry_run: bool = Field(False, description="Say which, but release none.")


class PacketQuery(Query):
    """A packet to follow."""

    source: Name = Field(description="A host's name or address.")
    destination: Name = Field(description="A host's name or address, or a multicast group.")
    protocol: Literal["tcp", "udp", "icmp"] = Field("icmp", description="By default a ping.")
    src_port: TransportPort | None = Field(None, description="For tcp or udp.")
    dst_port: TransportPort | None = Field(None, description="For tcp or udp.")
    dscp: Dscp | None = Field(None, description="By default 0.")


class AvailabilityQuery(Query):
    """A request to find room for."""

    source: Name = Field(description="A host's name or address.")
    destination: Name = Field(description="A host's name or address.")
    start_at: Instant | None = Field(None, description="A Unix time, or RFC 3339. By default now.")
    duration_s: Seconds | None = Field(None, description="By default it has no end.")
    mbps: Mbps | None = Field(None, description="The rate to find the earliest start for.")


def health_route(health: Callable[[str | None], HealthView]) -> Route:
    """The one operation that a standby serves too."""

    def healthz(call: Call) -> Response:
        """Say whether the controller is ready for requests."""
        view = health(call.tenant_name)
        return reply(view, 200 if view["ready"] else 503)

    return Route("GET", HEALTH_PATH, healthz, replies=replies.HEALTH, tenants=True)


class Api:
    """Handlers that turn calls into work for the admission service."""

    def __init__(
        self,
        loop: HubLoop,
        planners: Planners,
        fleet: Fleet,
        switches: Switches,
        doctor: Doctor,
        load: LinkLoad,
        sensors: Sensors,
        health: Callable[[str | None], HealthView],
        upkeep: Upkeep,
    ) -> None:
        self.admission, self.core, self.health = planners.admission, planners.core, health
        self._intake, self._fleet, self._sensors = planners.intake, fleet, sensors
        self._wait, self._switches, self._doctor = loop.wait, switches, doctor
        self._metrics = Metrics(planners, upkeep.dropped, ready=lambda: health(None)["ready"])
        self._others = (
            *NetworkMap(loop, self.core, load).routes(),
            *Logs(loop, self.core, fleet).routes(),
            *Events(loop, self.core).routes(),
            *Maintenance(loop, planners).routes(),
            reload_route(loop, upkeep.reload),
            backup_route(loop, upkeep),
        )

    def routes(self) -> list[Route]:
        """The routing table."""
        one, route = "/v1/requests/{id}", partial(Route, tenants=True)
        return [
            route("POST", "/v1/requests", self.submit, SubmitQuery, Request, replies.SUBMIT),
            route("GET", "/v1/requests", self.list_requests, ListQuery, replies=replies.LIST),
            route("POST", "/v1/batches", self.submit_batch, SubmitQuery, Batch, replies.BATCH),
            route(
                "DELETE", "/v1/requests", self.release_all, ReleaseQuery, None, replies.RELEASE_ALL
            ),
            route("POST", "/v1/apply", self.apply, SubmitQuery, RequestFile, replies.APPLY),
            route("GET", one, self.show, replies=replies.SHOW),
            route("PATCH", one, self.amend, SubmitQuery, Amendment, replies.AMEND),
            route("DELETE", one, self.release, replies=replies.RELEASE),
            route(
                "GET",
                "/v1/availability",
                self.availability,
                AvailabilityQuery,
                replies=replies.AVAILABILITY,
            ),
            route("GET", f"{one}/trace", self.trace, replies=replies.TRACE),
            route("GET", f"{one}/measures", self.measures, replies=replies.MEASURES),
            route("GET", "/v1/trace", self.trace_packet, PacketQuery, replies=replies.PACKET_TRACE),
            Route("GET", "/v1/diagnosis", self.diagnosis, replies=replies.DIAGNOSIS),
            route("GET", "/v1/topology", self.topology, replies=replies.TOPOLOGY),
            route("GET", "/v1/instances", self.instances, replies=replies.INSTANCES),
            route("GET", "/v1/switches/{name}/flows", self.flows, replies=replies.FLOWS),
            *self._others,
            route("GET", "/v1/caller", self.caller, replies=replies.CALLER),
            route("GET", "/metrics", self.metrics, replies=replies.METRICS),
            route("GET", "/openapi.json", self.openapi, replies=replies.OPENAPI),
            health_route(self.health),
        ]

    def _decide(self, call: Call) -> Decided:
        start, dry_run = time.perf_counter(), call.query.dry_run
        batch = call.body if isinstance(call.body, Batch) else None
        requests = batch.requests if batch else [call.body]
        jointly, atomic = (batch.jointly, batch.atomic) if batch else (False, False)
        with _located(("requests",) if batch else None):
            work = self.admission.submit(requests, dry_run, call.tenant, jointly, atomic)
            decided = self._wait(work, len(requests) > _MOST_FAST)
        if not dry_run:
            self._metrics.decided(decided.answers, time.perf_counter() - start, bool(batch))
        # The costs are those of every shared instance, whoever uses it.
        return decided._replace(costs=None) if call.tenant else decided

    def submit(self, call: Call) -> Response:
        """Admit, schedule or reject a request. The reply comes once every switch has confirmed."""
        (answer,), _, costs, _ = self._decide(call)
        view = answer_view(self.core, answer, call.tenant_name)
        if costs:
            view["scaling"] = scaling_view(costs)
        if call.query.dry_run:
            view["dry_run"] = True
        if view["state"] == "rejected":
            return reply(view, 409)
        if answer.repeated or call.query.dry_run:
            return reply(view)
        return reply(view, 201, Location=f"/v1/requests/{url_quote(view['id'], safe='')}")

    def submit_batch(self, call: Call) -> Response:
        """Decide requests together, as one time slot."""
        answers, plans, costs, _ = self._decide(call)
        view: BatchView = {
            "decisions": [answer_view(self.core, a, call.tenant_name) for a in paced(answers)]
        }
        if costs:
            view["scaling"] = scaling_view(costs)
        if call.query.dry_run:
            view["dry_run"] = True
        if len(plans) == 1:  # with more, no one plan's figures speak for the batch
            if plans[0].bound is not None:
                view["bound"] = plans[0].bound
            if plans[0].proven is not None:
                view["proven"] = plans[0].proven
        return reply(view)

    def availability(self, call: Call) -> Response:
        """Find the largest rate that fits in a window, and the earliest start for a given rate."""
        query: AvailabilityQuery = call.query
        terms = query.model_dump(exclude={"destination"}, exclude_none=True)
        with _located(None, destinations="destination"):
            request = Request.parse({"destinations": [query.destination], "mbps": 1, **terms})
            work = self.admission.availability(request, call.tenant, query.mbps is not None)
            return reply(availability_view(self._wait(work)))

    def list_requests(self, call: Call) -> Response:
        """List the requests in force, and those that finished lately."""
        query: ListQuery = call.query
        tenant, end = call.tenant_name, query.offset + query.limit
        entries, faults = list(self.core.entries()), self.core.faults
        if query.faulty is not None:
            entries = [e for e in paced(entries) if bool(fault_views(faults, e)) == query.faulty]
        found, total = query.page(entries, tenant)
        page: RequestPage = {
            "requests": [request_view(self.core, record, tenant) for record in paced(found)],
            "total": total,
            "next_offset": end if end < total else None,
        }
        return reply(page)

    def _record(self, call: Call) -> Entry:
        request_id = self.core.ids.find(call.path["id"], call.tenant_name)
        record = self.core.find(request_id) if request_id else None
        if record and visible(record, call.tenant_name):
            return record
        raise HttpError(404, f"there is no request {quote(call.path['id'])}")

    def show(self, call: Call) -> Response:
        """Show one request."""
        return reply(request_view(self.core, self._record(call), call.tenant_name))

    def amend(self, call: Call) -> Response:
        """Change a request while it carries traffic. A refusal changes nothing."""
        work = partial(self.admission.amend, self._record(call).id, call.body, call.query.dry_run)
        if isinstance(outcome := self._wait(work(call.tenant)), Answer):
            view = answer_view(self.core, outcome, call.tenant_name)
        else:
            unchanged = Answer(self._record(call), offer=outcome.offer)
            view = answer_view(self.core, unchanged, call.tenant_name)
            view["reason"], view["refused"] = reason_view(outcome.reason), True
        if call.query.dry_run:
            view["dry_run"] = True
        return reply(view, 200 if isinstance(outcome, Answer) else 409)

    def release(self, call: Call) -> Response:
        """Release a request. The reply comes once its rules and idle instances are gone."""
        record, tenant = self._record(call), call.tenant_name
        if pending := self._wait(self.admission.release(record.id, tenant)):
            view = request_view(self.core, record.released(), tenant)
            return reply({**view, "pending_switches": pending}, 202)
        return Response(status=204)

    def release_all(self, call: Call) -> Response:
        """Release every request in force that has some labels."""
        query: ReleaseQuery = call.query
        tenant = call.tenant_name
        records = [
            record
            for record in paced(list(self.core.view.records.values()))
            if visible(record, tenant) and has_labels(record.request.labels, query.label)
        ]
        names = [record.id_for(tenant) for record in records]
        if query.dry_run:
            return reply({"released": names, "pending_switches": [], "dry_run": True})
        work = self.admission.release_all([record.id for record in records], tenant)
        pending = self._wait(work, len(records) > _MOST_FAST)
        return reply({"released": names, "pending_switches": pending})

    def apply(self, call: Call) -> Response:
        """Make the requests in force match a file of them: all of it, or nothing."""
        file: RequestFile = call.body
        with _located(("requests",)):
            work = self.admission.apply(file, call.query.dry_run, call.tenant)
            view = apply_view(self._wait(work, len(file.requests) > _MOST_FAST))
        if call.query.dry_run:
            view["dry_run"] = True
        return reply(view, 409 if "reason" in view else 200)

    def trace(self, call: Call) -> Response:
        """Walk a packet of the request through the tables read back from the switches."""
        record = self._record(call)
        if not (isinstance(record, Record) and record.installed):
            raise HttpError(409, f"request {call.path['id']} is {record.state}, so it has no rules")
        return reply(Tracing(self.core, self._tables, call.tenant).request(record))

    def measures(self, call: Call) -> Response:
        """Show what a request is measured to get: its meters' counts, its loss and its delay."""
        record, tenant = self._record(call), call.tenant_name
        return reply(self._wait(measures_view(self.core, self._sensors, record, tenant)))

    def trace_packet(self, call: Call) -> Response:
        """Follow any packet and its reply, and say where and why either is dropped."""
        query: PacketQuery = call.query
        match = Match.parse(query.model_dump(exclude={"source", "destination"}))
        ends, group = [(query.source, "source")], as_address(query.destination)
        ends += [] if group and group.is_multicast else [(query.destination, "destination")]
        self._intake.permit(call.tenant, ends)
        self._wait(self._intake.locate((query.source, query.destination)))
        tracing = Tracing(self.core, self._tables, call.tenant)
        return reply(tracing.packet(query.source, query.destination, match))

    def diagnosis(self, call: Call) -> Response:
        """Name each mismatch between the file and the network, and each misconfiguration."""
        self._wait(self._doctor.examine(), bulk=True)
        faults = fault_findings(self.core.faults)
        return reply({"findings": list(map(finding_view, [*self._doctor.findings(), *faults]))})

    def _tables(self, switch: str) -> Iterable[Rule]:
        return self._wait(read_rules(self._switches.channel(switch)), bulk=True)

    def topology(self, call: Call) -> Response:
        """Show the network as discovered, with use and capacity."""
        return reply(self._wait(inspection.topology_view(self.core, call.tenant)))

    def instances(self, call: Call) -> Response:
        """List the instances of functions, with counters read from their servers."""
        return reply(
            self._wait(inspection.instances_view(self.core, self._fleet, call.tenant_name))
        )

    def flows(self, call: Call) -> Response:
        """Read a switch's flows, groups, meters and counters."""
        name, known = call.path["name"], list(self.core.topology.switches)
        if name not in known:
            raise HttpError(404, unknown("switch", name, known))
        channel = self._switches.channel(name)
        reading = inspection.tables_view(self.core, channel, call.tenant_name)
        return reply(self._wait(reading, bulk=True))

    def caller(self, call: Call) -> Response:
        """Say whose token this is, and whether it may change anything."""
        view: CallerView = {"role": "reader" if call.read_only else "writer"}
        if call.tenant:
            view = {"role": "tenant", "tenant": call.tenant.name}
        return reply(view)

    def metrics(self, call: Call) -> Response:
        """Give the metrics, for Prometheus to scrape."""
        text = self._wait(self._metrics.scrape(call.tenant), bulk=True)
        return Response(text, content_type=CONTENT_TYPE)

    def openapi(self, call: Call) -> Response:
        """Describe this API."""
        return reply(self._document)

    @cached_property
    def _document(self) -> dict[str, Any]:
        return document(self.routes())


@contextmanager
def _located(outer: Location | None, **renamed: str) -> Iterator[None]:
    """Restates errors that name a request by its index: within an `outer` field, or without it."""

    def locate(problem: FieldProblem) -> FieldProblem:
        where = problem.location
        if where and isinstance(where[0], int):  # a request's index, and not a setting
            where = (*outer, *where) if outer else where[1:]
        if where and where[0] in renamed:
            where = (renamed[str(where[0])],)
        return FieldProblem(where, problem.message)

    try:
        yield
    except InputError as error:
        raise type(error)(*map(locate, error.problems)) from None
