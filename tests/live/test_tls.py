"""Open vSwitch and the commands, against a controller that wants certificates and a token."""

import json
import os
import socket
import ssl
import subprocess

import pytest

from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from netmodel.network import Network
from sluice.client import ApiError, Client
from tests.certificates import certify
from tests.live.harness import SLUICE, ControllerProcess
from tests.waiting import wait_for

TOKEN = "a-token-for-this-test"
NETWORK = {
    "switches": [{"name": "s1"}],
    "hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s1"}],
}


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    ca, _ = certify(folder, "ca")
    cert, key = certify(folder, "controller", "ca")
    (folder / "token").write_text(TOKEN + "\n")
    (folder / "network.json").write_text(json.dumps(NETWORK))
    flags = [f"--token-file={folder / 'token'}", f"--openflow-ca={ca}"]
    for listener in ("tls", "openflow"):
        flags += [f"--{listener}-cert={cert}", f"--{listener}-key={key}"]
    process = ControllerProcess(folder, folder / "network.json", *flags)
    process.url = process.url.replace("http", "https")
    process.client = Client(process.url, 5, TOKEN, ca)
    with process:
        yield process


def test_only_a_certified_switch_connects(controller):
    folder, client = controller.state, controller.client
    with (
        socket.create_connection(controller.openflow),  # a handshake that never starts
        LabProcess(Network.parse(NETWORK).with_hosts(), folder, [controller.openflow]),
    ):
        lab = RunningLab(folder)

        def vsctl(*words):
            command = lab.command("s1", ["ovs-vsctl", *map(str, words)])
            return subprocess.check_output(command, text=True, timeout=30).strip()

        def show(name, ca):
            cert, key = certify(folder, name, ca)
            vsctl("set-ssl", key, cert, folder / "ca.pem")

        certify(folder, "other-ca")
        show("stranger", "other-ca")
        bridge = lab.bridge("s1")
        vsctl("set-controller", bridge, vsctl("get-controller", bridge).replace("tcp:", "ssl:"))
        wait_for(lambda: "CERTIFICATE_VERIFY_FAILED" in controller.log, what="the refusal")
        assert client.health()["switches"] == 0
        show("switch", "ca")
        wait_for(lambda: client.health()["hosts"] == 2, 30, "discovery over TLS")
        assert client.submit({"source": "h1", "destinations": ["h2"], "mbps": 1})["entries"]
    wait_for(lambda: client.health()["switches"] == 0, what="the switch to be missed")


def test_a_broken_stream_holds_nobody_up(controller):
    folder = controller.state
    context = ssl.create_default_context(cafile=folder / "ca.pem")
    context.load_cert_chain(*certify(folder, "peer", "ca"))
    rest = ("127.0.0.1", int(controller.url.rpartition(":")[2]))
    for address in (rest, controller.openflow):
        with (
            socket.create_connection(address),
            socket.create_connection(address) as plain,
            context.wrap_socket(
                socket.create_connection(address), server_hostname=address[0]
            ) as tls,
        ):
            plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
            os.write(tls.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
            assert controller.client.topology()["links"] == []


@pytest.mark.parametrize(
    ("flags", "advice"),
    [("--ca ca.pem --token-file token", ""), ("--ca ca.pem", "SLUICE_TOKEN"), ("", "--ca")],
)
def test_a_command_says_what_it_lacks(controller, flags, advice):
    command = [*SLUICE, "instances", "--url", controller.url, *flags.split()]
    done = subprocess.run(command, cwd=controller.state, capture_output=True, text=True, timeout=60)
    assert (done.returncode != 0, advice in done.stderr) == (bool(advice), True), done.stderr


def test_a_reload_takes_a_new_certificate_and_keeps_the_old_one_if_that_is_bad(controller):
    def served():
        return ssl.get_server_certificate(("127.0.0.1", int(controller.url.rpartition(":")[2])))

    old = served()
    (controller.state / "controller.pem").write_text("half written")
    with pytest.raises(ApiError, match="not a PEM certificate"):
        controller.client.reload()
    assert served() == old
    cert, _ = certify(controller.state, "controller", "ca")
    controller.client.reload()
    assert served() == cert.read_text() != old
