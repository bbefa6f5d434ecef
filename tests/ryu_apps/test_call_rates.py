"""A tenant's `max_calls_per_s`."""

import json

import pytest

from netmodel.tenants import Tenant
from ryu_apps.rest.rates import CallRates
from sluice.client import ApiError, Client
from tests.live.harness import ControllerProcess
from tests.ryu_apps.calls import connected, read_answer, wire

#: Each test has tenants of its own. A slow one gets one call, and no more while the tests run.
RATES = {"slow": 0.001, "other": 0.001, "impatient": 0.001, "patient": 1}
REQUEST = {"id": "late", "source": "h1", "destinations": ["h2"], "mbps": 1}


def token(name):
    return name * 8


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rates")
    for name in (*RATES, "operator"):
        (folder / name).write_text(token(name))
    tenants = [{"name": n, "token_file": n, "max_calls_per_s": r} for n, r in RATES.items()]
    (folder / "tenants.json").write_text(json.dumps({"tenants": tenants}))
    hosts = [{"name": name, "switch": "s1"} for name in ("h1", "h2")]
    (folder / "network.json").write_text(json.dumps({"switches": [{"name": "s1"}], "hosts": hosts}))
    flags = f"--tenants={folder}/tenants.json", f"--token-file={folder}/operator"
    with ControllerProcess(folder, folder / "network.json", *flags) as controller:
        yield controller.url


def test_a_call_beyond_the_limit_is_refused_and_changes_nothing(url):
    with connected(url) as (connection, file):

        def call(name, method, path, body=b""):
            connection.sendall(wire(method, path, {"Authorization": f"Bearer {token(name)}"}, body))
            return read_answer(file)

        assert call("slow", "GET", "/healthz").status == 200
        assert call("slow", "GET", "/v1/requests").status == 200
        for body in (json.dumps(REQUEST).encode(), b"not JSON"):
            refusal = call("slow", "POST", "/v1/requests", body)
            assert refusal.status == 429
            assert "slow is over its max_calls_per_s of 0.001" in refusal.json["error"]
            assert 500 < int(refusal.headers["Retry-After"]) <= 1000
        assert call("slow", "GET", "/healthz").status == 200
        assert call("slow", "GET", "/").status == 200
        assert call("other", "GET", "/v1/requests").status == 200
        assert [call("operator", "GET", "/v1/requests").json["total"] for _ in range(3)] == [0] * 3


def test_the_client_waits_and_calls_again(url):
    client = Client(url, token=token("patient"))
    assert [list(client.requests()) for _ in range(3)] == [[]] * 3


def test_the_client_does_not_wait_beyond_its_timeout(url):
    client = Client(url, timeout_s=20, token=token("impatient"))
    client.topology()
    with pytest.raises(ApiError, match="max_calls_per_s") as refusal:
        client.topology()
    assert refusal.value.status == 429


@pytest.mark.parametrize(("rate", "burst", "retry_s"), [(100, 100, 1), (2.5, 2, 1), (0.25, 1, 4)])
def test_a_burst_is_a_seconds_worth_however_long_the_pause(rate, burst, retry_s):
    now = 0
    rates, tenant = CallRates(lambda: now), Tenant(name="t", token_file="t", max_calls_per_s=rate)
    for _ in range(2):
        errors = [rates.count(tenant) for _ in range(200)]
        assert errors.count(None) == burst
        assert errors[-1].headers == {"Retry-After": str(retry_s)}
        now += 3600


def test_refused_calls_do_not_use_up_the_rate():
    times = iter(range(10 * 1024))
    rates = CallRates(lambda: next(times) / 1024)
    tenant = Tenant(name="t", token_file="t", max_calls_per_s=8)
    assert [rates.count(tenant) for _ in range(10 * 1024)].count(None) == 8 + 79
