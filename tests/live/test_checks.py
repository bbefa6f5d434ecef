"""The verdicts of `ready` and `health`, on real processes and with short limits."""

import subprocess
from contextlib import closing, contextmanager

import pytest

from mininet_topos.vnf import checks, watch
from mininet_topos.vnf.log import Log
from netmodel.agents import MOST_LOG_BYTES


@pytest.fixture(autouse=True)
def _short_gaps(monkeypatch):
    monkeypatch.setattr(checks, "_HEALTH_GAP_S", 0.01)
    monkeypatch.setattr(checks, "_READY_GAP_S", 0.01)


@contextmanager
def judging(script="exec sleep 60", log=None):
    log = log or Log(1, "own")
    with subprocess.Popen(["sh", "-c", script], stdout=subprocess.PIPE) as process:
        try:
            with closing(watch.Watch(process, process.stdout, log.write)) as watched:
                yield checks.Checks(process.pid, watched, log)
        finally:
            process.kill()


def counted(folder, script):
    """A command whose script has the number of its run in `$n`."""
    return ["sh", "-c", f'echo >> "$0"; n=$(wc -l < "$0"); {script}', str(folder / "runs")]


def runs(folder):
    return len((folder / "runs").read_text())


def test_ready_is_run_until_it_succeeds_also_after_a_run_that_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "PATIENCE_S", 0.5)
    with judging() as judge:
        assert not judge.await_ready(counted(tmp_path, "[ $n = 1 ] && sleep 60; [ $n -ge 3 ]"))
    assert runs(tmp_path) >= 3


@pytest.mark.parametrize(
    ("command", "why", "output"),
    [
        (["sh", "-c", "echo no rules >&2; exit 2"], "exited with status 2", "no rules"),
        (["sleep", "60"], "did not finish in time", ""),
        (["no-such-program"], "exited with status 127", "no-such-program"),
    ],
)
def test_a_ready_that_never_succeeds_says_why(monkeypatch, command, why, output):
    monkeypatch.setattr(checks, "READY_S", 1)
    with judging() as judge:
        failure = judge.await_ready(command)
    assert failure.why == f"it was not ready within 1 s: its `ready` command {why}"
    assert output in failure.output


def test_a_death_ends_the_wait_for_ready():
    with judging("echo no licence; exit 3") as judge:
        assert judge.await_ready(["sleep", "60"]) == ("it exited with status 3", "no licence")


def test_health_must_fail_three_times_in_a_row(tmp_path):
    with judging() as judge:
        failure = judge.await_failure(counted(tmp_path, "echo run $n; [ $n = 3 -o $n = 6 ]"))
    assert failure == ("its `health` command failed: it exited with status 1", "run 9")


def test_a_health_that_hangs_fails(monkeypatch):
    monkeypatch.setattr(checks, "PATIENCE_S", 0.2)
    with judging() as judge:
        failure = judge.await_failure(["sleep", "60"])
    assert failure.why == "its `health` command failed: it did not finish in time"


def test_a_stall_of_the_machine_uses_up_little_patience(monkeypatch):
    monkeypatch.setattr(watch, "time", clock := type("Clock", (), {"monotonic": lambda: 0}))
    timer = watch.Timer(checks.PATIENCE_S)
    clock.monotonic = lambda: 3600
    assert timer.left_s() == checks.PATIENCE_S - 0.5


def test_only_the_end_of_a_flood_of_output_is_kept():
    with judging("seq 200000", log := Log(1, "own")) as judge:
        log.end(*judge.await_failure(None))
    assert len(log.text) == MOST_LOG_BYTES
    assert log.text.splitlines()[-2] == log.ending["output"] == "200000"
