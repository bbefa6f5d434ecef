"""From WSGI to handlers and back: routing, JSON, and errors as status codes."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import pydantic_core
from pydantic import ConfigDict
from routes import Mapper
from webob import Request, Response

from netmodel.api import ErrorView
from netmodel.errors import InputError, SluiceError, shorten
from netmodel.fields import Model
from netmodel.tenants import Forbidden, Tenant, name_of
from ryu_apps.access import Access
from ryu_apps.rest.body import framing_error, read_body
from ryu_apps.rest.errors import HttpError as HttpError
from ryu_apps.rest.guard import Guard

log = logging.getLogger(__name__)


class Query(Model):
    """Query parameters, which arrive as text. This base takes none."""

    model_config = ConfigDict(strict=False)


class Call(NamedTuple):
    """A request to the API, validated."""

    path: dict[str, str]
    query: Any
    body: Any
    #: Who calls, unless that is an operator, who sees everything.
    tenant: Tenant | None = None

    @property
    def tenant_name(self) -> str | None:
        """The name that the caller's requests are kept under."""
        return name_of(self.tenant)


class Reply(NamedTuple):
    """What a status means, and the type of its body: None for none, `str` for plain text."""

    meaning: str
    body: Any = ErrorView


class Route(NamedTuple):
    """One operation of the API.

    `replies` are the handler's own statuses. A `public` route needs no token, and stays out of
    the OpenAPI document. Only a handler that keeps `tenants` to their own may be called by them.
    """

    method: str
    path: str
    handler: Callable[[Call], Response]
    query: type[Query] = Query
    body: type[Model] | None = None
    replies: Mapping[int, Reply] = {}
    public: bool = False
    tenants: bool = False


def reply(body: Any, status: int = 200, **headers: str) -> Response:
    """A JSON response."""
    fields = [("Content-Type", "application/json"), *headers.items()]
    return Response(pydantic_core.to_json(body), status, fields)


@cache
def _no_query(model: type[Query]) -> Query:
    return model.parse({})


class Application:
    """A WSGI application over a table of routes.

    `gate` sees the method and path of each call that has got in, and may raise `HttpError`.
    `others` serves the paths that are not in the table, behind the same guard.
    """

    def __init__(
        self,
        routes: Sequence[Route],
        access: Access | None = None,
        gate: Callable[[str, str], None] = lambda method, path: None,
        others: Callable[..., Iterable[bytes]] | None = None,
    ) -> None:
        self._guard = Guard(access or Access())
        self._gate, self._others = gate, others
        mapper = Mapper()
        self._match = lru_cache(maxsize=64)(mapper.routematch)
        self._routes: dict[str, dict[str, Route]] = {}
        for route in routes:
            if route.path not in self._routes:
                mapper.connect(route.path, route.path)
            self._routes.setdefault(route.path, {})[route.method] = route

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        request = Request(environ)
        if error := framing_error(request):
            response = reply({"error": str(error)}, error.status, Connection="close")
        else:
            response = self._respond(request)
        response.headerlist.append(("X-Content-Type-Options", "nosniff"))
        body: Iterable[bytes] = response(environ, start_response)
        return body

    def _respond(self, request: Request) -> Response:
        try:
            return self._dispatch(request)
        except InputError as error:
            problems: ErrorView = {
                "error": str(error),
                "problems": [{"field": p.field, "message": p.message} for p in error.problems],
            }
            return reply(problems, 403 if isinstance(error, Forbidden) else 422)
        except HttpError as error:
            return reply({"error": str(error), **error.fields}, error.status, **error.headers)
        except SluiceError as error:
            return reply({"error": str(error)}, 503)
        except Exception:
            log.exception("%s %r failed", request.method, request.environ.get("PATH_INFO"))
            return reply({"error": "internal error; the controller's log has the details"}, 500)

    def _dispatch(self, request: Request) -> Response:
        try:
            path, parameters = request.path_info, request.GET.mixed()
        except UnicodeDecodeError:
            raise HttpError(400, "the URL is not UTF-8") from None
        values, matched = self._match(path) or ({}, None)
        methods = self._routes[matched.name] if matched else {}
        route = methods.get("GET" if request.method == "HEAD" else request.method)
        tenant = self._guard.check(
            request.method, path, request.headers, bool(route and route.public)
        )
        self._gate(request.method, path)
        guests = matched is None and not path.startswith("/v1/") and self._others
        if tenant and (guests or (route and not route.tenants)):
            raise HttpError(403, "this call is for operators, and the token is a tenant's")
        if guests:
            theirs: Response = request.get_response(guests)
            return theirs
        if matched is None:
            raise HttpError(404, f"there is nothing at {shorten(path)}")
        if route is None:
            allowed = ", ".join(methods)
            raise HttpError(405, f"{matched.name} takes {allowed}", Allow=allowed)
        query = route.query.parse(parameters) if parameters else _no_query(route.query)
        body = read_body(request, route.body) if route.body else None
        return route.handler(Call(values, query, body, tenant))
