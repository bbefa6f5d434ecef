"""Concurrent clients and random faults against the real core. A seed replays a run exactly.

`python -m tests.simulation.faults SEED [STEPS]` prints each step of one run, and its digest.
"""

import logging
import random
import sys
from collections import Counter
from itertools import count

import networkx as nx

from algorithms.settings import Settings
from examples import policies
from netmodel.amendment import Amendment
from netmodel.api import RequestFile
from netmodel.decision import Reason
from netmodel.errors import InputError
from netmodel.placement import link_between
from netmodel.request import Request
from netmodel.tenants import Tenant
from netmodel.window import TICK_S
from ryu_apps.admission.amend import Refusal
from ryu_apps.core.protocols import StoreError
from ryu_apps.reloading.following import follow
from tests.simulation.oracle import Oracle, Promise
from tests.simulation.policies import Flaky
from tests.simulation.traffic import Traffic
from tests.simulation.world import HOST_PORT, World, network_of

STEPS_PER_RUN = 500
LINKS = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (1, 4), (2, 5)]
FUNCTIONS = [
    {"name": "firewall", "mhz": 200},
    {"name": "nat", "mhz": 300, "max_mbps": 20},
    {"name": "large", "kind": "firewall", "mhz": 1200},
]
STRICT = {"strict_delay": True, "max_delay_ms": 14, "burst_ms": 6}
#: The number of destinations, and the terms, of each kind of request.
KINDS = [
    (1, {}),
    (1, {"reverse_mbps": 2}),
    (1, {"max_delay_ms": 2.5}),
    (1, {"duration_s": 3}),
    (1, {"protect": True}),
    (1, {"protect": True, "reverse_mbps": 2}),
    (3, {}),
    (1, {"chain": ["firewall", "nat"], "reverse_mbps": 1}),
    (2, {"chain": ["firewall"]}),
    (1, {"chain": ["nat"], "sharing": "shared", "reverse_mbps": 1}),
    (1, {"chain": ["firewall", "nat"], "sharing": "shared"}),
    (1, {"chain": ["large"], "sharing": "shared", "duration_s": 5}),
    (1, {"chain": ["nat"], "replicas": 2}),
    (1, {"chain": ["firewall"], "reliability": 0.98}),
    (1, {"burst_ms": 900}),
    (1, {"burst_ms": 600, "chain": ["firewall"]}),
    (1, STRICT),
    (2, STRICT),
    (1, STRICT | {"protect": True, "reverse_mbps": 1}),
    (1, STRICT | {"chain": ["nat"], "sharing": "shared"}),
    (1, {"protect": "switches"}),
    (1, {"peak_mbps": 40, "reverse_mbps": 1}),
    (1, {"peak_mbps": 20, "protect": True}),
    (2, {"peak_mbps": 20}),
    (1, {"peak_mbps": 40, "chain": ["nat"], "sharing": "shared"}),
    # Here a start and a deadline count from now.
    (1, {"mbps": None, "megabytes": 8, "deadline": 6}),
    (1, {"mbps": None, "megabytes": 40, "deadline": 30, "reverse_mbps": 1}),
    (2, {"mbps": None, "megabytes": 20, "deadline": 25}),
    (1, {"mbps": None, "megabytes": 15, "start_at": 3, "deadline": 20, "protect": True}),
    (1, STRICT | {"start_at": 3, "duration_s": 6}),
    (1, {"start_at": 4, "duration_s": 6, "burst_ms": 900}),
    (1, {"start_at": 2, "duration_s": 4, "reverse_mbps": 2}),
    (1, {"start_at": 20, "duration_s": 30}),
    (2, {"start_at": 5}),
    (1, {"start_at": 3, "duration_s": 10, "chain": ["large"]}),
]
TENANT = Tenant(name="t", token_file="-", max_mbps=25, max_requests=5, max_priority=7)
GREEDY = Tenant(
    name="g", token_file="-", max_mbps=12, max_requests=4, max_mhz=600, max_scheduled=2,
    max_days_ahead=1,
)  # fmt: skip
_APPLIED = {"applied": "file"}
CALLS = {
    "admit": 22, "admit_batch": 5, "repeat": 2, "amend": 10, "release": 14, "drain": 6,
    "dry_run": 3, "mass_start": 1, "greedy_tenant": 2, "admit_atomic": 2, "optimize": 1,
    "apply": 4, "reload": 2,
}  # fmt: skip
CONTROL_FAULTS = {
    "cut_channel": 3, "cut_all_channels": 1, "silence_switch": 3, "slow_switch": 2,
    "refusing_switch": 2, "silence_agent": 3, "slow_agent": 2, "refusing_agent": 1,
    "slow_store": 2, "refusing_store": 2, "slow_solver": 1, "stall": 1, "crash": 3,
    "jump_clock": 1, "raising_policy": 2, "bug_in_repairs": 2, "lossy_link": 2,
}  # fmt: skip
DATA_FAULTS = {
    "cut_link": 8, "mute_link": 1, "unplug_host": 2, "unplug_server": 2, "kill_instance": 3,
    "kill_agent": 1, "restart_switch": 2, "delete_rule": 1,
}  # fmt: skip
OWN_POLICIES = {
    "chain_policy": policies.roomiest, "scaling_policy": policies.share_first,
    "replica_policy": policies.safest, "joint_policy": policies.largest_first,
    "params": {"crowded": 0.6},
}  # fmt: skip


class Run:
    """Storms of about 25 steps, each followed by a calm in which everything must come right."""

    def __init__(self, seed, say=lambda words: None):
        self.rng, self.say = random.Random(f"steps {seed}"), say
        pick = self.rng.choice
        settings = Settings(
            policy=pick(["priced", "shortest", "tests.simulation.policies:Flaky"]),
            chain_policy=pick(["min-hop", "cheapest-first"]),
            scaling_policy=pick(["local-search", "multistage", "launch-migrate"]),
            replica_policy=pick(["greedy", "exponential"]),
            entries="shared" if seed % 2 else "own",
            revert_s=pick([2, 60]),
        )
        if seed % 5 == 4:
            settings = settings.model_copy(update=OWN_POLICIES)
        network = network_of(
            LINKS,
            (1, 3, 5),
            pick([16, 40]),
            pick([25, 60]),
            pick([1500, 2500]),
            functions=FUNCTIONS,
        )
        if seed % 4 > 1:  # so that loans on most links must be taken back before they are booked
            bare = [s.model_dump() | {"queues": s.name in ("s1", "s2")} for s in network.switches]
            network = network.parse(network.model_dump(exclude_defaults=True) | {"switches": bare})
        self.world = World(network, settings, seed, seed % 3 == 2, [TENANT, GREEDY]).boot()
        self.clock, self.oracle = self.world.clock, Oracle(self.world)
        self.counts, self._numbers, self._undo, self._calls = Counter(), count(1), {}, []
        self._busy, Flaky.raising = set(), 0
        self.world.traffic = Traffic(self.world, 0.1)

    def run(self, steps):
        while steps > 0:
            mix = CALLS | CONTROL_FAULTS | (DATA_FAULTS if self.rng.random() < 0.6 else {})
            for step in self.rng.choices(list(mix), list(mix.values()), k=min(steps, 25)):
                self._storm, self._step = True, f"{step} from {self.clock.now:.4f}"
                self.note(step)
                self._vary_traffic()
                if step not in CALLS or self.world.process:
                    getattr(self, step)()
                    self.counts[step] += 1
                # Often the next step comes in the middle of this one's work.
                events = self.rng.choice([self.rng.randrange(60), float("inf")])
                self.clock.run(self.rng.choice([0.01, 0.1, 0.3, 2]), events)
                self.oracle.check_not_overbooked()
                steps -= 1
            self.calm()
        return self

    def _vary_traffic(self):
        """Borrowers mostly flood, and the others keep to their rates."""
        for promise in self.oracle.promises.values():
            request = promise.versions[0]
            if (request.peak_mbps or request.megabytes) and self.rng.random() < 0.3:
                self.world.traffic.kbps[request.match.dst_port] = self.rng.choice(
                    [0, 2e3, 1e5, 1e5]
                )

    def note(self, words):
        self.say(f"{self.clock.now:9.4f} {words}")

    def calm(self):
        self.note("calm")
        self._storm, Flaky.raising = False, 0
        self.world.traffic.kbps.clear()
        for key in list(self._undo):
            self._undo.pop(key)()
        self.world.start()
        deadline = self.clock.now + 90
        while True:
            self.clock.run(1)
            try:
                assert self.world.process
                assert all(call.done or not p.alive for p, call in self._calls), "a call hangs"
                errors = [call.error for _, call in self._calls if call.error]
                assert all(isinstance(e, StoreError) or "planted" in str(e) for e in errors), errors
                self.oracle.check_calm()
                break
            except AssertionError:
                if self.clock.now > deadline:
                    raise
        self._calls, self._busy = [], set()
        self.oracle.start_afresh()

    def _call(self, coroutine, bulk=False):
        """The store's refusal and the policy's fault are the errors that a client may get."""
        call = (process := self.world.process).spawn(coroutine, bulk)
        call.then(lambda: self.counts.update(["refused by the store"] * bool(call.error)))
        self._calls.append((process, call))

    def _request(self):
        (fanout, terms), number = self.rng.choice(KINDS), next(self._numbers)
        hosts = self.rng.sample(sorted(self.world.wiring.hosts), 1 + fanout)
        port = self.rng.choice([number] * 5 + [1, None])
        terms = {"priority": self.rng.choice([0, 0, 0, 2, 5]), **terms}
        for field in terms.keys() & {"start_at", "deadline"}:
            terms[field] += round(self.world.time())
        if (draw := self.rng.random()) < 0.15:
            terms["avoid"] = self._avoid()
        elif draw < 0.22 and fanout == 1 and "chain" not in terms:
            terms["path"] = self._path(*hosts)
        elif draw < 0.3 and (other := self._pick()):
            terms["apart_from"] = [other]
        elif draw < 0.38 and not terms.keys() & {"peak_mbps", "megabytes"}:
            terms["match"] = {"protocol": "udp", "src_port": "2-6", "dst_port": number, "dscp": 46}
        return Request.parse(
            {
                "id": f"r{number}",
                "source": hosts[0],
                "destinations": hosts[1:],
                "mbps": self.rng.choice([1, 4] if "chain" in terms else [1, 3, 8, 15]),
                "match": {"protocol": "udp", "dst_port": port},
                **terms,
            }
        )

    def _avoid(self):
        return {"links": [[f"s{n}" for n in self.rng.choice(LINKS)]]}

    def _path(self, source, target):
        paths = nx.all_simple_paths(nx.Graph(LINKS), int(source[1:]), int(target[1:]), 3)
        return [f"s{n}" for n in self.rng.choice(sorted(paths))]

    async def _submit(self, requests, *tenants, **ways):
        promises, core = self.oracle.promises, self.world.core
        tenant = self.rng.choice(tenants or [None, None, TENANT])
        for request in requests:
            ends_at = (request.start_at or self.clock.now) + (request.duration_s or float("inf"))
            ends_at = (request.deadline or ends_at) - TICK_S
            promises.setdefault(request.id, Promise([request], ends_at=ends_at))
            self.oracle.mind_the_clock()
            self.note(f"  {request.model_dump(exclude_defaults=True)}")
        try:
            decided = await self.world.process.admission.submit(requests, tenant=tenant, **ways)
        except (
            InputError
        ) as error:  # its window or its partner is over, or the partner is not its own
            assert error.problems[0].location[1] in ("start_at", "deadline", "apart_from")
            return
        if ways.get("atomic"):
            assert len({answer.record.state == "rejected" for answer in decided.answers}) == 1
        for record, repeated, displaced, _ in decided.answers:
            self.counts["displaced"] += bool(displaced and any(displaced))
            self.note(f"  {record.id}: {record.reason or record.state}")
            self.counts[record.state] += 1
            if record.state == "rejected":
                del promises[record.id]
            elif not repeated and (now := core.view.records.get(record.id)):
                self.oracle.acknowledge(now)

    def admit(self):
        self._call(self._submit([self._request()]))

    def admit_batch(self):
        requests, jointly = [self._request() for _ in range(4)], self.rng.random() < 0.4
        self._call(self._submit(requests, jointly=jointly), self.rng.random() < 0.5)

    def admit_atomic(self):
        self._call(self._submit([self._request() for _ in range(3)], atomic=True))

    def reload(self):
        """The firewall gets another definition, or the NAT another size."""
        functions = [f.model_dump(exclude_defaults=True) for f in self.world.network.functions]
        if self.rng.random() < 0.6:
            functions[0]["config"] = {"deny_ports": [self.rng.randrange(20, 24)]}
        else:
            functions[1]["mhz"] = self.rng.choice([250, 300])
        fields = self.world.network.model_dump(exclude_defaults=True) | {"functions": functions}
        core, network = self.world.core, self.world.network.parse(fields)
        if core.settled.done:
            self.oracle.note_restarts()
            self.world.network = network
            self._call(follow(self.world.process.planners, network))

    def optimize(self):
        self._call(self.world.process.planners.homing.optimize(self.rng.random() < 0.3), bulk=True)

    def dry_run(self):
        self._call(self.world.process.admission.submit([self._plain(priority=5)], dry_run=True))

    def _plain(self, **terms):
        source, target = self.rng.sample(sorted(self.world.wiring.hosts), 2)
        number = next(self._numbers)
        usual = {"id": f"r{number}", "source": source, "destinations": [target], "mbps": 8}
        return Request.parse(usual | {"match": {"protocol": "udp", "dst_port": number}} | terms)

    def mass_start(self):
        """Many reservations start at one instant, often just after a link has failed."""
        terms = {"mbps": 0.1, "start_at": round(self.world.time()) + 3, "duration_s": 4}
        self._call(self._submit([self._plain(**terms) for _ in range(20)], None), bulk=True)
        if self.rng.random() < 0.7:
            self.clock.after(terms["start_at"] - self.world.time() - 0.3, self._cut_in_a_storm)

    def _cut_in_a_storm(self):
        if self._storm:
            self.cut_link()

    def greedy_tenant(self):
        """Calls at once for more than each of its limits allows."""
        later = round(self.world.time()) + 10
        kinds = [{"mbps": 5}, {"mbps": 1, "chain": ["nat"]}, {"mbps": 999}]
        kinds += [{"mbps": 1, "start_at": later + wait_s} for wait_s in (0, 5, 10**6)]
        for _ in range(8):
            request = self._plain(**self.rng.choice(kinds), duration_s=self.rng.choice([4, 20]))
            self._call(self._submit([request], GREEDY))

    def _pick(self):
        """A promise that no other client is changing."""
        free = [r for r, p in self.oracle.promises.items() if p.sure and r not in self._busy]
        return self.rng.choice(free) if free else None

    def repeat(self):
        async def again(request):
            (answer,) = (await self.world.process.admission.submit([request])).answers
            assert answer.repeated, f"{request.id} was decided again"
            self._busy.remove(request.id)

        promise = self.oracle.promises.get(self._pick())
        if (
            promise
            and len(promise.versions) == 1
            and promise.ends_at == float("inf")
            and not (promise.versions[0].duration_s or promise.versions[0].apart_from)
        ):
            self._busy.add(promise.versions[0].id)
            self._call(again(promise.versions[0]))

    def release(self):
        async def release(request_id):
            await self.world.process.admission.release(request_id)
            del self.oracle.promises[request_id]

        for _ in range((len(self.oracle.promises) + 4) // 8):
            if request_id := self._pick():
                self.note(f"  {request_id}")
                self.oracle.promises[request_id].sure = False
                self._call(release(request_id))

    def amend(self):
        async def amend(promise, old, changes):
            fields = old.model_dump(mode="json", exclude_defaults=True) | changes
            try:
                promise.versions.append(
                    Request.parse({k: v for k, v in fields.items() if v is not None})
                )
                outcome = await self.world.process.admission.amend(old.id, Amendment.parse(changes))
            except InputError:
                outcome = Refusal(Reason("conflict", "bad input"))
            outcome = outcome[0]
            self.note(f"  {old.id}: {outcome if isinstance(outcome, Reason) else 'amended'}")
            if isinstance(outcome, Reason):
                # A switch that was given up on may yet act on what it was sent.
                promise.versions = [old, *promise.versions[1:] * ("answer" in outcome.message)]
            else:
                promise.versions = [outcome.request]
                promise.circuit = promise.circuit and not outcome.scheduled and outcome.circuit
                promise.protected &= bool(
                    outcome.placement and outcome.placement.route.legs[0].backup
                )
            self._busy.remove(old.id)

        if (promise := self.oracle.promises.get(self._pick())) and len(promise.versions) == 1:
            old, hosts = promise.versions[0], sorted(self.world.wiring.hosts)
            changes = {"mbps": self.rng.choice([1, 5, 12, 20])}
            if old.multicast and self.rng.random() < 0.6:
                changes = {
                    "destinations": self.rng.sample([h for h in hosts if h != old.source], 2)
                }
            elif not (old.multicast or old.chain) and self.rng.random() < 0.4:
                changes = {"reverse_mbps": self.rng.choice([0, 3])}
            elif self.rng.random() < 0.4:
                changes = self._other_terms(old)
                promise.protected &= "protect" not in changes
            elif old.megabytes:
                changes = {"megabytes": self.rng.choice([5, 30])}
            elif self.rng.random() < 0.3:
                changes |= {"duration_s": 40, "priority": self.rng.choice([0, 6])}
                promise.ends_at = min(promise.ends_at, self.clock.now + 40 - TICK_S)
                self.oracle.mind_the_clock()
            self.note(f"  {old.id} {changes}")
            self._busy.add(old.id)
            self._call(amend(promise, old, changes))

    def apply(self):
        """A file takes some requests over, changes or replaces them, adds one, and prunes."""

        async def apply(requests, promises, leaving):
            file = RequestFile(name="file", requests=requests, prune=True)
            try:
                applied = await self.world.process.admission.apply(file)
                failure = applied.failure
            except InputError:
                failure = Reason("conflict", "bad input")
            self.note(f"  {[request.id for request in requests]}: {failure or 'applied'}")
            self.counts["not applied" if failure else "applied"] += 1
            records = self.world.core.view.records
            for request, promise in zip(requests, promises, strict=True):
                is_new = len(promise.versions) == 1
                if failure and is_new:
                    del self.oracle.promises[request.id]
                elif failure:
                    del promise.versions[1 + ("answer" in failure.message) :]
                elif record := records.get(request.id):
                    promise.versions = [record.request]
                    if is_new:
                        self.oracle.acknowledge(record)
            for request_id in () if failure else leaving:
                del self.oracle.promises[request_id]
            self._busy -= {"file", *(request.id for request in requests), *leaving}

        def can_join(promise):
            old = promise.versions[0]
            timed = old.start_at or old.duration_s or old.deadline
            record = records.get(old.id)
            free = promise.sure and len(promise.versions) == 1 and old.id not in self._busy
            return free and record and not (timed or record.tenant or old.apart_from)

        if "file" in self._busy:
            return
        records, known = self.world.core.view.records, self.oracle.promises
        ours = [r for r, p in known.items() if any(v.labels for v in p.versions)]
        if any(r in records and not can_join(known[r]) for r in ours):
            return
        others = [r for r, promise in known.items() if r not in ours and can_join(promise)]
        ours = [r for r in ours if r in records]
        leaving = self.rng.sample(ours, len(ours) // 2)
        requests, promises = [], []
        for request_id in (*(r for r in ours if r not in leaving), *others[:2]):
            promise = known[request_id]
            changes = self.rng.choice([{"mbps": 1}, {"mbps": 12}, {"payment": 2.0}])
            if promise.versions[0].peak_mbps:
                changes = {"priority": 1}
            request = promise.versions[0].model_copy(update=changes | {"labels": _APPLIED})
            promise.versions.append(request)
            promise.protected &= "payment" not in changes
            requests.append(request)
            promises.append(promise)
        requests.append(self._plain(labels=_APPLIED))
        promises.append(known.setdefault(requests[-1].id, Promise(requests[-1:])))
        for request_id in leaving:
            known[request_id].sure = False
        self._busy |= {"file", *(request.id for request in requests), *leaving}
        self._call(apply(requests, promises, leaving))

    def _other_terms(self, old):
        pick = self.rng.choice
        choices = [
            {"peak_mbps": pick([None, 30])},
            {"max_delay_ms": pick([2.5, 20])},
            {"max_delay_ms": None, "strict_delay": False, "burst_ms": pick([None, 500])},
            {"avoid": pick([None, self._avoid()])},
            {"protect": pick([False, True, "switches"])},
            {"path": pick([None, self._path(old.source, old.destinations[0])])},
            STRICT,
        ]
        if old.start_at and not old.megabytes:
            choices += [{"start_at": old.start_at + 2}] * 4
        return pick(choices)

    def drain(self):
        """Some drains end at once, some last a while, and some outlast a calm."""

        async def drain(process, part, lasts_s):
            self.note(f"  {part} for {lasts_s} s")
            self.clock.after(lasts_s, self._reopen, part)
            await process.repairs.drain(part, dry_run=True)
            drained = await process.repairs.drain(part)
            self.counts["moved"] += len(drained.moved) + len(drained.rerouted)

        links = [link_between(f"s{a}", f"s{b}") for a, b in LINKS]
        parts = self.rng.choice([self.world.servers, self.world.switches, links])
        part, lasts_s = self.rng.choice(sorted(parts)), self.rng.choice([0.5, 0.5, 5, 40])
        self._call(drain(self.world.process, part, lasts_s))

    def _reopen(self, part):
        async def reopen(core):
            await core.set_closed(part, False)
            self.oracle.reopened(part)

        if self.world.process:
            self.note(f"reopen {part}")
            self._call(reopen(self.world.core))
        else:
            self.clock.after(1, self._reopen, part)

    def _any(self, parts):
        self.note(f"  {(name := self.rng.choice(sorted(parts)))}")
        return parts[name]

    def _for_a_while(self, key, undo):
        what = self._step

        def end():
            if self._undo.get(key) is undo:
                self.note(f"end of {what}")
                self._undo.pop(key)()

        self._undo[key] = undo
        self.clock.after(self.rng.choice([0.05, 0.5, 3, 8, 25]), end)

    def _set(self, part, name, value):
        if (key := (part, name)) not in self._undo:
            usual = getattr(part, name)
            setattr(part, name, value)
            self._for_a_while(key, lambda: setattr(part, name, usual))

    def cut_channel(self, switch=None):
        self._set(switch := switch or self._any(self.world.switches), "cut", True)
        switch.disconnect()

    def cut_all_channels(self):
        for switch in self.world.switches.values():
            self.cut_channel(switch)
        for server in self.world.servers.values():
            self._set(server, "silent", True)

    def silence_switch(self):
        self._set(self._any(self.world.switches), "silent", True)

    def slow_switch(self):
        self._set(self._any(self.world.switches), "edit_s", self.rng.choice([0.005, 0.04]))

    def refusing_switch(self):
        self._set(self._any(self.world.switches), "refusing", self.rng.choice([0.3, 1]))

    def silence_agent(self):
        self._set(self._any(self.world.servers), "silent", True)

    def slow_agent(self):
        self._set(self._any(self.world.servers), "call_s", self.rng.choice([0.5, 20]))

    def refusing_agent(self):
        self._set(self._any(self.world.servers), "refusing", True)

    def slow_store(self):
        self._set(self.world.store, "commit_s", self.rng.choice([0.2, 12]))

    def refusing_store(self):
        self._set(self.world.store, "refusing", True)

    def slow_solver(self):
        self._set(self.world, "solve_s", 5)

    def raising_policy(self):
        self._set(Flaky, "raising", self.rng.choice([1, 10**9]))

    def bug_in_repairs(self):
        """One call raises, somewhere in the controller's own recovery."""
        if process := self.world.process:
            repairs = process.repairs
            part, name = self.rng.choice(
                [
                    (repairs._damage, "survey"),
                    (repairs._damage, "carries"),
                    (repairs, "_find_users"),
                ]
            )

            def raise_once(*_):
                del part.__dict__[name]
                raise RuntimeError("planted")

            setattr(part, name, raise_once)

    def stall(self):
        if self.world.process:
            self._set(self.world.process, "stalled", True)

    def jump_clock(self):
        self._set(self.world, "skew_s", self.rng.choice([10, 3600]))
        self.oracle.mind_the_clock()

    def crash(self):
        self.world.crash()
        if self.rng.random() < 0.3:
            entries = self.rng.choice(["own", "shared"])
            self.world.settings = self.world.settings.model_copy(update={"entries": entries})
        self.clock.after(self.rng.choice([0.01, 0.5, 2]), self.world.start)

    def _unplug(self, end, parts, cut=False):
        if end not in self._undo:
            self.oracle.fail(end, parts, cut)
            self.world.set_cable(end, False)
            self._for_a_while(end, lambda: self.world.set_cable(end, True))

    def _link(self):
        a, b = self.rng.choice(LINKS)
        self.note(f"  s{a} - s{b}")
        return [(f"s{a}", b), (f"s{b}", a)]

    def cut_link(self):
        ends = self._link()
        self._unplug(ends[0], ends, cut=True)

    def lossy_link(self):
        """The controller is told so, and no packet is lost."""
        (a, _), (b, _) = self._link()
        if process := self.world.process:
            process.topology.set_lossy(a, b, True)
            self._for_a_while(("lossy", a, b), lambda: process.topology.set_lossy(a, b, False))

    def mute_link(self):
        ends = self._link()
        self.oracle.fail(key := ("mute", ends[0]), ends)
        self.world.mute.update(ends)
        self._for_a_while(key, lambda: self.world.mute.difference_update(ends))

    def unplug_host(self):
        self._unplug(end := (self._any(self.world.switches).name, HOST_PORT), [end])

    def unplug_server(self):
        server = self._any(self.world.servers).declared
        self._unplug(end := (server.switch, server.port), [end])

    def _kill(self, server, numbers):
        for number in numbers:
            self.oracle.fail(("instance", number), [("instance", number)])
            del server.instances[number]
        server.bump()

    def kill_instance(self):
        if (server := self._any(self.world.servers)).instances:
            self._kill(server, [self.rng.choice(sorted(server.instances))])

    def kill_agent(self):
        self._set(server := self._any(self.world.servers), "dead", True)
        self._kill(server, list(server.instances))

    def restart_switch(self):
        switch = self._any(self.world.switches)
        self.oracle.fail(("switch", switch.name), [("switch", switch.name)])
        switch.restart()

    def delete_rule(self):
        switch = self._any(self.world.switches)
        if flows := [key for key in switch.rules if key[1:3] in ((0, 200), (0, 300))]:
            self.oracle.fail(("switch", switch.name), [("switch", switch.name)])
            del switch.rules[self.rng.choice(flows)]


if __name__ == "__main__":
    logging.basicConfig(format="          log: %(message)s", stream=sys.stdout, level=logging.INFO)
    seed, steps = map(int, [*sys.argv[1:], STEPS_PER_RUN][:2])
    print(Run(seed, print).run(steps).world.digest.hexdigest())
