import resource

import pytest

from mininet_topos.open_files import limit_for_agent, limit_for_lab

HUGE = 1_073_741_816


@pytest.fixture
def limits(monkeypatch):
    """The soft and the hard limit, in place of the process's own."""
    held = []

    def set_limits(_, new):
        held[:] = new

    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(held))
    monkeypatch.setattr(resource, "setrlimit", set_limits)
    return held


@pytest.mark.parametrize("soft", [256, 1024, HUGE])
@pytest.mark.parametrize("hard", [HUGE, resource.RLIM_INFINITY])
def test_the_limit_goes_by_need_and_not_by_what_is_inherited(limits, soft, hard):
    limits[:] = soft, hard
    limit_for_lab(nodes=3, cables=2, connections=1)
    assert limits == [4144, hard]
    limit_for_lab(nodes=3000, cables=5000, connections=2000)
    assert limits == [84_096, hard]
    limit_for_agent()
    assert limits == [65_536, hard]


def test_a_low_hard_limit_holds_and_is_named_only_if_it_matters(limits, capfd):
    limits[:] = 256, 1024
    limit_for_agent()
    limit_for_lab(nodes=3, cables=2, connections=1)
    assert limits == [1024, 1024]
    assert capfd.readouterr().err == ""
    limit_for_lab(nodes=300, cables=500, connections=200)
    assert limits == [1024, 1024]
    assert "may need 8,000 open files, and the hard limit is 1,024" in capfd.readouterr().err
