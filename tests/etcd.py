"""A real etcd on loopback, and a proxy that spoils chosen calls to it."""

import http.client
import json
import os
import threading
from base64 import b64encode
from contextlib import ExitStack, contextmanager, suppress
from urllib.parse import urlsplit

from ryu_apps.store.etcd_keys import Keys
from tests.live.harness import free_ports
from tests.servers import LoopbackServer, QuietHandler, ServerProcess
from tests.waiting import wait_for


class Member(ServerProcess):
    """One etcd process, on ports that it keeps across restarts."""

    def __init__(self, data, url, flags, ca):
        # Debian's etcd refuses to start on ARM unless it is told that this is meant.
        arm = {"ETCD_UNSUPPORTED_ARCH": "arm64"} if os.uname().machine == "aarch64" else {}
        argv = ["etcd", f"--data-dir={data}", *flags]
        super().__init__(argv, data.with_suffix(".log"), f"{url}/health", ca, arm)
        self.data, self.url = data, url

    def leads(self):
        """Whether it is the leader among etcd's own members."""
        status = Keys(self.url, 10).call("maintenance/status")
        return status.get("leader") == status["header"]["member_id"]

    @contextmanager
    def down(self):
        """It is killed, and afterwards started on whatever its data folder holds."""
        self.kill()
        try:
            yield
        finally:
            self.start()
        wait_for(self.serves, 30, "etcd")


@contextmanager
def etcd_cluster(folder, size, *flags, ca=None):
    """Start some members with their data in `folder`. With a `ca`, they serve clients by TLS."""
    ports = free_ports(2 * size)
    peers = {f"etcd{n}": f"http://127.0.0.1:{ports.pop()}" for n in range(size)}
    members = []
    with ExitStack() as stack:
        for name, peer in peers.items():
            url = f"http{'s' if ca else ''}://127.0.0.1:{ports.pop()}"
            own = [
                f"--name={name}",
                f"--listen-client-urls={url}",
                f"--advertise-client-urls={url}",
                f"--listen-peer-urls={peer}",
                f"--initial-advertise-peer-urls={peer}",
                f"--initial-cluster={','.join(map('='.join, peers.items()))}",
            ]
            member = Member(folder / name, url, [*own, *flags], ca and str(ca))
            members.append(stack.enter_context(member))
        wait_for(lambda: all(member.serves() for member in members), 30, "etcd")
        yield members


@contextmanager
def etcd_server(folder):
    """Start etcd with its data in `folder`, and give its URL."""
    with etcd_cluster(folder, 1) as (member,):
        yield member.url


def refuse(forward):
    """A fault: the call is answered as etcd answers when it has no leader."""
    why = "etcdserver: no leader"
    return 503, json.dumps({"error": why, "message": why, "code": 14}).encode()


def overloaded(forward):
    """A fault: the call is answered as etcd 3.6 answers when it is far behind."""
    return 429, json.dumps({"message": "etcdserver: too many requests", "code": 8}).encode()


def refuse_when_done(forward):
    """A fault: the call is carried out, and answered with 503 all the same."""
    forward()
    return refuse(forward)


def swallow(forward):
    """A fault: the call never arrives."""


def swallow_answer(forward):
    """A fault: the call is carried out, and its answer never arrives."""
    forward()


def putting(key):
    """Picks the calls that set a key."""
    put = json.dumps({"request_put": {"key": b64encode(key.encode()).decode()}}).rstrip("}")
    return lambda call: put in call


class Proxy(LoopbackServer):
    """Passes calls on to one member. A call is its path and its body, as one text.

    A fault is given a function that passes the call on, and returns the status and the body to
    answer with, or None for silence.
    """

    def __init__(self, target):
        super().__init__(_Relay)
        self.target = urlsplit(target).netloc
        self.calls = []
        self._lock = threading.Lock()
        self.mend()

    def spoil(self, fault, picks=lambda call: True, times=1):
        """Meet the next calls that `picks` accepts with a fault. `spoiled` gathers them."""
        with self._lock:
            self._fault, self._picks, self._times, self.spoiled = fault, picks, times, []

    def mend(self):
        self.spoil(None, times=0)

    def fault_for(self, call):
        with self._lock:
            self.calls.append(call)
            if len(self.spoiled) < self._times and self._picks(call):
                self.spoiled.append(call)
                return self._fault
        return lambda forward: forward()


class _Relay(QuietHandler):
    disable_nagle_algorithm = True
    timeout = 60

    def handle(self):
        with suppress(OSError, http.client.HTTPException):  # either end has gone, so hang up
            super().handle()

    def do_POST(self):
        path, body = self.path, self.read_body()

        def forward():
            connection = http.client.HTTPConnection(self.server.target, timeout=self.timeout)
            try:
                connection.request("POST", path, body)
                reply = connection.getresponse()
                return reply.status, reply.read()
            finally:
                connection.close()

        if answer := self.server.fault_for(f"{path} {body.decode()}")(forward):
            self.send_response_only(answer[0])
            self.send_header("Content-Length", str(len(answer[1])))
            self.end_headers()
            self.wfile.write(answer[1])
