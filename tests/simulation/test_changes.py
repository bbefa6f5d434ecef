"""Changes that fail at a chosen step, which real switches and agents cannot be made to do."""

import pytest

from algorithms.scaling.migration import plan_migration
from flowrules.rules import INGRESS_PRIORITY, LABEL_PRIORITY
from netmodel.decision import Reason
from netmodel.errors import SluiceError
from ryu_apps.core.gate import DryRun
from ryu_apps.core.protocols import StoreError
from ryu_apps.observe import health
from ryu_apps.planning.migrations import migrate
from tests.simulation.scene import Scene

SHARED = {"chain": ["nat"], "sharing": "shared"}


@pytest.fixture
def net():
    """Requests a and b share an instance on m1, and a migration to m2 is planned."""
    net = Scene(servers=(1, 2))
    net.wait(net.core.set_closed("m2", True))
    for name in "ab":
        net.admit(name, **SHARED)
    net.wait(net.core.set_closed("m2", False))
    net.problem = net.core.view.problem([])
    ledger, running = net.problem.ledger, net.problem.running
    (old,) = ledger.instances
    net.migration = plan_migration(ledger, running, old, net.network.servers[1])
    return net


def refuse(net, priority, after=0):
    """Have the switches refuse one flow of a priority, once so many have been taken."""
    left = [after]

    def picky(apply):
        def choose(edit):
            if edit.verb != "delete" and getattr(edit.rule, "priority", None) == priority:
                left[0] -= 1
                if left[0] == -1:
                    return Reason("switch", "refused")
            return apply(edit)

        return choose

    for switch in net.switches.values():
        switch.apply = picky(switch.apply)


def test_a_migration_takes_all_its_users_and_their_state(net):
    assert net.wait(migrate(net.core, net.problem, net.migration)) is None
    net.paths()
    assert net.running().keys() == {"m2"}
    assert all(map(net.arrives, "ab"))
    net.oracle.check_calm()


@pytest.mark.parametrize("step", ["start", "copy", "prepare", "turn"])
def test_a_failure_at_any_step_undoes_a_joint_change(net, step):
    before = net.paths(), net.running()
    if step == "start":
        net.servers["m2"].refusing = True
    elif step == "copy":
        net.servers["m2"].merge_state = lambda reply, *_: reply(SluiceError("no room"))
    else:
        refuse(net, LABEL_PRIORITY if step == "prepare" else INGRESS_PRIORITY, after=1)
    failure = net.wait(migrate(net.core, net.problem, net.migration))
    assert failure.code == ("compute" if step in ("start", "copy") else "switch")
    assert (net.paths(), net.running()) == before
    net.oracle.check_calm()


def test_a_store_that_refuses_undoes_a_change(net):
    before = net.paths(), net.running()
    net.store.refusing = True
    with pytest.raises(StoreError):
        net.wait(migrate(net.core, net.problem, net.migration))
    net.store.heal()
    assert (net.paths(3), net.running()) == before
    net.oracle.check_calm()


@pytest.mark.parametrize("events", range(0, 240, 6))
def test_a_crash_at_any_point_of_a_migration_loses_no_packet(net, events):
    net.process.spawn(migrate(net.core, net.problem, net.migration))
    net.clock.run(10, events)
    net.restart()
    net.paths(5)
    assert all(map(net.arrives, "ab"))
    net.oracle.check_calm()


@pytest.mark.parametrize("event", ["user leaves", "user joins", "user moves", "target closes"])
def test_a_planned_migration_goes_stale(net, event):
    assert net.wait(migrate(rehearsal := DryRun(net.core), net.problem, net.migration)) is None
    assert list(rehearsal.view.ledger.instances) == [net.migration.new]
    assert list(net.core.ledger.instances) == [net.migration.old]
    if event == "user leaves":
        del net.oracle.promises["a"]
        net.wait(net.process.admission.release("a"))
    elif event == "user joins":
        net.admit("c", **SHARED)
    elif event == "user moves":
        net.cut(("s1", 2))
        net.paths()
    else:
        net.wait(net.core.set_closed("m2", True))
    assert net.wait(migrate(net.core, net.problem, net.migration))
    assert net.running().keys() == {"m1"}


def test_independent_admissions_share_a_commit_and_fail_alone(net):
    commits, commit = [], net.store.commit
    net.store.commit = lambda process, changes: commits.append(changes) or commit(process, changes)
    net.restart()
    net.paths(5)
    commits.clear()
    refuse(net, LABEL_PRIORITY, after=7)
    calls = [net.process.spawn(net.submit(f"r{n}")) for n in range(20)]
    net.paths()
    assert sorted(call.result().state for call in calls) == ["active"] * 19 + ["rejected"]
    assert len(commits) < 10
    net.oracle.check_calm()


@pytest.mark.parametrize("slow", ["store", "instances", "switches", "solver"])
def test_stuck_work_is_named_by_what_it_waits_for(net, slow):
    assert health.stuck(net.process.planners) == []
    if slow == "store":
        net.store.commit_s = 1000
    net.solve_s = 10**6 if slow == "solver" else 0.01
    for server in net.servers.values() if slow == "instances" else ():
        server.call_s = 25
    for switch in net.switches.values() if slow == "switches" else ():
        switch.edit_s = 0.04
    batch = [net.request(f"r{n}") for n in range(300 * (slow == "switches"))]
    net.process.spawn(net.process.admission.submit([*batch, net.request("c", chain=["ids"])]))
    net.clock.run(8 + net.settings.time_limit_s * (slow == "solver"))
    assert [backlog["waiting_for"] for backlog in health.stuck(net.process.planners)] == [slow]


def test_a_release_of_what_has_expired_waits_until_that_is_stored():
    net = Scene()
    net.batch([net.request("a", duration_s=1)])
    net.store.refusing = True
    net.paths(3)
    with pytest.raises(StoreError):
        net.release("a")
