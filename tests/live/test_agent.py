"""`sluice agent` as on a real server: its token, TLS and refusals."""

import ctypes
import http.client
import json
import os
import shutil
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from netmodel.agents import Order, StaleTicket
from netmodel.definitions import Definition
from netmodel.functions import Function
from ryu_apps.servers.agent import Agent, AgentError
from tests.live.harness import SLUICE
from tests.live.test_functions import cpu_group, is_running
from tests.waiting import wait_for

TOKEN = "a-token-for-this-test"
UNSET = {name: value for name, value in os.environ.items() if name != "SLUICE_AGENT_TOKEN"}
WITH_TOKEN = {**UNSET, "SLUICE_AGENT_TOKEN": TOKEN}
CABLE = 'ip link set lo up && ip link add uplink up type veth peer name far && exec "$@"'


@contextmanager
def agent(*flags, env):
    """An agent in a namespace of its own. Yields its process and its port."""
    argv = [*SLUICE, "agent", "mesh", "m1", "uplink", "--listen=127.0.0.1:0", *flags]
    isolated = ["unshare", "--net", "sh", "-c", CABLE, "sh", *argv]
    with subprocess.Popen(isolated, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, int(process.stdout.readline().rpartition(":")[2])
        finally:
            process.terminate()


def enter(process):
    with Path(f"/proc/{process.pid}/ns/net").open() as namespace:
        assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0


def ask(running, method, path, token, tls=None):
    process, port = running

    def call():
        enter(process)
        if tls:
            connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=tls)
        else:
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
        with closing(connection):
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            body = '{"function": "nat"}' if method == "PUT" else None
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")

    with ThreadPoolExecutor(1) as thread:  # only that thread enters the namespace
        return thread.submit(call).result()


def test_only_the_token_holder_is_served_and_instances_die_with_the_agent():
    with agent(env=WITH_TOKEN) as running:
        status, entry = ask(running, "PUT", "/instances/1", TOKEN)
        assert status == 200, entry
        calls = [("GET", "/instances"), ("PUT", "/instances/2"), ("DELETE", "/instances/1")]
        for token in (None, "wrong", TOKEN[:-1], "é"):
            assert [ask(running, *call, token)[0] for call in calls] == [401] * 3
        assert ask(running, "GET", "/instances", TOKEN)[1]["instances"] == [entry]
        assert TOKEN not in Path(f"/proc/{entry['pid']}/environ").read_text()
        group = cpu_group(entry["pid"])
        running[0].kill()
        wait_for(lambda: not is_running(entry["pid"]), 5, "the instance to end")
    with agent(env=WITH_TOKEN):
        assert group is None or not group.parent.exists()


def test_only_the_latest_controller_or_one_without_tickets_ends_an_instance(monkeypatch):
    def firewall(*ports):
        function = Function.parse({"name": "firewall", "config": {"deny_ports": list(ports)}})
        return Order(function="firewall", definition=Definition.of(function, {}))

    def converse(process, port):
        enter(process)
        client = Agent(f"http://127.0.0.1:{port}")
        old = client.status(run="old")["ticket"]
        adopted = client.start(1, firewall(22), old)
        new = client.status(run="new")["ticket"]
        with pytest.raises(StaleTicket):
            client.stop(1, old)
        with pytest.raises(StaleTicket):
            client.start(1, firewall(23), old)
        with pytest.raises(AgentError, match="Sluice-Ticket: must be a whole number"):
            client.stop(1, "soon")
        unnamed = client.status()
        assert (unnamed["instances"], "ticket" in unnamed) == ([adopted], False)
        assert client.start(1, firewall(23), new)["digest"] != adopted["digest"]
        client.start(2, firewall(22))
        client.stop(1, new)
        client.stop(2)
        assert client.status()["instances"] == []

    monkeypatch.setenv("SLUICE_AGENT_TOKEN", TOKEN)
    with agent(env=WITH_TOKEN) as running, ThreadPoolExecutor(1) as thread:
        thread.submit(converse, *running).result()


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_tls_with_a_token_file(tmp_path):
    cert, key, token = (tmp_path / name for name in ("cert", "key", "token"))
    token.write_text(f"{TOKEN}\n")
    request = "openssl req -x509 -nodes -newkey ed25519 -subj /CN=m1"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    tls = ssl.create_default_context(cafile=cert)
    flags = f"--token-file={token}", f"--tls-cert={cert}", f"--tls-key={key}"
    with agent(*flags, env=UNSET) as running:
        with pytest.raises((OSError, http.client.HTTPException)):
            ask(running, "GET", "/instances", TOKEN)
        assert ask(running, "GET", "/instances", "wrong", tls)[0] == 401
        assert ask(running, "GET", "/instances", TOKEN, tls)[0] == 200


@pytest.mark.parametrize(
    ("arguments", "env", "reason"),
    [
        (["m1", "lo"], UNSET, "needs a token"),
        (["m9", "lo"], WITH_TOKEN, "unknown server 'm9'"),
        (["m1", "nowhere"], WITH_TOKEN, "unknown interface 'nowhere'"),
        (["m1", "lo", "--tls-cert=/dev/null"], WITH_TOKEN, "cannot load a certificate"),
    ],
)
def test_it_refuses_to_start(arguments, env, reason):
    argv = ["unshare", "--net", *SLUICE, "agent", "mesh", *arguments]
    done = subprocess.run(argv, env=env, capture_output=True, text=True, timeout=30)
    assert done.returncode == 1
    assert reason in done.stderr
    assert "Traceback" not in done.stderr
