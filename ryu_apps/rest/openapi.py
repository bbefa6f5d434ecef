"""The OpenAPI document, generated from the routing table and the types that it names."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from inspect import getdoc
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from netmodel.fields import Name
from ryu_apps.rest import examples
from ryu_apps.rest.guard import HEALTH_PATH
from ryu_apps.rest.http import Reply, Route
from ryu_apps.rest.messages import MAX_BODY_BYTES
from ryu_apps.rest.replies import SQLITE

Json = dict[str, Any]

#: What `Application` may answer before a handler runs, or when one fails.
_ON_ANY_ROUTE = {
    400: Reply("The URL is not UTF-8, or the body is not JSON."),
    401: Reply("The token is missing or wrong."),
    403: Reply("The token may not do this, or the call comes from a page on another origin."),
    411: Reply("The body is chunked."),
    413: Reply(f"The body is over {MAX_BODY_BYTES} bytes, or has too many values."),
    414: Reply("The URL is too long."),
    422: Reply("Bad input. `problems` names each field at fault."),
    429: Reply("The tenant is over its `max_calls_per_s`. Nothing has changed."),
    500: Reply("A fault in the controller, whose log has the details."),
    503: Reply("This is a standby, or a switch or the store that the call needs has failed."),
}
_WITH_A_BODY = {408: Reply("The body took too long to arrive.")}
_HEADERS = {
    201: {"Location": {"description": "The request's URL.", "schema": {"type": "string"}}},
    401: {"WWW-Authenticate": {"schema": {"type": "string"}}},
    429: {"Retry-After": {"description": "The seconds to wait.", "schema": {"type": "integer"}}},
}
_BEARER = {
    "type": "http",
    "scheme": "bearer",
    "description": "Needed if the controller has a token or tenants. The read-only token may only "
    "GET, and a tenant's sees and changes only that tenant's requests.",
}
_MEDIA_TYPES = {str: "text/plain", bytes: SQLITE}
_REF = "#/components/schemas/{model}"


class _Untitled(GenerateJsonSchema):
    """Leaves out the titles that would only repeat each field's name."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def document(routes: Sequence[Route]) -> Json:
    """OpenAPI 3.1 for the routes that are not public files."""
    routes = [route for route in routes if not route.public]
    bodies = [route.body for route in routes]
    bodies += [reply.body for route in routes for reply in _replies(route).values()]
    by_key, definitions = TypeAdapter.json_schemas(
        [(body, "validation", TypeAdapter(body)) for body in dict.fromkeys(bodies) if body],
        ref_template=_REF,
        schema_generator=_Untitled,
    )
    schemas = {body: schema for (body, _), schema in by_key.items()}
    components = definitions["$defs"]
    # A view holds its request as plain data, so its type does not say which.
    components["RequestView"]["properties"]["request"] = {"$ref": _REF.format(model="Request")}
    paths: dict[str, Json] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Sluice",
            "version": version("sluice-sdn"),
            "description": "Admits unicast, multicast and service-chain requests to a network.",
        },
        "security": [{"bearer": []}, {}],
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"bearer": _BEARER}},
    }


def _replies(route: Route) -> dict[int, Reply]:
    replies = {**_ON_ANY_ROUTE, **(_WITH_A_BODY if route.body else {}), **route.replies}
    if route.path == HEALTH_PATH:
        del replies[401], replies[429]
    return dict(sorted(replies.items()))


def _operation(route: Route, schemas: dict[Any, Json]) -> Json:
    summary, _, rest = (getdoc(route.handler) or "").partition(". ")
    operation: Json = {
        "operationId": route.handler.__name__,
        "summary": summary.removesuffix("."),
        "parameters": _parameters(route),
        "responses": {
            str(status): _response(status, reply, schemas)
            for status, reply in _replies(route).items()
        },
    }
    if rest:
        operation["description"] = rest
    if route.body:
        named = {name: {"value": value} for name, value in examples.BODIES[route.body].items()}
        content = {"application/json": {"schema": schemas[route.body], "examples": named}}
        operation["requestBody"] = {"required": True, "content": content}
    if route.path == HEALTH_PATH:
        operation["security"] = []
    return operation


def _parameters(route: Route) -> list[Json]:
    parameters = [
        {
            "name": name,
            "in": "path",
            "required": True,
            "schema": TypeAdapter(Name).json_schema(),
            "example": examples.NAMES[collection or name],
        }
        for collection, name in re.findall(r"(\w*)/\{(\w+)\}", route.path)
    ]
    query = route.query.model_json_schema(schema_generator=_Untitled)
    for name, schema in query["properties"].items():
        parameter = {"name": name, "in": "query", "description": schema.pop("description")}
        if name in query.get("required", ()):
            parameter["required"] = True
        # A URL cannot spell null: an optional parameter is left out instead.
        one, *more = (s for s in schema.get("anyOf", [schema]) if s.get("type") != "null")
        parameters.append({**parameter, "schema": {"anyOf": [one, *more]} if more else one})
    return parameters


def _response(status: int, reply: Reply, schemas: dict[Any, Json]) -> Json:
    response: Json = {"description": reply.meaning}
    if reply.body:
        media = {"schema": schemas[reply.body]}
        if example := examples.REPLIES.get((status, reply.body)):
            media["example"] = example
        response["content"] = {_MEDIA_TYPES.get(reply.body, "application/json"): media}
    if status in _HEADERS:
        response["headers"] = _HEADERS[status]
    return response
