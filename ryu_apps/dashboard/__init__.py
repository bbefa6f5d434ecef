"""The dashboard: static files that call the REST API like any other client."""

from importlib.resources import files
from pathlib import PurePath

from pydantic import ConfigDict

from netmodel.errors import quote
from ryu_apps.rest.http import Call, HttpError, Query, Response, Route

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


class _PageQuery(Query):
    """The page keeps its search and its order in the query, and reads them itself."""

    model_config = ConfigDict(extra="ignore")


def routes() -> list[Route]:
    """The page and its files. They hold no data, so they need no token."""
    # A name is looked up here and never joined to a path.
    contents = {
        file.name: file.read_bytes()
        for file in (files(__name__) / "static").iterdir()
        if PurePath(file.name).suffix in _TYPES
    }

    def serve(call: Call) -> Response:
        name = call.path.get("name", "index.html")
        if name not in contents:
            raise HttpError(404, f"the dashboard has no file {quote(name)}")
        content_type = f"{_TYPES[PurePath(name).suffix]}; charset=utf-8"
        headers = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
        return Response(contents[name], content_type=content_type, headers=headers)

    return [Route("GET", path, serve, _PageQuery, public=True) for path in ("/", "/static/{name}")]
