"""HTTP itself, against a controller process that has no switches."""

import json
import socket
import sys

import pytest

from ryu_apps.rest.http import Application, Route, reply
from tests.live.harness import ControllerProcess
from tests.ryu_apps.calls import answer as answer_of
from tests.ryu_apps.calls import connected, read_answer, wire

HEALTH = wire("GET", "/healthz")
CLOSE = {"Connection": "close"}
GUEST = """
from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route, websocket
from ryu.base.app_manager import RyuApp

class Routes(ControllerBase):
    @route("guest", "/echo", methods=["POST"])
    def echo(self, request):
        return Response(body=request.body)

    @route("guest", "/stream")
    def stream(self, request):
        return Response(app_iter=(b"part" for _ in range(2)))

    @websocket("guest", "/socket")
    def greet(self, socket):
        socket.send(socket.wait())

class Guest(RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication}

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        kwargs["wsgi"].register(Routes)
"""


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with ControllerProcess(tmp_path_factory.mktemp("http")) as controller:
        yield controller.url


@pytest.fixture
def link(url):
    with connected(url) as pair:
        yield pair


def test_calls_that_are_sent_ahead_are_answered_in_order(link):
    connection, file = link
    unread = wire("POST", "/v1/nothing", body=HEALTH * 10_000)
    connection.sendall(HEALTH + unread + wire("POST", "/v1/requests", body=b"{}") + HEALTH)
    assert [read_answer(file).status for _ in range(4)] == [200, 404, 422, 200]


def test_a_call_may_come_a_byte_at_a_time(link):
    connection, file = link
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in wire("POST", "/v1/requests", body=b'{"mbps": 1}'):
        connection.sendall(bytes([byte]))
    assert read_answer(file).json["problems"][0]["field"] == "source"


def test_head_gives_the_length_and_no_body(link):
    connection, file = link
    connection.sendall(wire("HEAD", "/") + wire("GET", "/"))
    head, page = read_answer(file, has_body=False), read_answer(file)
    assert int(head.headers["Content-Length"]) == len(page.body) > 0
    assert head.headers["Content-Type"].lower() == "text/html; charset=utf-8"
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert page.headers["Date"].endswith(" GMT")


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (b"GET /healthz HTTP/1.1\r\n\r\n", None),
        (b"GET /healthz HTTP/1.1\n\n", None),
        (b"GET //healthz HTTP/1.1\r\nX-Long: a\r\n b\r\n\r\n", None),
        (b"GET /healthz HTTP/1.1\r\nconnection: Close\r\n\r\n", "close"),
        (b"GET /healthz HTTP/1.0\r\n\r\n", "close"),
        (b"GET /healthz HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n", "keep-alive"),
    ],
)
def test_a_connection_stays_open_as_the_client_wishes(link, call, said):
    connection, file = link
    connection.sendall(call)
    answer = read_answer(file)
    assert (answer.status, answer.headers["Connection"]) == (200, said)
    if said == "close":
        assert file.read() == b""
    else:
        connection.sendall(HEALTH)
        assert read_answer(file).status == 200


def test_a_client_is_told_to_continue_only_if_its_body_is_wanted(link):
    connection, file = link
    headers = {"Expect": "100-continue", "Content-Length": 2}
    connection.sendall(wire("POST", "/v1/requests", headers))
    assert read_answer(file).status == 100
    connection.sendall(b"{}")
    assert read_answer(file).status == 422
    connection.sendall(wire("POST", "/v1/nothing", headers))
    assert read_answer(file).status == 404
    assert file.read() == b""


@pytest.mark.parametrize(
    ("call", "status"),
    [
        (b"nonsense\r\n", 400),
        (b"GET / HTTP/one\r\n", 400),
        (b"GET / HTTP/2.0\r\n", 505),
        (b"GET /" + b"x" * 8187, 414),
        (wire("GET", "/", {"X": "x" * 8192}), 400),
        (wire("GET", "/", {f"X{n}": "x" * 8000 for n in range(9)}), 400),
        (wire("GET", "/", {f"X{n}": n for n in range(100)}), 431),
        *((wire("POST", "/", {"Content-Length": n}), 400) for n in ("-1", "x", "", "1, 2")),
        (wire("POST", "/", {"Transfer-Encoding": "chunked"}), 400),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else value,
)
def test_a_malformed_call_ends_its_connection(link, call, status):
    connection, file = link
    connection.sendall(call)
    answer = read_answer(file)
    assert (answer.status, answer.headers["Connection"]) == (status, "close")
    assert answer.json["error"]


@pytest.mark.parametrize("second", [b"Content-Length: 3", b"Transfer-Encoding : chunked"])
def test_a_body_whose_end_is_in_doubt_is_refused(link, second):
    connection, file = link
    connection.sendall(b"POST /v1/requests HTTP/1.1\r\nContent-Length: 2\r\n%s\r\n\r\n{}" % second)
    assert read_answer(file).status == 400


def test_a_client_that_sends_all_of_too_large_a_body_hears_why(link):
    connection, file = link
    connection.sendall(wire("POST", "/v1/requests", body=bytes(20_000_000)))
    assert read_answer(file).status == 413


def test_a_body_that_is_cut_short(link):
    connection, file = link
    connection.sendall(wire("POST", "/v1/requests", {"Content-Length": 3}, b"{}"))
    connection.shutdown(socket.SHUT_WR)
    assert read_answer(file).json == {"error": "the body was cut short"}


def test_any_method_and_any_path_get_an_answer(link):
    connection, file = link
    connection.sendall(wire("BREW", "/v1/requests") + wire("GET", "/v1/requests/voilà"))
    assert read_answer(file).status == 405
    assert "voilà" in read_answer(file).json["error"]


def test_a_long_reply_reaches_a_client_that_reads_late(link):
    connection, file = link
    connection.sendall(wire("GET", "/openapi.json") * 100)
    assert len({json.dumps(read_answer(file).json) for _ in range(100)}) == 1


@pytest.mark.parametrize(
    ("host", "origin"), [("[::1]:81", "[::1]:81"), ("localhost:80", "localhost")]
)
def test_a_location_is_a_whole_url(host, origin):
    application = Application([Route("POST", "/x", lambda call: reply({}, 201, Location="/x/1"))])
    created = answer_of(application, "POST", "/x", {"Host": host})
    assert created.headers["Location"] == f"http://{origin}/x/1"


@pytest.mark.slow
def test_a_body_and_a_silence_have_time_limits(tmp_path):
    hasty = (
        "from ryu_apps.rest import messages; messages.BODY_S = 1;"
        "from ryu_apps.rest import server; server.IDLE_S = 2; from sluice.cli import main; main()"
    )
    with (
        ControllerProcess(tmp_path, program=[sys.executable, "-c", hasty]) as controller,
        connected(controller.url) as (slow, slow_file),
        connected(controller.url) as (silent, silent_file),
    ):
        silent.sendall(HEALTH)
        slow.sendall(wire("POST", "/v1/requests", {"Content-Length": 2}, b"{"))
        slow.settimeout(45)
        silent.settimeout(45)
        assert read_answer(slow_file).status == 408
        assert read_answer(silent_file).status == 200
        assert silent_file.read() == b""


@pytest.mark.slow
def test_the_routes_of_a_guest_share_connections_with_sluices(tmp_path):
    (tmp_path / "guest.py").write_text(GUEST)
    flags = "--framework=ryu", f"--app={tmp_path / 'guest.py'}"
    controller = ControllerProcess(tmp_path, None, *flags).start()
    try:
        with connected(controller.url) as (connection, file):
            body = b"x" * 200_000
            connection.sendall(HEALTH + wire("POST", "/echo", body=body) + HEALTH)
            first, echo, last = (read_answer(file) for _ in range(3))
            assert (first.status, echo.body, last.status) == (200, body, 200)
            assert echo.headers["X-Content-Type-Options"] == "nosniff"
            connection.sendall(wire("GET", "/stream", CLOSE))
            assert read_answer(file).headers["Transfer-Encoding"] == "chunked"
            assert b"partpart" in file.read()
        with connected(controller.url) as (connection, file):
            upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
            upgrade |= {"Sec-WebSocket-Version": 13, "Sec-WebSocket-Key": "a" * 22 + "=="}
            connection.sendall(wire("GET", "/socket", upgrade))
            assert read_answer(file).status == 101
            connection.sendall(b"\x81\x82\0\0\0\0hi")
            assert file.read(4) == b"\x81\x02hi"
    finally:
        controller.kill()
