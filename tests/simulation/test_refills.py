"""No sequence of calls gets a sender more than its rate, on meters that refill as real ones do."""

import random
from itertools import count

import pytest

from flowrules.rules import Meter
from netmodel.amendment import Amendment
from netmodel.tenants import Tenant
from ryu_apps.core.channel import Counters
from tests.simulation.scene import Scene

TENANT = Tenant(name="t", token_file="-", max_mbps=1)
TICK_S = 0.005


class Metered(Scene):
    """Every meter is offered `offered_kbps(now)`, and has a token bucket that each edit fills."""

    def __init__(self, offered_kbps, **options):
        self._tokens, self._offered_kbps = {}, offered_kbps
        self.passed_kbit = self.dropped_kbit = 0
        super().__init__(**options)
        self.observer, self._at = None, self.clock.now
        self._tick()

    def edited(self, edit, old):
        if isinstance(edit.rule, Meter):
            self._tokens.pop(edit.rule.key, None)
            if edit.verb != "delete":
                self._tokens[edit.rule.key] = edit.rule.burst_kbit

    def meters(self):
        return [self.switches[key[0]].rules[key] for key in self._tokens]

    def _tick(self):
        while self._at + TICK_S <= self.clock.now:  # the clock may have leapt
            self._at += TICK_S
            self._offer()
        self.clock.after(TICK_S, self._tick)

    def _offer(self):
        for meter in self.meters():
            offered = self._offered_kbps(self._at) * TICK_S
            tokens = self._tokens[meter.key] + meter.kbps * TICK_S
            passed = min(offered, tokens)
            self._tokens[meter.key] = min(tokens - passed, meter.burst_kbit)
            self.passed_kbit += passed
            self.dropped_kbit += offered - passed
            new = Counters(1, int(offered * 125), offered > passed, int((offered - passed) * 125))
            counters = self.switches[meter.switch].counters
            counters[meter.id] = Counters(*map(sum, zip(counters[meter.id], new, strict=True)))


async def flap(net, tenant, burst_ms):
    await net.submit("r", tenant, burst_ms=burst_ms)
    for n in count():
        await net.process.admission.amend("r", Amendment.parse({"mbps": (0.999, 1)[n % 2]}))
        await net.process.sleep(0.02)


async def churn(net, tenant, burst_ms):
    for n in count():
        await net.submit(f"r{n}", tenant, burst_ms=burst_ms, source=f"h{1 + n % 2 * bool(tenant)}")
        await net.process.sleep(0.05)
        await net.process.admission.release(f"r{n}")


async def windows(net, tenant, burst_ms):
    start_at = net.time() + 1
    for n in range(200):
        await net.submit(
            f"r{n}", tenant, burst_ms=burst_ms, start_at=start_at + n / 4, duration_s=0.25
        )


async def anything(net, tenant, burst_ms):
    rng, names = random.Random(burst_ms), []
    for n in count():
        mbps = rng.choice([0.001, 0.3, 0.5, 1])
        if not names or rng.random() < 0.3:
            record = await net.submit(
                f"r{n}", tenant, mbps=mbps, burst_ms=rng.choice([1, burst_ms])
            )
            names += [record.id] * (record.state == "active")
        elif rng.random() < 0.5:
            await net.process.admission.release(names.pop(rng.randrange(len(names))))
        else:
            await net.process.admission.amend(rng.choice(names), Amendment.parse({"mbps": mbps}))
        await net.process.sleep(rng.choice([0.01, 0.3]))


@pytest.mark.parametrize("burst_ms", [250, 10_000])
@pytest.mark.parametrize(
    ("client", "tenant"),
    [
        (flap, TENANT),
        (flap, None),
        (churn, TENANT),
        (churn, None),
        (windows, TENANT),
        (anything, TENANT),
    ],
)
def test_a_flood_gets_its_rate_and_one_burst(client, tenant, burst_ms):
    net, seconds = Metered(lambda now: 20_000, tenants=[TENANT]), 40
    net.process.spawn(client(net, tenant, burst_ms))
    net.clock.run(seconds)
    allowed_kbit = 1000 * (seconds + burst_ms / 1000)
    assert net.passed_kbit < 1.08 * allowed_kbit
    if client is flap:
        assert net.passed_kbit > 0.95 * 1000 * seconds


def test_a_sender_that_keeps_to_its_rate_loses_nothing_and_never_waits():
    # It sends 200 ms' worth at once, five times a second.
    net = Metered(lambda now: 9000 * (now % 0.2 < 0.02))
    net.admit("r")
    began = net.clock.now
    for n in range(100):
        net.amend("r", mbps=(1.5, 1.4)[n % 2])
        assert [meter.burst_kbit for meter in net.meters()] == [(375, 350)[n % 2]]
    assert net.passed_kbit and not net.dropped_kbit and net.clock.now - began < 10


def test_a_bucket_is_whole_again_once_its_sender_has_earned_that():
    offered = [5000]
    net = Metered(lambda now: offered[0])
    net.admit("r", burst_ms=2000)
    net.clock.run(2)
    net.amend("r", mbps=0.9)
    assert [meter.burst_kbit for meter in net.meters()] == [25]
    offered[0] = 0
    net.clock.run(3)
    assert [meter.burst_kbit for meter in net.meters()] == [1800]


def test_changes_that_would_have_to_wait_long_are_refused():
    net = Metered(lambda now: 5000)
    names = [record.id for record in net.batch([net.request(f"r{n}", mbps=0.01) for n in range(9)])]
    net.clock.run(1)
    change = Amendment.parse({"mbps": 0.02})
    calls = [net.process.spawn(net.process.admission.amend(name, change)) for name in names[1:]]
    net.clock.run(0.5)
    refusal = net.amend(names[0], mbps=0.02)
    assert refusal.code == "quota" and "try again in" in refusal.message
    assert net.amend(names[0], priority=1).request.priority == 1
    assert all(call.done for call in calls)
    net.clock.run(20)
    assert net.amend(names[0], mbps=0.02).request.mbps == 0.02
