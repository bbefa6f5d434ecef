"""The stated limits, against a controller process that has no switches."""

import json
import socket
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from netmodel.api import MAX_BATCH
from netmodel.request import MAX_CHAIN, MAX_DESTINATIONS
from ryu_apps.rest.body import MAX_DEPTH, MAX_VALUES
from ryu_apps.rest.messages import MAX_BODY_BYTES
from tests.live.harness import ControllerProcess

GOOD = {"source": "10.0.0.1", "destinations": ["10.0.0.2"], "mbps": 1}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with ControllerProcess(tmp_path_factory.mktemp("limits")) as controller:
        yield controller.client


def batch(*requests):
    return json.dumps({"requests": requests}).encode()


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b" " * (2 * MAX_BODY_BYTES), 413, "bytes"),
        (b"[" * MAX_DEPTH + b"]" * MAX_DEPTH, 422, "object"),
        (b"[" * (MAX_DEPTH + 1) + b"]" * (MAX_DEPTH + 1), 400, "nested"),
        (b"[" + b"{}," * MAX_VALUES + b"{}]", 413, "values"),
        (batch(*[{}] * (MAX_BATCH + 1)), 422, f"requests: must have at most {MAX_BATCH}"),
        (batch(*[{}] * MAX_BATCH), 422, "requests[0].source"),
        (batch({f"f{i}": 1 for i in range(1000)}), 422, "at most 64 fields"),
        (batch(GOOD | {"chain": ["f"] * (MAX_CHAIN + 1)}), 422, "requests[0].chain: "),
        (
            batch(GOOD | {"destinations": [f"h{i}" for i in range(MAX_DESTINATIONS + 1)]}),
            422,
            "requests[0].destinations: ",
        ),
        (batch(GOOD | {"destinations": ["a", "a"]}), 422, "destinations[1]: a is listed twice"),
        (batch(GOOD | {"mbps": "N"}).replace(b'"N"', b"9" * 1_000_000), 422, "requests[0].mbps"),
        (batch(GOOD | {"id": '\\"' + "[" * 99, "mbps": -1}), 422, "requests[0].mbps"),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else value,
)
def test_a_refusal_says_which_limit(client, body, status, words):
    answered, answer = client.send("POST", "/v1/batches", body)
    assert (answered, words in answer["error"]) == (status, True), answer


def test_a_batch_of_unknown_addresses_names_the_first(client):
    requests = (GOOD | {"source": f"10.1.{i // 250}.{i % 250 + 1}"} for i in range(MAX_BATCH))
    status, answer = client.send("POST", "/v1/batches", batch(*requests))
    assert (status, answer["problems"][0]["field"]) == (422, "requests[0].source")


def test_slow_clients_hold_nobody_up(client):
    with ExitStack() as stack:
        for start in (b"POST /v1/re", b"POST /v1/requests HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"):
            address = ("127.0.0.1", urlsplit(client.url).port)
            stack.enter_context(socket.create_connection(address)).sendall(start)
        assert client.send("POST", "/v1/requests", b"{}")[0] == 422


def test_a_body_of_unstated_length(client):
    assert client.send("POST", "/v1/requests", iter([b"{}"]))[0] == 411
