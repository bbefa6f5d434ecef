"""The lab as a user without privileges runs it.

That user is the one named in SLUICE_TEST_USER. Without it, root gives up its capabilities and its
id, but still owns its files, so the checkout may be anywhere.
"""

import os
import pwd
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from mininet_topos.folder import LabFolder
from mininet_topos.process_marker import marked
from tests.live.harness import SLUICE
from tests.live.processes import started
from tests.waiting import wait_for

NAME = os.environ.get("SLUICE_TEST_USER")
AS_NOBODY = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]
NETWORK = """
switches: [{name: s1}, {name: s2}]
links: [{a: s1, b: s2, mbps: 10}]
hosts: [{name: h1, switch: s1}, {name: h2, switch: s2}]
servers: [{name: m1, switch: s1}]
"""


class User:
    def __init__(self, home, prefix):
        self.home = home
        self.prefix = [*prefix, "env", f"--chdir={home}", f"HOME={home}", "PATH=/usr/bin:/bin"]
        (home / "net.yaml").write_text(NETWORK)

    def sluice(self, *words, **options):
        argv = [*self.prefix, *SLUICE, *words]
        return subprocess.run(argv, capture_output=True, text=True, **options)

    def output(self, *words, **options):
        done = self.sluice(*words, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    @contextmanager
    def up(self):
        """Yields the flag that finds its controller."""
        with started([*self.prefix, *SLUICE, "up", "net.yaml", "--listen=127.0.0.1:0"]) as up:
            yield "--url=" + re.match(r"Sluice is at (\S+);", up.stdout.readline())[1]

    def may_rewrite(self):
        """Whether the kernel lets nftables change packets in a user namespace."""
        rules = "table ip t { chain c { ip ttl set 9; }; }"
        trial = [*self.prefix, "unshare", "--map-root-user", "--net", shutil.which("nft"), rules]
        return subprocess.run(trial, capture_output=True).returncode == 0

    def token(self):
        return LabFolder(self.home / ".sluice").read().token


@pytest.fixture
def user():
    with TemporaryDirectory(dir="/tmp") as home:
        if NAME:
            account = pwd.getpwnam(NAME)
            os.chown(home, account.pw_uid, account.pw_gid)
            ids = [f"--reuid={account.pw_uid}", f"--regid={account.pw_gid}", "--init-groups"]
            yield User(Path(home), ["setpriv", *ids])
            return
        with started([*AS_NOBODY, "sh", "-c", "echo; exec cat"], subprocess.PIPE) as holder:
            holder.stdout.readline()
            join = ["nsenter", f"--target={holder.pid}", "--user", "--preserve-credentials"]
            yield User(Path(home), join)


def test_a_user_admits_a_request_cuts_a_link_and_leaves_nothing(user):
    def pings():
        return user.sluice("exec", "h1", "ping", "-c1", "-w2", "h2").returncode == 0

    with user.up() as url:
        token = user.token()
        terms = ["h1", "h2", "--mbps=1", "--reverse-mbps=1", "--id=r", url]
        chained = user.sluice("request", "add", *terms, "--chain=firewall")
        if user.may_rewrite():
            assert "r: active" in chained.stdout
            assert "steering" in user.output("exec", "firewall-1", "nft", "list", "tables")
        else:
            assert "chains need root on this Linux" in " ".join(chained.stdout.split())
            user.output("request", "add", *terms)
        wait_for(pings)
        user.output("link", "s1", "s2", "down")
        wait_for(lambda: "degraded" in user.output("request", "show", "r", url))

        # Root, looking into a user's lab, runs that user's programs and so gets only their rights.
        look = [*SLUICE, "exec", f"--state={user.home}/.sluice", "h1", "cat", "/proc/self/uid_map"]
        inside, outside, count = subprocess.check_output(look).split()
        assert (inside, count) == (b"0", b"1") and outside != b"0"
    assert not marked(token)


def test_a_users_next_lab_ends_what_a_killed_one_left(user):
    lab = ["lab", "net.yaml", "--controller=127.0.0.1:9"]
    with started([*user.prefix, *SLUICE, *lab], subprocess.PIPE) as first:
        assert "ready" in first.stdout.readline()
        token = user.token()
        (relay,) = (p for p in marked(token) if b"relay" in Path(f"/proc/{p}/cmdline").read_bytes())
        os.kill(relay, signal.SIGKILL)
        first.kill()
    assert marked(token)
    assert "s1\ns2\n" in user.output(*lab, input="sh ovs-vsctl list-br\n")
    assert not marked(token)


@pytest.mark.parametrize("command", [["up", "mesh"], ["lab", "mesh"], ["demo"]], ids=lambda c: c[0])
def test_one_line_says_why_root_is_needed(command, tmp_path):
    forbid = 'echo 0 > /proc/sys/user/max_user_namespaces && exec "$@"'
    powerless = ["setpriv", "--inh-caps=-all", "--ambient-caps=-all"]
    argv = [*AS_NOBODY, "--keep-caps", "sh", "-c", forbid, "sh", *powerless, sys.executable]
    argv += ["-m", "sluice", *command, f"--state={tmp_path}/state"]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert "needs root" in line and "user.max_user_namespaces is 0" in line
    assert not (tmp_path / "state").exists()
