"""Users' plans in the controller, beside its other features."""

import pytest

from algorithms.user_code import PolicyError
from examples import policies
from ryu_apps.rest.views import optimize_view
from sluice import Plan, Reason
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]


def test_a_repair_does_without_a_policy_that_declines_or_fails():
    moods = []

    def moody(problem):
        if not moods:
            return policies.roomiest(problem)
        if moods[0] == "raise":
            raise ValueError("planted")
        return Plan({demand.id: Reason("policy", "no") for demand in problem.demands})

    for mood in "raise", "decline":
        moods.clear()
        net = Scene(servers=[1, 2], settings={"chain_policy": moody})
        (instance,) = net.admit("chain", chain=["nat"]).placement.loads
        net.admit("plain")
        moods.append(mood)
        net.oracle.promises.pop("chain")
        net.cut((instance.switch, net.network.servers[0].port))
        net.paths(9)
        (moved,) = net.core.find("chain").placement.loads
        assert moved.server != instance.server and bool(net.reported) == (mood == "raise")


def test_a_bad_plan_fails_its_call_and_leaves_nothing():
    net = Scene(servers=[2], settings={"chain_policy": lambda problem: Plan({})})
    with pytest.raises(PolicyError, match="refused at chain"):
        net.batch([net.request("plain"), net.request("chain", chain=["nat"])])
    assert not net.paths() and not net.running() and not net.core.ledger.used.any()


@pytest.mark.parametrize("atomic", [False, True])
def test_a_joint_policy_keeps_to_reservations_drains_and_partners(atomic):
    net = Scene(
        [(1, 2), (2, 3), (1, 3), (1, 4), (4, 3)], settings={"joint_policy": policies.largest_first}
    )
    net.wait(net.submit("later", mbps=80, start_at=500, duration_s=9))
    net.drain(("s1", "s4"))
    asks = [net.request("small", mbps=15, apart_from=["large"]), net.request("large", mbps=90)]
    records = net.batch(asks, jointly=True, atomic=atomic)
    assert [record.placement.links for record in records] == [DIRECT, DETOUR]


def test_a_move_policy_moves_every_kind_of_request_without_loss():
    def off_the_direct_link(problem):
        ledger = problem.ledger
        weights = [9 * (resource == ("link", "s1", "s3")) for resource in ledger.resources]
        return Plan({d.id: policies.book_move(problem, d, weights) for d in problem.demands})

    net = Scene(servers=[3], revert_s=30, settings={"move_policy": off_the_direct_link})
    net.admit("plain", mbps=40, reverse_mbps=1)
    net.admit("chain", chain=["nat"])
    net.admit("tree", group="239.1.1.1")
    net.admit("strict", strict_delay=True, max_delay_ms=30, burst_ms=5)
    net.admit("pinned", path=["s1", "s3"])
    net.wait(net.submit("later", start_at=500, duration_s=9))
    net.wait(net.submit("transfer", mbps=None, megabytes=100, deadline=900))
    would = optimize_view(net.wait(net.process.planners.homing.optimize(dry_run=True)))
    assert len(would["moved"]) == 6 and set(map(tuple, net.paths().values())) == {tuple(DIRECT)}
    paths = net.paths(35)
    assert paths.pop("pinned") == DIRECT and set(map(tuple, paths.values())) == {tuple(DETOUR)}
    net.restart()
    net.paths(70)
    assert net.kinds("plain") == ["admitted", "moved"]
