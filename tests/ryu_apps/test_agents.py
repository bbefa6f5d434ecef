"""The controller's side of the agent protocol, against a stand-in for a real server's agent."""

import json
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.live.harness import SLUICE, ControllerProcess
from tests.waiting import wait_for

TOKEN = "a-token-for-this-test"


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, body):
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            status, body = 401, {"error": "wrong token"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def do_GET(self):
        time.sleep(0.05)  # a short long poll
        instances = [{"number": n, "function": "nat", "pid": 99} for n in list(self.server.running)]
        status = {"port": 7, "revision": len(instances), "instances": instances}
        self.answer(200, "nonsense" if self.server.garbled else status)

    def do_DELETE(self):
        self.server.running.discard(int(self.path.rpartition("/")[2]))
        self.answer(200, {})

    def log_message(self, *_):
        pass


@contextmanager
def agent(certificate):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.running, server.garbled = {1, 2}, False
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, certificate.with_suffix(".key"))
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server
        finally:
            server.shutdown()


def network_file(folder, url):
    path = folder / "network.json"
    servers = [{"name": "m1", "switch": "s1", "agent": url}]
    path.write_text(json.dumps({"switches": [{"name": "s1"}], "servers": servers}))
    return path


def self_signed(path):
    options = "-x509 -newkey rsa:2048 -nodes -subj /CN=agent -addext subjectAltName=IP:127.0.0.1"
    argv = ["openssl", "req", *options.split(), "-out", path, "-keyout", path.with_suffix(".key")]
    subprocess.run(argv, check=True, capture_output=True)
    return path


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.slow
def test_strays_are_stopped_at_first_and_when_an_agent_comes_back(scheme, tmp_path, monkeypatch):
    certificate = self_signed(tmp_path / "agent.pem") if scheme == "https" else None
    monkeypatch.setenv("SLUICE_AGENT_TOKEN", TOKEN)
    if certificate:
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    with agent(certificate) as server:
        path = network_file(tmp_path, f"{scheme}://127.0.0.1:{server.server_port}")
        with ControllerProcess(tmp_path / "state", path) as controller:
            wait_for(lambda: controller.client.topology()["servers"][0]["port"] == 7, 10, "a port")
            assert not server.running
            server.garbled = True
            wait_for(lambda: "server m1 cannot be reached" in controller.log, 10, "the warning")
            server.running, server.garbled = {3}, False
            wait_for(lambda: not server.running, 10, "the stray to be stopped")


@pytest.mark.parametrize(
    ("url", "complaint"), [("m1", "must be http"), ("http://127.0.0.1:0", "SLUICE_AGENT_TOKEN")]
)
@pytest.mark.slow
def test_an_agent_that_cannot_be_called_is_bad_input(url, complaint, tmp_path, monkeypatch):
    monkeypatch.delenv("SLUICE_AGENT_TOKEN", raising=False)
    flags = f"--network={network_file(tmp_path, url)}", f"--state={tmp_path}"
    argv = [*SLUICE, "controller", *flags, "--listen=0", "--openflow=0"]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "servers[0].agent" in done.stderr
    assert complaint in done.stderr
