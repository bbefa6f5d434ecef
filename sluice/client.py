"""A typed client for the REST API, on the standard library alone."""

import http.client
import json
import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from netmodel.amendment import Amendment
from netmodel.api import (
    ApplyView,
    AvailabilityView,
    BatchView,
    CallerView,
    DiagnosisView,
    DrainView,
    EventPage,
    EventView,
    FindingView,
    HealthView,
    InstanceView,
    LayoutView,
    LinkDrainView,
    LinkLoadView,
    MeasuresView,
    OptimizeView,
    PacketTraceView,
    ReleasedView,
    ReloadView,
    RequestPage,
    RequestView,
    SwitchDrainView,
    TablesView,
    TopologyView,
    TraceView,
)
from netmodel.decision import State
from netmodel.errors import SluiceError
from netmodel.request import Request
from netmodel.tokens import TOKEN_VARIABLE, checked_token, read_token

DEFAULT_URL = "http://127.0.0.1:8080"
#: How long one long poll waits for an event, and how much longer `follow` waits for a restart.
_FOLLOW_S, _RESTART_S = 20, 60
#: With less time left than this, a 429 tells the caller more than a timeout would.
_LEAST_CALL_S = 0.5

RequestLike = Request | Mapping[str, Any]


class Unreachable(SluiceError):
    """No controller answered."""


class ApiError(SluiceError):
    """The controller refused a call. A rejected request is a decision, not an error."""

    def __init__(self, status: int, body: Any) -> None:
        fields = body if isinstance(body, dict) else {}
        message = fields.get("error") or f"the server answered with status {status}"
        #: The leader's URL, if a standby answered and knows it.
        self.leader: str | None = fields.get("leader")
        if self.leader:
            message += f"; call the leader with --url {self.leader}"
        elif status == 401:
            message += f"; set {TOKEN_VARIABLE} or give --token-file"
        super().__init__(message)
        self.status = status
        self.body = body


class Client:
    """Calls one controller. It keeps no connection open, so threads may share it.

    `token` defaults to SLUICE_TOKEN. `ca` replaces the system's authorities for an https URL.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        timeout_s: float = 300,
        token: str | None = None,
        ca: Path | None = None,
    ) -> None:
        self.url = url if "://" in url else f"http://{url}"
        self.timeout_s = timeout_s
        try:
            parts = urlsplit(self.url)
            self._host, self._port, self._prefix = (
                parts.hostname,
                parts.port,
                parts.path.rstrip("/"),
            )
        except ValueError:
            self._host = None
        if not self._host or parts.scheme not in ("http", "https"):
            raise SluiceError(f"expected a URL such as {DEFAULT_URL}, not {url!r}")
        if ca and parts.scheme != "https":
            raise SluiceError(f"--ca needs an https URL, not {self.url}")
        try:
            self._tls = ssl.create_default_context(cafile=ca) if parts.scheme == "https" else None
        except OSError as error:
            raise SluiceError(f"--ca: cannot use {ca}: {error.strerror}") from None
        self._headers = {"Content-Type": "application/json"}
        token = checked_token(token, "token") if token else read_token(None, "", TOKEN_VARIABLE)
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def submit(self, request: RequestLike, dry_run: bool = False) -> RequestView:
        """Ask for a request to be carried. The decision's `state` says whether it is."""
        path = "/v1/requests?dry_run=true" if dry_run else "/v1/requests"
        decision: RequestView = self._call("POST", path, _plain(request), also=409)
        return decision

    def submit_batch(
        self,
        requests: Iterable[RequestLike],
        dry_run: bool = False,
        jointly: bool = False,
        atomic: bool = False,
    ) -> BatchView:
        """Have requests decided as one time slot: in order, `jointly`, or all or none."""
        ways = {name: True for name, on in (("jointly", jointly), ("atomic", atomic)) if on}
        body = {"requests": list(map(_plain, requests)), **ways}
        batch: BatchView = self._call("POST", "/v1/batches" + "?dry_run=true" * dry_run, body)
        return batch

    def apply(
        self, requests: Iterable[RequestLike], name: str, prune: bool = False, dry_run: bool = False
    ) -> ApplyView:
        """Have the requests of the file `name` be these. With a `reason`, nothing has changed."""
        body = {"name": name, "requests": list(map(_plain, requests)), "prune": prune}
        path = "/v1/apply" + "?dry_run=true" * dry_run
        applied: ApplyView = self._call("POST", path, body, also=409)
        return applied

    def requests(
        self, state: State | None = None, **filters: str | bool | list[str] | None
    ) -> Iterator[RequestView]:
        """The requests that match `state`, `source`, `destination`, `switch`, `on`, `tenant`,
        `search`, `label`, `at_risk`, `faulty`, `in_force` and `timed`, in the order that `sort`
        and `order` give.
        """
        given = {"state": state, **filters}
        query = {name: value for name, value in given.items() if value not in (None, "")}
        offset: int | None = 0
        while offset is not None:
            page: RequestPage = self._call(
                "GET", f"/v1/requests?{urlencode({**query, 'offset': offset}, doseq=True)}"
            )
            yield from page["requests"]
            offset = page["next_offset"]

    def request(self, request_id: str) -> RequestView:
        """One request."""
        decision: RequestView = self._call("GET", _request_path(request_id))
        return decision

    def amend(
        self, request_id: str, changes: Amendment | Mapping[str, Any], dry_run: bool = False
    ) -> RequestView:
        """Change a request. Failing that, it comes back as it was, `refused` for a `reason`."""
        if isinstance(changes, Amendment):  # a field set to None differs from one left out
            changes = changes.model_dump(mode="json", exclude_unset=True)
        path = _request_path(request_id) + ("?dry_run=true" if dry_run else "")
        decision: RequestView = self._call("PATCH", path, changes, also=409)
        return decision

    def release(self, request_id: str) -> list[str]:
        """End a request. Returns the switches that keep its rules until they reconnect."""
        answer = self._call("DELETE", _request_path(request_id))
        return list(answer["pending_switches"]) if answer else []

    def release_labelled(self, *labels: str, dry_run: bool = False) -> ReleasedView:
        """End every request that has all of some labels, such as `team=physics`."""
        path = f"/v1/requests?{urlencode({'label': labels}, doseq=True)}"
        released: ReleasedView = self._call("DELETE", path + "&dry_run=true" * dry_run)
        return released

    def trace(self, request_id: str) -> TraceView:
        """A packet of the request, walked through the switches' tables."""
        trace: TraceView = self._call("GET", f"{_request_path(request_id)}/trace")
        return trace

    def measures(self, request_id: str) -> MeasuresView:
        """What a request is measured to get, and why some of that is not measured."""
        measures: MeasuresView = self._call("GET", f"{_request_path(request_id)}/measures")
        return measures

    def trace_packet(
        self, source: str, destination: str, **match: str | int | None
    ) -> PacketTraceView:
        """Any packet and its reply. `match` may give `protocol`, the two ports and `dscp`."""
        query = _query(source=source, destination=destination, **match)
        trace: PacketTraceView = self._call("GET", f"/v1/trace{query}")
        return trace

    def diagnosis(self) -> list[FindingView]:
        """What is wrong with the network or its file; nothing if they are sound."""
        diagnosis: DiagnosisView = self._call("GET", "/v1/diagnosis")
        return diagnosis["findings"]

    def topology(self) -> TopologyView:
        """The network as discovered."""
        topology: TopologyView = self._call("GET", "/v1/topology")
        return topology

    def layout(self) -> LayoutView:
        """Where to draw each switch."""
        layout: LayoutView = self._call("GET", "/v1/layout")
        return layout

    def link(self, a: str, b: str, limit: int | None = None) -> LinkLoadView:
        """A link's booked and recently measured load, and the largest requests on it."""
        path = f"/v1/links/{quote(a, safe='')}/{quote(b, safe='')}"
        load: LinkLoadView = self._call("GET", path + _query(limit=limit))
        return load

    def instances(self) -> list[InstanceView]:
        """The instances of functions, with their counters."""
        return list(self._call("GET", "/v1/instances")["instances"])

    def logs(self, instance: str) -> list[str]:
        """The last lines of an instance's output."""
        return list(self._call("GET", f"/v1/instances/{quote(instance, safe='')}/logs")["lines"])

    def availability(
        self,
        source: str,
        destination: str,
        start_at: float | str | None = None,
        duration_s: float | None = None,
        mbps: float | None = None,
    ) -> AvailabilityView:
        """The largest rate that fits in a window, and the earliest start for `mbps`."""
        query = _query(
            source=source,
            destination=destination,
            start_at=start_at,
            duration_s=duration_s,
            mbps=mbps,
        )
        found: AvailabilityView = self._call("GET", f"/v1/availability{query}")
        return found

    def events(
        self,
        request_id: str | None = None,
        after: int | None = None,
        before: int | None = None,
        limit: int | None = None,
        wait_s: float | None = None,
        search: str | None = None,
    ) -> EventPage:
        """A page of events, by default the latest. For one request, its byte counts too."""
        path = "/v1/events" if request_id is None else f"{_request_path(request_id)}/events"
        query = _query(after=after, before=before, limit=limit, wait_s=wait_s, search=search)
        page: EventPage = self._call("GET", path + query)
        return page

    def follow(
        self, request_id: str | None = None, after: int | None = None
    ) -> Iterator[EventView]:
        """Stream events from now, or after event number `after`, across controller restarts."""
        after = self.events(request_id, limit=1)["last"] if after is None else after
        heard_at = time.monotonic()
        while True:
            try:
                page = self.events(request_id, after, wait_s=min(_FOLLOW_S, self.timeout_s / 2))
            except (Unreachable, ApiError) as error:
                passing = isinstance(error, Unreachable) or error.status in (429, 503)
                if not passing or time.monotonic() - heard_at > _FOLLOW_S + _RESTART_S:
                    raise
                time.sleep(0.25)
                continue
            yield from page["events"]
            after, heard_at = page["last"], time.monotonic()

    def optimize(self, dry_run: bool = False) -> OptimizeView:
        """Move every request that has a shorter route."""
        moved: OptimizeView = self._call("POST", "/v1/optimize" + "?dry_run=true" * dry_run)
        return moved

    def drain(self, server: str, dry_run: bool = False) -> DrainView:
        """Close a server to new instances, and move those that it has."""
        drained: DrainView = self._call("POST", _drain_path("servers", server, dry_run=dry_run))
        return drained

    def drain_switch(self, switch: str, dry_run: bool = False) -> SwitchDrainView:
        """Close a switch and its servers, and move what passes through them."""
        path = _drain_path("switches", switch, dry_run=dry_run)
        drained: SwitchDrainView = self._call("POST", path)
        return drained

    def drain_link(self, a: str, b: str, dry_run: bool = False) -> LinkDrainView:
        """Close the link between two switches, and move the routes that it has."""
        drained: LinkDrainView = self._call("POST", _drain_path("links", a, b, dry_run=dry_run))
        return drained

    def reopen(self, server: str) -> None:
        """Let a drained server take instances again."""
        self._call("DELETE", _drain_path("servers", server))

    def reopen_switch(self, switch: str) -> None:
        """Let a drained switch take routes again."""
        self._call("DELETE", _drain_path("switches", switch))

    def reopen_link(self, a: str, b: str) -> None:
        """Let a drained link take routes again."""
        self._call("DELETE", _drain_path("links", a, b))

    def reload(self, dry_run: bool = False) -> ReloadView:
        """Have the controller read its network file, tenants, tokens and certificates again."""
        reloaded: ReloadView = self._call("POST", "/v1/reload" + "?dry_run=true" * dry_run)
        return reloaded

    def backup(self) -> bytes:
        """A copy of the store, as an SQLite file."""
        data = self._call("GET", "/v1/backup")
        if not data.startswith(b"SQLite format 3"):
            raise Unreachable(f"the server at {self.url} is not a Sluice controller")
        return bytes(data)

    def flows(self, switch: str) -> TablesView:
        """The flows, groups and meters of a switch."""
        tables: TablesView = self._call("GET", f"/v1/switches/{quote(switch, safe='')}/flows")
        return tables

    def health(self) -> HealthView:
        """Whether the controller is ready."""
        health: HealthView = self._call("GET", "/healthz", also=503)
        return health

    def caller(self) -> CallerView:
        """What this client's token may do."""
        caller: CallerView = self._call("GET", "/v1/caller")
        return caller

    def metrics(self) -> str:
        """The metrics, in Prometheus's text format."""
        return str(self._call("GET", "/metrics"))

    def openapi(self) -> dict[str, Any]:
        """The OpenAPI document."""
        return dict(self._call("GET", "/openapi.json"))

    def _call(self, method: str, path: str, body: Any = None, also: int | None = None) -> Any:
        status, answer = self.send(
            method, path, None if body is None else json.dumps(body).encode()
        )
        failed = isinstance(answer, dict) and "error" in answer
        if status >= 300 and (status != also or failed):
            raise ApiError(status, answer)
        return answer

    def send(self, method: str, path: str, body: bytes | None = None) -> tuple[int, Any]:
        """Make any call. Returns the status and the decoded body, whatever they are.

        After a 429 it waits as it is told and calls again, for as long as `timeout_s` allows.
        """
        deadline, left_s = time.monotonic() + self.timeout_s, self.timeout_s
        while True:
            response, answer = self._send_once(method, path, body, left_s)
            if response.status != 429:
                return response.status, answer
            told = response.getheader("Retry-After", "")
            wait_s = max(1, int(told)) if told.isdecimal() else 1
            left_s = deadline - time.monotonic() - wait_s
            if left_s < _LEAST_CALL_S:
                return response.status, answer
            time.sleep(wait_s)

    def _send_once(
        self, method: str, path: str, body: bytes | None, timeout_s: float
    ) -> tuple[http.client.HTTPResponse, Any]:
        assert self._host
        host, port = self._host, self._port
        connection = (
            http.client.HTTPSConnection(host, port, timeout=timeout_s, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(host, port, timeout=timeout_s)
        )
        try:
            connection.connect()
            # A body that is too large is refused before all of it is sent.
            with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
                connection.request(method, self._prefix + path, body, self._headers)
            response = connection.getresponse()
            raw = response.read()
            if path == "/metrics" and response.status == 200:
                return response, raw.decode()
            if path == "/v1/backup" and response.status == 200:
                return response, raw
            return response, json.loads(raw) if raw else None
        except ssl.SSLCertVerificationError as error:
            raise Unreachable(
                f"cannot trust {self.url} ({error.verify_message}); name its authority with --ca"
            ) from None
        except (OSError, http.client.HTTPException) as error:
            raise Unreachable(
                f"no controller answers at {self.url} ({error}); start one with `sluice up mesh`, "
                "or name another with --url"
            ) from None
        except ValueError:
            raise Unreachable(f"the server at {self.url} is not a Sluice controller") from None
        finally:
            connection.close()


def _request_path(request_id: str) -> str:
    return f"/v1/requests/{quote(request_id, safe='')}"


def _drain_path(*names: str, dry_run: bool = False) -> str:
    path = "/".join(quote(name, safe="") for name in names)
    return f"/v1/{path}/drain{'?dry_run=true' if dry_run else ''}"


def _query(**parameters: str | float | None) -> str:
    given = urlencode({name: value for name, value in parameters.items() if value is not None})
    return f"?{given}" if given else ""


def _plain(request: RequestLike) -> Mapping[str, Any]:
    if isinstance(request, Request):
        return request.model_dump(mode="json", exclude_defaults=True)
    return request
