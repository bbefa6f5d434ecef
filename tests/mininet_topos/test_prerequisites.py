import os
import shutil

import pytest

from mininet_topos import prerequisites
from netmodel.errors import SluiceError


@pytest.fixture
def user(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(shutil, "which", lambda program, path: program)


@pytest.mark.parametrize(
    ("absent", "named"),
    [(["ovs-vswitchd"], "Open vSwitch (ovs-vswitchd)"), (["mnexec", "tc"], "Mininet (mnexec), ip")],
)
def test_what_is_missing_is_named(monkeypatch, absent, named):
    monkeypatch.setattr(shutil, "which", lambda program, path: program not in absent)
    with pytest.raises(SluiceError, match="run `make setup`") as error:
        prerequisites.require_lab()
    assert f"the lab needs {named}" in str(error.value)


def test_a_user_needs_one_datapath_or_the_other(user, monkeypatch):
    monkeypatch.setattr(prerequisites, "namespace_refusal", lambda: None)
    monkeypatch.setattr(prerequisites, "_TUN", os.devnull)
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    monkeypatch.setattr(prerequisites, "has_kernel_datapath", lambda: True)
    prerequisites.require_lab()
    monkeypatch.setattr(prerequisites, "has_kernel_datapath", lambda: False)
    with pytest.raises(SluiceError, match="needs root, because the userspace datapath needs /dev/"):
        prerequisites.require_lab()


def test_a_real_servers_agent_needs_root(user):
    with pytest.raises(SluiceError, match=r"the agent needs root, .*with sudo$"):
        prerequisites.require_agent()
