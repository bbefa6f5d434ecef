"""Builds the wheel, and runs it away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
import requests

from mininet_topos.prerequisites import require_lab
from netmodel.errors import SluiceError

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PACKAGES = ["algorithms", "flowrules", "mininet_topos", "netmodel", "ryu_apps", "sluice"]
STATIC = sorted((ROOT / "ryu_apps/dashboard/static").iterdir())


def run(*command, cwd="/"):
    return subprocess.check_output(command, cwd=cwd, text=True)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")  # a build litters the folder that it runs in
    for name in [*PACKAGES, "tests", "benchmarks"]:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ["pyproject.toml", "setup.py", "README.md"]:
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    return next(source.glob("dist/*.whl"))


@pytest.fixture(scope="module")
def venv(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python"]
    run(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel)
    # This lends the dependencies but not the editable install, whose own .pth is not read.
    site = next(folder.glob("lib/*/site-packages"))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder


def test_the_wheel_has_the_data_files_and_no_tests(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    data = [*STATIC, *ROOT.glob("mininet_topos/examples/*.yaml")]
    assert {str(path.relative_to(ROOT)) for path in data} <= names
    assert {f"{package}/py.typed" for package in PACKAGES} <= names
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == set(PACKAGES)


def test_the_wheels_code_is_what_runs(venv):
    for package in PACKAGES:
        code = f"import {package}; print({package}.__file__)"
        assert run(venv / "bin/python", "-c", code).startswith(str(venv))


def test_the_wheel_serves_the_dashboard(venv, tmp_path):
    command = [venv / "bin/sluice", "controller", "--listen=127.0.0.1:0", "--openflow=127.0.0.1:0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://[^;]+", process.stdout.readline())[0]
            assert "<html" in requests.get(url, timeout=10).text
            for path in STATIC:
                if path.suffix != ".html":
                    reply = requests.get(f"{url}/static/{path.name}", timeout=10)
                    assert reply.content == path.read_bytes()
        finally:
            process.terminate()


def test_the_wheel_runs_the_demo(venv, tmp_path):
    try:
        require_lab()
    except SluiceError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    assert "After release, h4 receives 0 of" in run(venv / "bin/sluice", "demo", cwd=tmp_path)
