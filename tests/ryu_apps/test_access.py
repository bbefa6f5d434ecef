"""Who gets in: tokens, origins, and claims to an address."""

import pytest

from flowrules.wiring import Attachment
from netmodel.errors import SluiceError
from netmodel.network import Network
from ryu_apps.access import Access
from ryu_apps.core.topology import Features, PortState, Topology
from ryu_apps.discovery.arp_checks import Verdict, judge
from ryu_apps.rest.http import Application, HttpError, Route, reply
from sluice.client import ApiError
from tests.ryu_apps.calls import answer

WRITE, READ = "w" * 20, "r" * 20
LOOPBACK, ELSEWHERE = ("127.0.0.1", 1), ("0.0.0.0", 1)
ROUTES = [
    Route(method, path, lambda call: reply({}))
    for method, path in (("GET", "/x"), ("POST", "/x"), ("GET", "/healthz"))
]


@pytest.fixture(autouse=True)
def _no_tokens(monkeypatch):
    monkeypatch.delenv("SLUICE_TOKEN", raising=False)
    monkeypatch.delenv("SLUICE_READ_TOKEN", raising=False)


@pytest.fixture
def tokens(tmp_path, monkeypatch):
    (tmp_path / "token").write_text(WRITE + "\n")
    monkeypatch.setenv("SLUICE_READ_TOKEN", READ)
    return Access(token_file=tmp_path / "token")


def call(application, method, path, headers):
    response = answer(application, method, path, headers)
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert not any(name.startswith("Access-Control") for name in response.headers)
    return response


@pytest.mark.parametrize(
    ("method", "path", "token", "status"),
    [
        ("POST", "/x", WRITE, 200),
        ("GET", "/x", READ, 200),
        ("POST", "/x", READ, 403),
        *(("GET", "/x", wrong, 401) for wrong in (None, "", WRITE[:-1], "é")),
        ("GET", "/nothing", None, 401),
        ("GET", "/healthz", None, 200),
    ],
)
def test_tokens(tokens, method, path, token, status):
    headers = {"Host": "sluice.example"}
    if token is not None:
        headers["Authorization"] = f"Bearer {token}"
    assert call(Application(ROUTES, tokens), method, path, headers).status == status


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Content-Type": "application/x-www-form-urlencoded"}, 200),
        ({"Host": "[::1]:8080"}, 200),
        ({"Host": "127.0.0.1:8080", "Origin": "http://127.0.0.1:8080"}, 200),
        ({"Host": "127.0.0.1:8080", "Origin": "http://127.0.0.1:3000"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
    ],
)
def test_origins(headers, status):
    assert call(Application(ROUTES), "POST", "/x", headers).status == status


def test_only_a_caller_with_a_token_is_told_of_the_leader(tokens):
    def check_call(method, path):
        raise HttpError(503, "a standby", {"leader": "http://127.0.0.1:9"})

    application = Application(ROUTES, tokens, check_call)
    assert call(application, "POST", "/x", {}).status == 401
    refusal = call(application, "POST", "/x", {"Authorization": f"Bearer {WRITE}"})
    assert "--url http://127.0.0.1:9" in str(ApiError(refusal.status, refusal.json))


def test_listening_elsewhere_is_a_choice():
    Access().check(LOOPBACK, ("::1", 1))
    Access(insecure=True).check(ELSEWHERE, ELSEWHERE)
    with pytest.raises(SluiceError, match="--token-file"):
        Access().check(ELSEWHERE, LOOPBACK)


def test_a_token_opens_rest_but_not_openflow(tokens):
    tokens.check(ELSEWHERE, LOOPBACK)
    with pytest.raises(SluiceError, match="--openflow-cert"):
        tokens.check(LOOPBACK, ELSEWHERE)


@pytest.mark.parametrize("text", ["", "secret", "secret with spaces in it"])
def test_a_bad_file_names_its_flag_and_not_its_text(tmp_path, text):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(SluiceError, match="--token-file") as refusal:
        Access(token_file=path).check(LOOPBACK, LOOPBACK)
    assert "secret" not in str(refusal.value)
    with pytest.raises(SluiceError, match="--tls-cert"):
        Access(tls_cert=path).rest_tls()


@pytest.mark.parametrize(
    ("address", "old_port", "port", "mac", "in_request", "verdict"),
    [
        ("10.0.0.1", "up", 2, "old", True, Verdict.IF_SILENT),
        ("10.0.0.1", "down", 2, "old", True, Verdict.ACCEPT),
        ("10.0.0.1", "down", 2, "new", False, Verdict.REFUSE),
        ("10.0.0.1", "up", 1, "new", True, Verdict.IF_SILENT),
        ("10.0.0.1", "replaced", 2, "new", True, Verdict.ACCEPT),
        ("10.0.0.1", "disconnected", 2, "old", True, Verdict.REFUSE),
        ("10.0.0.9", "up", 2, "new", False, Verdict.IF_SILENT),
        ("10.0.0.9", "down", 2, "new", True, Verdict.REFUSE),
    ],
)
def test_claims(address, old_port, port, mac, in_request, verdict):
    host = {"name": "h1", "switch": "s1", "ip": "10.0.0.1"}
    topology = Topology(Network.parse({"switches": [{"name": "s1"}], "hosts": [host]}))
    topology.switch_up("s1", 1, Features(), {1: PortState(True, "a"), 2: PortState(True, "b")})
    topology.attach(topology.host_name(address), Attachment("s1", 1, address, "old"))
    topology.set_port(
        "s1", 1, PortState(old_port != "down", "c" if old_port == "replaced" else "a")
    )
    if old_port == "disconnected":
        topology.lose_switch("s1")
    assert judge(topology, Attachment("s1", port, address, mac), lambda _: in_request) is verdict


def test_a_link_on_another_site_opens_a_public_page_and_nothing_else():
    page = Route("GET", "/", lambda call: reply({}), public=True)
    application, followed = Application([*ROUTES, page], Access()), {"Sec-Fetch-Site": "cross-site"}
    assert call(application, "GET", "/", followed).status == 200
    assert call(application, "GET", "/x", followed).status == 403
    assert call(application, "GET", "/", {"Host": "rebound.example"}).status == 403
