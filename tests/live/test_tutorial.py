"""The tutorial's commands, run as written in a network namespace where port 8080 is free."""

import os
import re
import select
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

TUTORIAL = Path(__file__).resolve().parents[2] / "docs/tutorial.md"


@pytest.mark.skipif(os.geteuid() != 0, reason="the lab needs root")
def test_the_tutorial_runs_as_written(tmp_path):
    (launch, _), *steps = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", TUTORIAL.read_text(), re.M)
    assert steps
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    shell = {"cwd": tmp_path, "env": {"PATH": path, "PYTHONUNBUFFERED": "1"}, "text": True}
    isolated = ["unshare", "--net", "sh", "-c", f"ip link set lo up && exec {launch}"]
    with subprocess.Popen(isolated, stdout=subprocess.PIPE, **shell) as lab:
        try:
            assert select.select([lab.stdout], [], [], 60)[0], "the lab did not start"
            assert lab.stdout.readline()
            for command, shown in steps:
                inside = ["nsenter", f"--net=/proc/{lab.pid}/ns/net", *shlex.split(command)]
                done = subprocess.run(inside, capture_output=True, timeout=30, check=False, **shell)
                assert done.returncode == 0, (command, done.stdout, done.stderr)
                for part in shown.split("..."):
                    assert part.strip() in done.stdout, command
        finally:
            lab.send_signal(signal.SIGINT)
            lab.communicate(timeout=30)
