"""Whatever is wrong is found again, nothing is tried that cannot help, and a stall is told."""

from collections import Counter

import pytest

from ryu_apps.admission.clock import Clock
from ryu_apps.observe import health
from ryu_apps.planning.preempt import Preempt
from ryu_apps.recovery.damage import Damage
from ryu_apps.recovery.planner import Planner
from ryu_apps.recovery.repairs import Repairs
from tests.simulation.policies import Flaky
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]


def states(net):
    return Counter(record.state for record in net.core.view.records.values())


def status(net):
    return health.no_progress(health.stuck(net.process.planners))


def plant(monkeypatch, owner, name, times):
    """Have a method raise so many times. Gives the list that counts them down."""
    left, method = [times], getattr(owner, name)

    def faulty(*args, **kwargs):
        if left[0] > 0:
            left[0] -= 1
            raise RuntimeError("planted")
        return method(*args, **kwargs)

    monkeypatch.setattr(owner, name, faulty)
    return left


def count_calls(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or method(*args))
    return calls


@pytest.mark.parametrize("commit_s", [0.001, 1])
def test_reservations_that_start_just_after_a_failure_all_start(commit_s):
    net = Scene()
    net.observer, start_at = None, round(net.time()) + 20
    net.batch([net.request(f"r{n}", mbps=0.01, start_at=start_at) for n in range(300)])
    net.store.commit_s = commit_s
    net.clock.run(start_at - net.time() - 0.3)
    net.cut(("s1", 3))
    net.until(lambda: states(net) == {"active": 300}, timeout_s=15)
    assert all(links == DETOUR for links in net.paths().values())


@pytest.mark.parametrize("times", [1, 10**9])
def test_a_policy_that_raises_keeps_nothing_on_a_dead_link(times, monkeypatch):
    net = Scene(policy="tests.simulation.policies:Flaky")
    net.admit("a")
    monkeypatch.setattr(Flaky, "raising", times)
    net.cut(("s1", 3))
    assert net.paths(2) == {"a": DETOUR} and net.arrives("a")
    assert len(net.reported) == 1


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Damage, "survey"), (Repairs, "_find_users"), (Planner, "need"), (Planner, "plan")],
)
def test_an_exception_anywhere_in_a_round_loses_no_repair(owner, name, monkeypatch):
    net = Scene()
    for request_id in "ab":
        net.admit(request_id)
    plant(monkeypatch, owner, name, 1)
    net.cut(("s1", 3))
    assert net.paths(3) == {"a": DETOUR, "b": DETOUR}
    assert len(net.reported) == 1 and status(net) is None


def test_a_failure_that_recovery_never_hears_of_is_found():
    net = Scene()
    net.admit("a")
    net.clock.run(1)
    net.core.topology.listeners.clear()
    net.cut(("s1", 3))
    net.until(lambda: net.paths() == {"a": DETOUR})


@pytest.mark.parametrize(("owner", "name"), [(Damage, "survey"), (Planner, "plan")])
def test_repairs_that_get_nowhere_are_told_until_they_do(owner, name, monkeypatch):
    net = Scene()
    net.admit("a")
    left = plant(monkeypatch, owner, name, 10**9)
    net.cut(("s1", 3))
    assert net.paths(8) == {"a": DIRECT} and status(net) is None
    net.clock.run(4)
    assert status(net).startswith("repairs are due")
    left[0] = 0
    assert net.paths(35) == {"a": DETOUR} and status(net) is None


def test_a_clock_that_gets_nowhere_is_told_until_it_does(monkeypatch):
    net = Scene()
    net.batch([net.request("a", start_at=net.time() + 1)])
    left = plant(monkeypatch, Clock, "_advance", 10**9)
    net.clock.run(13)
    assert status(net).startswith("requests are due to start")
    left[0] = 0
    assert net.paths(2) == {"a": DIRECT} and states(net) == {"active": 1} and status(net) is None


def crowded(priority):
    """Twenty requests wait for a link that their equals fill. Others are elsewhere."""
    net = Scene([(1, 2), (2, 3), (1, 3), (3, 4)], mbps=20)
    net.observer = None
    net.batch([net.request(f"r{n}", priority=priority) for n in range(40)])
    for name, mbps in ("light", 1), ("heavy", 19):
        net.admit(name, source="h3", destinations=["h4"], mbps=mbps)
    net.cut(("s1", 3))
    net.clock.run(5)
    assert states(net)["degraded"] == 20
    return net


def test_no_search_is_made_for_a_pre_emption_that_cannot_help(monkeypatch):
    searches = count_calls(monkeypatch, Preempt, "run")
    net = crowded(priority=1)
    net.release("light")
    net.clock.run(5)
    assert not searches


def test_room_that_nobody_lacked_sets_off_no_retry_and_other_room_does(monkeypatch):
    net = crowded(priority=0)
    net.release("heavy")
    net.clock.run(2)
    plans = count_calls(monkeypatch, Planner, "plan")
    net.release("light")
    net.clock.run(5)
    assert not plans
    net.release(next(r.id for r in net.core.view.records.values() if r.placement))
    net.clock.run(2)
    assert states(net) == {"active": 20, "degraded": 19}


def test_a_request_takes_the_room_of_one_whose_priority_is_lowered():
    net = Scene([(1, 2), (2, 3), (1, 3)], mbps=10)
    for name in "ab":
        net.admit(name, mbps=8, priority=2)
    net.cut(("s1", 3))
    assert net.paths(3) == {"a": "bandwidth", "b": DETOUR}
    net.amend("b", priority=0)
    assert net.paths(3) == {"a": DETOUR, "b": "preempted"}


def test_a_request_ends_though_the_clock_never_heard_of_it(monkeypatch):
    net = Scene()
    plant(monkeypatch, Clock, "_set_timer", 1)
    net.admit("a", duration_s=5)
    assert len(net.reported) == 1 and net.paths(70) == {}
