"""The OpenAPI document, and the client's weight."""

import subprocess
import sys
from unittest.mock import Mock

import pytest
import schemathesis

from ryu_apps.access import Access
from ryu_apps.rest import examples
from ryu_apps.rest.api import Api
from ryu_apps.rest.http import Application, Route, reply
from ryu_apps.rest.openapi import document
from tests.ryu_apps.calls import answer
from tests.spec import validate

PAGE = Route("GET", "/", lambda call: reply("a page"), public=True)


@pytest.fixture(scope="module")
def routes():
    return [*Api(*(Mock() for _ in range(9))).routes(), PAGE]


@pytest.fixture(scope="module")
def spec(routes):
    return document(routes)


def test_it_is_valid_openapi(spec):
    schemathesis.openapi.from_dict(spec).validate()


def test_each_route_but_a_public_one_is_described(routes, spec):
    assert PAGE.path not in spec["paths"]
    for route in routes[:-1]:
        operation = spec["paths"][route.path][route.method.lower()]
        assert operation["summary"]
        assert min(operation["responses"]).startswith("2")


def test_the_examples_fit_their_types(spec):
    for model, named in examples.BODIES.items():
        for value in named.values():
            model.parse(value)
            validate(spec, {"$ref": f"#/components/schemas/{model.__name__}"}, value)
    for (_, view), value in examples.REPLIES.items():
        validate(spec, {"$ref": f"#/components/schemas/{view.__name__}"}, value)


def test_only_health_and_public_routes_go_without_the_token(routes, spec, tmp_path):
    (tmp_path / "token").write_text("a-token-that-is-long-enough")
    application = Application(routes, Access(token_file=tmp_path / "token"))
    assert answer(application, "GET", "/").status == 200
    assert answer(application, "POST", "/").status == 401
    for path, methods in spec["paths"].items():
        for method, operation in methods.items():
            if operation.get("security") != []:
                refusal = answer(application, method.upper(), path)
                assert refusal.status == 401
                content = operation["responses"]["401"]["content"]
                validate(spec, content[refusal.headers["Content-Type"]]["schema"], refusal.json)


def test_every_route_but_health_may_answer_429(spec):
    for path, methods in spec["paths"].items():
        for operation in methods.values():
            headers = operation["responses"].get("429", {}).get("headers", {})
            assert ("Retry-After" in headers) == (path != "/healthz")


def test_the_client_loads_neither_numba_nor_the_framework():
    code = "import sys; from sluice import Client; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "sluice.client" in loaded
    assert not loaded & {"numba", "numpy", "os_ken", "ryu", "eventlet", "ryu_apps"}
