import os
import shutil

import pytest

from mininet_topos.tools import require_lab
from netmodel.errors import SluiceError


@pytest.mark.parametrize(
    ("uid", "absent", "message"),
    [
        (1000, "", "needs root: run this command with sudo$"),
        (0, "ovs-vswitchd", r"needs Open vSwitch \(ovs-vswitchd\): run `make setup`"),
        (1000, "mnexec", r"root.*also needs Mininet \(mnexec\)"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, uid, absent, message):
    monkeypatch.setattr(os, "geteuid", lambda: uid)
    monkeypatch.setattr(shutil, "which", lambda program, path: program != absent)
    with pytest.raises(SluiceError, match=message):
        require_lab()
