"""How tenants share the controller's time, on a loop in virtual time."""

from collections import Counter

import pytest

from ryu_apps.core.loop import Loop
from ryu_apps.rest.turns import LATELY_S, Turns

STEP_S = 0.002


class Scene:
    """Work moves the clock on, and is written down by whose it was."""

    def __init__(self):
        self.now = 0.0
        self.loop = Loop(lambda: self.now, lambda: None)
        self.turns = Turns(self.loop)
        self.worked_s, self.log = Counter(), []
        self.coroutines = []

    def run(self, seconds):
        """The share of that time which each caller had."""
        self.worked_s.clear()
        end = self.now + seconds
        while self.now < end:
            wait_s = self.loop.turn()
            self.now += wait_s + 1e-6
        return Counter({name: used / seconds for name, used in self.worked_s.items()})

    async def work(self, name, steps, step_s=STEP_S, label=None):
        for _ in range(steps):
            self.now += step_s
            self.worked_s[name] += step_s
            self.log.append((name, label, self.loop.bulk))
            await self.loop.pace()

    async def call(self, name, work, *args):
        """As a connection's green thread does it."""
        self.turns.note_call(account := self.turns.account(name))
        if account.must_queue():
            await account.wait_for_turn()
        self.coroutines.append(coroutine := work(*args))
        await self.loop.spawn_for(account, coroutine, account.is_heavy())

    def client(self, name, steps=1, step_s=STEP_S, pause_s=0, calls=10**9):
        async def keep_calling():
            for _ in range(calls):
                await self.call(name, self.work, name, steps, step_s)
                await self.loop.sleep(pause_s)

        self.loop.spawn(keep_calling())


@pytest.fixture
def scene():
    yield (scene := Scene())
    for coroutine in scene.coroutines:  # some have not begun, which would give a warning
        coroutine.close()


def test_a_tenant_that_is_alone_has_the_whole_controller(scene):
    for _ in range(32):
        scene.client("greedy")
    assert scene.run(10)["greedy"] > 0.98
    assert not any(bulk for *_, bulk in scene.log)


@pytest.mark.parametrize(
    ("connections", "steps", "step_s"),
    [(1, 1, STEP_S), (200, 1, STEP_S), (1, 100_000, STEP_S), (200, 500, STEP_S), (16, 1, 0.2)],
    ids=["one", "many", "a long batch", "many batches", "work that cannot pause"],
)
def test_beside_a_lighter_one_it_has_a_quarter(scene, connections, steps, step_s):
    scene.client("modest", pause_s=0.1)
    for _ in range(connections):
        scene.client("greedy", steps, step_s)
    scene.run(10)
    scene.log.clear()
    assert scene.run(20)["greedy"] == pytest.approx(1 / 4, abs=0.03)
    assert {bulk for name, _, bulk in scene.log if name == "modest"} == {False}


def test_its_calls_go_in_the_bulk_lane_and_in_their_order(scene):
    scene.client("greedy", calls=1000)
    scene.run(3)
    scene.log.clear()
    scene.client("modest", calls=1)
    for n in range(100):
        scene.loop.spawn(scene.call("greedy", scene.work, "greedy", 1, STEP_S, n))
    scene.run(2)
    assert scene.log == [("modest", None, False), *(("greedy", n, True) for n in range(100))]


def test_it_has_the_whole_again_once_the_other_has_gone(scene):
    scene.client("modest", pause_s=0.1, calls=10)
    for _ in range(32):
        scene.client("greedy")
    scene.run(2 + LATELY_S)
    assert scene.run(5)["greedy"] > 0.98


def test_nobody_gives_way_to_a_tenant_that_is_over_its_rate(scene):
    scene.turns.account("refused").refused_at = scene.now
    scene.client("refused", pause_s=0.1)
    scene.client("busy")
    assert scene.run(LATELY_S - 1)["busy"] > 0.95


def test_greedy_tenants_share_the_whole_whatever_their_connections(scene):
    for name, connections in ("a", 4), ("b", 200):
        for _ in range(connections):
            scene.client(name)
    scene.run(10)
    shares = scene.run(30)
    assert min(shares["a"], shares["b"]) > 0.45


def test_many_greedy_tenants_leave_most_free_and_none_starves(scene):
    scene.client("modest", pause_s=0.5)
    for name in "abcde" * 8:
        scene.client(name)
    scene.run(10)
    shares = scene.run(20)
    assert sum(shares[name] for name in "abcde") < 0.35
    assert min(shares[name] for name in "abcde") > 0.05


def test_waiting_is_not_use_and_holds_up_no_other_call(scene):
    async def long_poll():
        await scene.loop.sleep(60)

    scene.client("modest", pause_s=0.1)
    for _ in range(200):
        scene.loop.spawn(scene.call("patient", long_poll))
    scene.run(10)
    assert scene.turns.account("patient").used_s(scene.now) == 0
    assert not scene.turns.account("patient").must_queue()


def test_a_task_that_a_call_spawns_is_charged_but_never_rests(scene):
    async def spawning():
        await scene.loop.spawn(scene.work("greedy", 500))

    scene.client("modest", pause_s=0.1)
    scene.loop.spawn(scene.call("greedy", spawning))
    scene.run(1.1)
    assert scene.worked_s["greedy"] == pytest.approx(1)
    assert scene.turns.account("greedy").is_spent()
