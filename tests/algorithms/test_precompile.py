"""Each runs in a new process, where no other test has compiled anything."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

NOTICE = "Compiling algorithms"
LIST_UNCOMPILED = """
import importlib, pkgutil, algorithms
from algorithms.compiled import KERNELS
from algorithms.precompile import precompile

precompile()
for module in pkgutil.walk_packages(algorithms.__path__, "algorithms."):
    importlib.import_module(module.name)
# A kernel that comes from the cache holds those that it calls, and they are not loaded.
reached = [kernel for kernel in KERNELS if kernel.signatures]
for caller in reached:
    called = map(caller.py_func.__globals__.get, caller.py_func.__code__.co_names)
    reached += [k for k in called if any(k is known for known in KERNELS) and k not in reached]
print(*(f"{k.__module__}.{k.__name__}" for k in KERNELS if k not in reached))
"""
TWO_KERNELS = """
from algorithms.compiled import kernel

@kernel
def one():
    return 1

@kernel
def two():
    return 2

one(), two()
"""


def python(*argv, **options):
    done = subprocess.run([sys.executable, *argv], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def test_no_kernel_is_left_to_compile():
    assert python("-c", LIST_UNCOMPILED).stdout.split() == []


def test_a_cache_miss_is_announced_once_and_a_hit_never(tmp_path):
    script = tmp_path / "kernels.py"
    script.write_text(TWO_KERNELS)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert [python(script, env=env).stderr.count(NOTICE) for _ in range(2)] == [1, 0]


def test_a_cache_that_cannot_be_written_is_still_used(tmp_path):
    (install := tmp_path / "install").mkdir()
    (script := install / "kernels.py").write_text(TWO_KERNELS)
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    assert NOTICE in python(script, env=env).stderr
    (install / "__pycache__").chmod(0o555)
    as_user = ["setpriv", "--bounding-set=-dac_override", "--"] if os.geteuid() == 0 else []
    for home in tmp_path / "home", "/dev/null/none":
        argv, own = [*as_user, sys.executable, script], env | {"XDG_CACHE_HOME": str(home)}
        done = subprocess.run(argv, env=own, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
    assert list((tmp_path / "home").rglob("*.nbi"))
