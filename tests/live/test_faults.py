"""Random requests and faults on real switches. After each step, everything must agree again.

SLUICE_FAULT_STEPS and SLUICE_FAULT_SEED choose another run. A seed fixes the kinds of step and
their order; which request or link a step picks can also depend on timing.
"""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest

from ryu_apps.store.base import StoreError
from sluice.client import ApiError, Unreachable
from tests.live.agreement import Expected, check_agreement, in_force
from tests.live.harness import Testbed
from tests.live.processes import stopped

STEPS = int(os.environ.get("SLUICE_FAULT_STEPS", "100"))
SEED = int(os.environ.get("SLUICE_FAULT_SEED", "1"))
SETTLE_S = 30

HOSTS = ["h1", "h2", "h3", "h4"]
#: A ring with a chord: one cut leaves a way round, and three can split it.
LINKS = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1"), ("s1", "s3")]
NETWORK = {
    "switches": [{"name": f"s{n}", "tcam": 40} for n in (1, 2, 3, 4)],
    "links": [{"a": a, "b": b, "mbps": 40} for a, b in LINKS],
    "hosts": [{"name": host, "switch": f"s{host[1]}", "mbps": 100} for host in HOSTS],
    "servers": [
        {"name": f"m{n}", "switch": f"s{n}", "mhz": 3000, "failure_probability": 0.1}
        for n in (1, 2, 3)
    ],
    "functions": [
        {"name": "firewall", "failure_probability": 0},
        {"name": "nat", "failure_probability": 0},
        {"name": "load_balancer", "config": {"backends": ["h2:8000", "h3:8000"]}},
    ],
}

#: The number of destinations, and the terms, of each kind of request.
KINDS = {
    "one-way": (1, {}),
    "two-way": (1, {"reverse_mbps": 2}),
    "bounded": (1, {"max_delay_ms": 2.5}),
    "expiring": (1, {"duration_s": 3}),
    "protected": (1, {"protect": True}),
    "protected two-way": (1, {"protect": True, "reverse_mbps": 2}),
    "multicast": (3, {}),
    "chain": (1, {"chain": ["firewall", "nat"], "reverse_mbps": 1}),
    "multicast chain": (2, {"chain": ["firewall"]}),
    "shared chain": (1, {"chain": ["firewall"], "sharing": "shared"}),
    "balanced": (1, {"chain": ["load_balancer"]}),
    "replicated": (1, {"chain": ["nat"], "replicas": 2}),
    "reliable": (1, {"chain": ["firewall"], "reliability": 0.98}),
}
#: How many of each step there are in 100. A restart takes seconds, so there are few of them.
MIX = {
    "admit": 31,
    "admit_batch": 3,
    "release": 22,
    "toggle_link": 24,
    "wipe_switch": 8,
    "kill_instance": 7,
    "kill_controller_in_install": 1,
    "kill_controller_in_batch": 1,
    "kill_controller_in_release": 1,
    "kill_controller_in_reroute": 1,
    "break_things_unwatched": 1,
}


def dealt(rng, cards):
    """The cards in random order, again and again, so that even a short run meets them all."""
    while True:
        yield from rng.sample(cards, len(cards))


class Faults:
    """The steps, and what a client that made them is entitled to expect."""

    def __init__(self, bed, seed):
        self.bed, self.client = bed, bed.client
        self.rng = random.Random(seed)
        self.expected = Expected()
        self.history = []
        self._kinds = dealt(random.Random(f"kinds {seed}"), list(KINDS))
        self._numbers = count(1)

    def note(self, words):
        self.history[-1] += f"; {words}"

    def take(self, step):
        self.history.append(f"{len(self.history) + 1}. {step}")
        start = time.monotonic()
        getattr(self, step)()
        self.settle()
        self.note(f"{time.monotonic() - start:.2f} s")

    def settle(self):
        deadline = time.monotonic() + SETTLE_S
        while True:
            try:
                return check_agreement(self.bed, self.expected)
            except (AssertionError, ApiError, StoreError):  # a copy of the store can be torn
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.05)

    def _request(self, kind=None):
        kind, number = kind or next(self._kinds), next(self._numbers)
        fanout, terms = KINDS[kind]
        hosts = ["h1", "h3"] if kind == "balanced" else self.rng.sample(HOSTS, 1 + fanout)
        request = {
            "id": f"r{number}",
            "source": hosts[0],
            "destinations": hosts[1:],
            "mbps": self.rng.choice([1, 2] if "chain" in terms else [1, 3, 8, 15]),
            "match": {"protocol": "udp", "src_port": 60_001, "dst_port": 1 + number % 60_000},
            **terms,
        }
        self.expected.unanswered.add(request["id"])
        self.note(f"{request['id']} is {kind}, {' '.join(hosts)}")
        return request

    def _submit(self, *requests):
        self.note(f"Mbit/s {[request['mbps'] for request in requests]}")
        if len(requests) == 1:
            decisions = [self.client.submit(*requests)]
        else:
            decisions = self.client.submit_batch(requests)["decisions"]
        for decision in decisions:
            self.expected.unanswered.remove(decision["id"])
            self.note(f"{decision['id']} {decision.get('reason', {}).get('code', 'admitted')}")
            if decision["state"] == "active":
                self.expected.promised[decision["id"]] = decision

    def admit(self):
        self._submit(self._request())

    def admit_every_kind(self):
        """The first step, so that no seed leaves a kind out."""
        self._submit(*({**self._request(kind), "mbps": 1} for kind in KINDS))
        assert len(self.expected.promised) == len(KINDS)

    def admit_batch(self):
        self._submit(*(self._request() for _ in range(3)))

    def release(self):
        promised = self.expected.promised
        # More go when many are in force, so that a long run neither empties nor clogs.
        for request_id in self.rng.sample(sorted(promised), (len(promised) + 3) // 10):
            self.note(f"release {request_id}")
            self.expected.unanswered.add(request_id)
            self.client.release(request_id)
            self.expected.unanswered.remove(request_id)
            del promised[request_id]

    def toggle_link(self):
        down = self.expected.down
        up = self.rng.random() < (0, 0.5, 0.75, 1)[len(down)]
        link = self.rng.choice([link for link in LINKS if (frozenset(link) in down) == up])
        self.note(f"{'-'.join(link)} {'up' if up else 'down'}")
        self.bed.lab.set_link(*link, up=up)
        down ^= {frozenset(link)}

    def wipe_switch(self):
        switch = self.rng.choice(self.bed.switches)
        tables = self.rng.choice([["flows", "groups", "meters"]] * 3 + [["groups"], ["meters"]])
        self.note(f"{switch} loses its {', '.join(tables)}")
        for table in tables:
            self.bed.ofctl(switch, f"del-{table}")

    def kill_instance(self, instances=None):
        if instances is None:
            instances = self.client.instances()
        if running := [instance for instance in instances if instance["pid"]]:
            victim = self.rng.choice(running)
            self.note(f"kill {victim['id']}, {victim['role']} of {victim['requests']}")
            os.kill(victim["pid"], signal.SIGKILL)
            self.expected.killed.add(victim["pid"])

    def _kill_during(self, call, moment):
        """Make a call, and kill the controller once `moment` returns."""
        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(call)
            try:
                moment()
            finally:
                self.bed.controller.kill()
            with suppress(Unreachable):
                answer.result()
        self.note(f"unanswered: {sorted(self.expected.unanswered)}")

    def kill_controller_in_install(self):
        """Stopped switches hold the install at its first barrier, and take its rules afterwards."""
        requests = [self._request(kind) for kind in ("protected", "multicast", "two-way")]
        before, deadline = self.bed.bookings(), time.monotonic() + 1

        def booked():
            # It may book nothing: there may be no room, or an audit may be waiting ahead of it.
            while self.bed.bookings() == before and time.monotonic() < deadline:
                time.sleep(0.005)

        with stopped(self.bed.lab.vswitchd_pid):
            self._kill_during(lambda: self._submit(*requests), booked)
        self.bed.controller.start()

    def kill_controller_in_batch(self):
        """The plain request is in force, and the chains' instances are starting."""
        requests = [self._request(kind) for kind in ("one-way", "chain", "replicated")]
        before, deadline = self._instance_ids(), time.monotonic() + 1

        def launching():
            while self._instance_ids() <= before and time.monotonic() < deadline:
                time.sleep(0.005)

        self._kill_during(lambda: self._submit(*requests), launching)
        self.bed.controller.start()

    def _instance_ids(self):
        return {instance["id"] for instance in self.client.instances()}

    def kill_controller_in_release(self):
        delay_s = self.rng.uniform(0.001, 0.006)
        self._kill_during(self.release, lambda: time.sleep(delay_s))
        self.bed.controller.start()

    def kill_controller_in_reroute(self):
        self.toggle_link()
        time.sleep(self.rng.uniform(0, 0.06))
        self.bed.controller.kill()
        self.bed.controller.start()

    def break_things_unwatched(self):
        instances = self.client.instances()
        self.bed.controller.kill()
        self.toggle_link()
        self.wipe_switch()
        self.kill_instance(instances)
        self.bed.controller.start()

    def mend_and_release_all(self):
        while self.expected.down:
            self.bed.lab.set_link(*self.expected.down.pop(), up=True)
        self.settle()
        for request_id in in_force(self.client):
            self.client.release(request_id)
        self.expected.promised.clear()


@pytest.mark.timeout(0)  # each step has its own deadline, and a busy machine is slow at them all
def test_store_ledger_and_switches_agree_after_every_fault(tmp_path):
    steps = dealt(random.Random(f"steps {SEED}"), [s for s, n in MIX.items() for _ in range(n)])
    with Testbed(NETWORK, tmp_path, "--audit-s=0.2", "--hold-down-s=0.2") as bed:
        faults = Faults(bed, SEED)
        try:
            faults.take("admit_every_kind")
            for _ in range(STEPS):
                faults.take(next(steps))
            faults.take("mend_and_release_all")
        finally:
            print(f"SLUICE_FAULT_SEED={SEED}; logs in {bed.state}", *faults.history, sep="\n")
        bed.assert_empty()
