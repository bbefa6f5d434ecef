"""Servers that tests start and stop on loopback: in a thread, or as a process."""

import os
import shutil
import subprocess
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests


class LoopbackServer(ThreadingHTTPServer):
    """An HTTP server on a free port, which serves from a thread during a `with` block."""

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class QuietHandler(BaseHTTPRequestHandler):
    """Keeps its connection open between calls, and logs nothing."""

    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def read_body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))


class ServerProcess:
    """A server program that runs during a `with` block, and adds its errors to the file `log`."""

    def __init__(self, argv, log, health_url, ca=None, variables=None):
        assert shutil.which(argv[0]), f"{argv[0]} is not installed"
        self._argv, self._log = argv, log
        self._health_url, self._ca = health_url, ca
        self._environment = os.environ | (variables or {})
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self._log.open("a") as log:
            self._process = subprocess.Popen(self._argv, stderr=log, env=self._environment)

    def kill(self):
        self._process.kill()
        self._process.wait()

    def serves(self):
        """Whether it says that it is healthy. If it has exited, the test fails with its log."""
        assert self._process.poll() is None, self._log.read_text()
        with requests.Session() as session, suppress(requests.RequestException):
            session.trust_env = False
            return session.get(self._health_url, timeout=1, verify=self._ca or True).ok
        return False
