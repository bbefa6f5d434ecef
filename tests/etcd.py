"""A real etcd on loopback, for as long as a test needs it."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from ryu_apps.store.etcd_keys import EtcdUnavailable, Keys
from tests.live.harness import free_ports
from tests.waiting import wait_for


@contextmanager
def etcd_server(folder):
    """Start etcd with its data in `folder`, and give its URL."""
    if not shutil.which("etcd"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("etcd is not installed")
    url, peer = (f"http://127.0.0.1:{port}" for port in free_ports(2))
    argv = [
        "etcd",
        f"--data-dir={folder / 'etcd'}",
        f"--listen-client-urls={url}",
        f"--advertise-client-urls={url}",
        f"--listen-peer-urls={peer}",
        f"--initial-advertise-peer-urls={peer}",
        f"--initial-cluster=default={peer}",
    ]
    # Debian's etcd refuses to start on ARM unless it is told that this is meant.
    environment = (
        {**os.environ, "ETCD_UNSUPPORTED_ARCH": "arm64"}
        if os.uname().machine == "aarch64"
        else None
    )

    def answers():
        try:
            return Keys(url, 1).get("leader") is None
        except EtcdUnavailable:
            return False

    with subprocess.Popen(argv, stderr=subprocess.DEVNULL, env=environment) as process:
        try:
            wait_for(answers, 30, "etcd")
            yield url
        finally:
            process.kill()
