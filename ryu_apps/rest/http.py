"""From a call to its handler and back: routing, validation, and errors as status codes."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

import webob
from pydantic import ConfigDict
from routes import Mapper

from netmodel.api import ErrorView
from netmodel.errors import InputError, SluiceError, shorten
from netmodel.fields import Model
from netmodel.tenants import Forbidden, Tenant, name_of
from ryu_apps.access import Access
from ryu_apps.framework import HubLoop, Wsgi
from ryu_apps.rest.body import parse_body
from ryu_apps.rest.callers import Callers
from ryu_apps.rest.errors import INTERNAL_ERROR
from ryu_apps.rest.errors import HttpError as HttpError
from ryu_apps.rest.guard import HEALTH_PATH, Guard
from ryu_apps.rest.guests import hosted
from ryu_apps.rest.messages import Exchange, refusal
from ryu_apps.rest.messages import Response as Response
from ryu_apps.rest.messages import reply as reply

log = logging.getLogger(__name__)


class Query(Model):
    """Query parameters, which arrive as text. This base takes none."""

    model_config = ConfigDict(strict=False)


def listed(given: object) -> object:
    """A query parameter that may be repeated, as a list even if it is given once."""
    return [given] if isinstance(given, str) else given


class Call(NamedTuple):
    """A request to the API, validated."""

    path: dict[str, str]
    query: Any
    body: Any
    #: Who calls, unless that is an operator, who sees everything.
    tenant: Tenant | None = None
    read_only: bool = False

    @property
    def tenant_name(self) -> str | None:
        """The name that the caller's requests are kept under."""
        return name_of(self.tenant)


class Reply(NamedTuple):
    """What a status means, and the type of its body: None for none, `str` or `bytes`."""

    meaning: str
    body: Any = ErrorView


class Route(NamedTuple):
    """One operation of the API.

    `replies` are the handler's own statuses. A `public` route needs no token, and stays out of
    the OpenAPI document. Only a handler that keeps `tenants` to their own may be called by them.
    Without `readers`, even a GET needs the read-write token.
    """

    method: str
    path: str
    handler: Callable[[Call], Response]
    query: type[Query] = Query
    body: type[Model] | None = None
    replies: Mapping[int, Reply] = {}
    public: bool = False
    tenants: bool = False
    readers: bool = True


class _Target(NamedTuple):
    """A path without its escapes, and what the table has for it: a template, or None."""

    path: str
    template: str | None
    values: dict[str, str]
    methods: Mapping[str, Route]


@cache
def _no_query(model: type[Query]) -> Query:
    return model.parse({})


class Application:
    """Answers calls from a table of routes.

    `check_call` sees the method and path of each call that has got in, and may raise `HttpError`.
    `others` serves the paths that are not in the table, behind the same guard. Tenants are held
    to their rates and turns on `loop`.
    """

    def __init__(
        self,
        routes: Sequence[Route],
        access: Access | None = None,
        check_call: Callable[[str, str], None] = lambda method, path: None,
        others: Wsgi | None = None,
        loop: HubLoop | None = None,
    ) -> None:
        self._check_call, self._loop = check_call, loop
        self._callers: Callers | None = None
        self.trust(access or Access())
        self._others = hosted(others) if others else None
        self._mapper = Mapper()
        self._find = lru_cache(maxsize=64)(self._look_up)
        self._routes: dict[str, dict[str, Route]] = {}
        for route in routes:
            if route.path not in self._routes:
                self._mapper.connect(route.path, route.path)
            self._routes.setdefault(route.path, {})[route.method] = route

    def trust(self, access: Access) -> None:
        """Take just these tokens from the next call on."""
        self._guard = Guard(access)
        if self._loop and access.tenant_tokens and not self._callers:
            self._callers = Callers(self._loop)

    def __call__(self, exchange: Exchange) -> Response | Wsgi:
        """The response, or the other applications if the call is theirs to answer."""
        try:
            return self._dispatch(exchange)
        except SluiceError as error:
            # Its frames may hold a large body, in a cycle that collections would pass over.
            error.__traceback__ = error.__context__ = None
            return _explained(error)
        except Exception:
            log.exception("%s %r failed", exchange.method, exchange.path)
            return reply({"error": INTERNAL_ERROR}, 500)

    def _look_up(self, escaped: str) -> _Target | None:
        """None if the path is not UTF-8."""
        try:
            path = unquote_to_bytes(escaped.encode("latin-1")).decode()
        except UnicodeDecodeError:
            return None
        if found := self._mapper.routematch(path):
            values, matched = found
            return _Target(path, matched.name, values, self._routes[matched.name])
        return _Target(path, None, {}, {})

    def _dispatch(self, exchange: Exchange) -> Response | Wsgi:
        method, headers, target = exchange.method, exchange.headers, self._find(exchange.path)
        route = target.methods.get("GET" if method == "HEAD" else method) if target else None
        public, caller = bool(route and route.public), self._guard.identify(headers)
        if self._callers:
            is_health = target is not None and target.path == HEALTH_PATH
            self._callers.let_in(caller, method, counted=not (public or is_health))
        if exchange.framing_error:
            raise exchange.framing_error
        parameters = _parameters(exchange.query) if exchange.query else {}
        if target is None or parameters is None:
            raise HttpError(400, "the URL is not UTF-8")
        tenant = self._guard.check(caller, method, target.path, headers, public)
        self._check_call(method, target.path)
        is_ours = target.template or target.path.startswith("/v1/")
        guests = None if is_ours else self._others
        if tenant and (guests or (route and not route.tenants)):
            raise HttpError(403, "this call is for operators, and the token is a tenant's")
        if route and not route.readers and caller.role == "reader":
            raise HttpError(403, "this call needs the read-write token, and the token is read-only")
        if guests:
            return guests
        if target.template is None:
            raise HttpError(404, f"there is nothing at {shorten(target.path)}")
        if route is None:
            allowed = ", ".join(target.methods)
            raise HttpError(405, f"{target.template} takes {allowed}", Allow=allowed)
        query = route.query.parse(parameters) if parameters else _no_query(route.query)
        body = parse_body(exchange.read_body(), route.body) if route.body else None
        return route.handler(Call(target.values, query, body, tenant, caller.role == "reader"))


def _explained(error: SluiceError) -> Response:
    if isinstance(error, InputError):
        problems: ErrorView = {
            "error": str(error),
            "problems": [{"field": p.field, "message": p.message} for p in error.problems],
        }
        return reply(problems, 403 if isinstance(error, Forbidden) else 422)
    if isinstance(error, HttpError):
        return refusal(error)
    return reply({"error": str(error)}, 503)


def _parameters(query: str) -> dict[str, Any] | None:
    """A list for a name that is repeated. None if the query is not UTF-8."""
    try:
        parameters: dict[str, Any] = webob.Request({"QUERY_STRING": query}).GET.mixed()
    except UnicodeDecodeError:
        return None
    return parameters
