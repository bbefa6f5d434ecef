"""Bad input, against a controller process that has no switches."""

import http.client
import json
import socket
import subprocess
from urllib.parse import quote, urlsplit

import pytest

from ryu_apps.rest.messages import MAX_BODY_BYTES
from tests.live.harness import SLUICE, ControllerProcess

GOOD = {"source": "h1", "destinations": ["h2"], "mbps": 1}
REQUESTS = "/v1/requests"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("controller")
    hosts = [{"name": name, "switch": "s1"} for name in ("h1", "h2")]
    (folder / "network.json").write_text(json.dumps({"switches": [{"name": "s1"}], "hosts": hosts}))
    with ControllerProcess(folder, folder / "network.json") as controller:
        yield controller.url


@pytest.fixture(scope="module")
def call(url):
    def call(method, path, body=None, **headers):
        connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=20)
        try:
            raw = body if body is None or isinstance(body, bytes) else json.dumps(body)
            connection.request(method, path, raw, headers)
            reply = connection.getresponse()
            assert reply.headers["Content-Type"].startswith("application/json")
            return reply.status, json.loads(reply.read()), reply.headers
        finally:
            connection.close()

    return call


@pytest.mark.parametrize(
    "body",
    [b"", b"{", b"{} x", b"\xff\xfe\xfd"],
    ids=["empty", "open", "trailing", "binary"],
)
def test_a_body_that_is_not_json(call, body):
    status, answer, _ = call("POST", REQUESTS, body)
    assert status == 400
    assert "not JSON" in answer["error"]


@pytest.mark.parametrize("body", [b"null", b"[]", b"3", b'"h1"', b"9" * 5000], ids=len)
@pytest.mark.parametrize("path", [REQUESTS, "/v1/batches"])
def test_a_body_that_is_not_an_object(call, path, body):
    assert call("POST", path, body)[0] == 422


@pytest.mark.parametrize(
    ("change", "field"),
    [
        *(({"mbps": v}, "mbps") for v in (float("nan"), float("inf"), 0, -1, "1", True, 10**400)),
        ({"reverse_mbps": float("nan")}, "reverse_mbps"),
        ({"duration_s": float("inf")}, "duration_s"),
        ({"mpbs": 1}, "mpbs"),
        ({"source": "nobody"}, "source"),
        ({"source": "\ud800"}, "source"),
        ({"destinations": ["h2", "nobody"]}, "destinations[1]"),
        ({"destinations": ["h1"]}, "destinations[0]"),
        ({"destinations": []}, "destinations"),
        ({"destinations": "h2"}, "destinations"),
        ({"match": {"dst_port": 80}}, "match.protocol"),
        ({"match": {"protocol": "udp", "dst_port": 65_536}}, "match.dst_port"),
        ({"match": json.loads("[" * 20 + "]" * 20)}, "match"),
        ({"group": "10.0.0.1"}, "group"),
        *(({"id": v}, "id") for v in ("", "a/b", "a\r\nb", "x" * 129, "..")),
    ],
)
def test_a_bad_field_is_named(call, change, field):
    status, answer, _ = call("POST", REQUESTS, GOOD | change)
    assert (status, [p["field"] for p in answer["problems"]]) == (422, [field])


def test_a_bad_request_fails_its_whole_batch(call):
    batch = {"requests": [GOOD | {"id": "innocent"}, GOOD | {"source": "nobody"}]}
    status, answer, _ = call("POST", "/v1/batches", batch)
    assert (status, answer["problems"][0]["field"]) == (422, "requests[1].source")
    assert call("GET", f"{REQUESTS}/innocent")[0] == 404


@pytest.mark.parametrize(
    "body",
    [
        b'{"mbps": 1, "mbps": 2}',
        b'{"\\ud800": 1}',
        b'{"\\ud800": 1, "\\ud800": 2}',
    ],
)
def test_odd_keys(call, body):
    assert call("POST", REQUESTS, body)[0] == 422


def test_a_body_that_is_too_large(call):
    assert call("POST", REQUESTS, **{"Content-Length": str(MAX_BODY_BYTES + 1)})[0] == 413


@pytest.mark.parametrize(
    "query", ["colour=red", "limit=0", "offset=x", "state=a", "limit=1&limit=2"]
)
def test_a_bad_query_parameter_is_named(call, query):
    status, answer, _ = call("GET", f"{REQUESTS}?{query}")
    assert (status, answer["problems"][0]["field"]) == (422, query.partition("=")[0])


def test_a_wrong_method_lists_the_right_ones(call):
    status, _, headers = call("PUT", REQUESTS, GOOD)
    assert (status, set(headers["Allow"].split(", "))) == (405, {"GET", "POST", "DELETE"})


@pytest.mark.parametrize(
    "name", ["x", "%00", "%0d%0a", "a%2Fb", "..", "%25ff", "%", "y" * 3000], ids=len
)
def test_an_odd_name_in_a_path_is_not_found(call, name):
    for path in (f"{REQUESTS}/{name}", f"{REQUESTS}/{name}/trace", f"/v1/switches/{name}/flows"):
        assert call("GET", path)[0] == 404
    assert call("DELETE", f"{REQUESTS}/{name}")[0] == 404


@pytest.mark.parametrize("path", [f"{REQUESTS}/%ff", f"{REQUESTS}?source=%ff"])
def test_a_url_that_is_not_utf8(call, path):
    assert call("GET", path)[0] == 400


@pytest.mark.parametrize("name", ["a.json", "a b?c#d", "100%25", "débit-流", "<b>{id}"])
def test_an_odd_id_finds_its_request(call, name):
    status, answer, _ = call("POST", REQUESTS, GOOD | {"id": name})
    assert (status, answer["reason"]["code"]) == (409, "unreachable")
    assert call("GET", f"{REQUESTS}/{quote(name, safe='')}")[:2] == (200, answer)


@pytest.mark.parametrize(
    ("taken", "free"), [("--listen", "--openflow"), ("--openflow", "--listen")]
)
def test_a_port_in_use_names_the_flag(tmp_path, taken, free):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        flags = ["--state", tmp_path, taken, address, free, "127.0.0.1:0"]
        done = subprocess.run(
            [*SLUICE, "controller", *flags],
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )
    assert done.returncode != 0
    assert all(word in done.stderr for word in (address, "in use", taken)), done.stderr
    assert "Traceback" not in done.stderr
