"""Tests that take over the machine, and so run only in the guest of `make test-guest`."""

import subprocess

import pytest

from tests.live.conftest import bed, pytest_configure, shared_bed

__all__ = ["bed", "pytest_configure", "shared_bed"]


@pytest.fixture(scope="session", autouse=True)
def _in_the_guest():
    if not subprocess.run(["findmnt", "--types=9p", "share"], capture_output=True).stdout:
        pytest.fail("run these with `make test-guest`")
