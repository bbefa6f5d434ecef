"""The model network, for tests that set up one situation and follow it."""

from itertools import count

from algorithms.settings import Settings
from netmodel.amendment import Amendment
from netmodel.request import Request
from ryu_apps.reloading.following import OnPaper, follow
from ryu_apps.rest.views import request_view
from tests.simulation.oracle import Oracle, Promise
from tests.simulation.traffic import Traffic
from tests.simulation.world import World, network_of

TRIANGLE = [(1, 2), (2, 3), (1, 3)]


class Scene(World):
    """The oracle watches every request that `admit` makes, so a test fails if one is cut off."""

    def __init__(
        self,
        links=TRIANGLE,
        policy="shortest",
        entries="own",
        best_effort=False,
        tenants=(),
        revert_s=None,
        settings=(),
        **network,
    ):
        usual = {"policy": policy, "objective": "revenue", "entries": entries, "revert_s": revert_s}
        settings = Settings(**usual, **dict(settings))
        super().__init__(
            network_of(links, **network), settings, best_effort=best_effort, tenants=tenants
        )
        self.oracle, self.edits, self._ports = Oracle(self), [], count(1)
        self.boot()

    def request(self, name, **terms):
        match = {"protocol": "udp", "dst_port": next(self._ports)}
        usual = {"id": name, "source": "h1", "destinations": ["h3"], "mbps": 1, "match": match}
        return Request.parse(usual | terms)

    async def submit(self, name, tenant=None, **terms):
        request = self.request(name, **terms)
        (answer,) = (await self.process.admission.submit([request], tenant=tenant)).answers
        record = answer.record
        if record.state == "active":
            self.oracle.promises[record.id] = Promise([request], ends_at=record.expires_at or 1e9)
            self.oracle.acknowledge(record)
        return record

    def admit(self, name, **terms):
        record = self.wait(self.submit(name, **terms))
        assert record.state == "active", record.reason
        return record

    def batch(self, requests, **options):
        """The records of requests that the oracle does not watch."""
        decided = self.wait(self.process.admission.submit(requests, **options))
        return [answer.record for answer in decided.answers]

    def amend(self, name, dry_run=False, **changes):
        """The record as it is changed, or the reason that it is not."""
        return self.wait(self.process.admission.amend(name, Amendment.parse(changes), dry_run))[0]

    def release(self, name):
        self.oracle.promises.pop(name, None)
        self.wait(self.process.admission.release(name))

    def drain(self, part, dry_run=False):
        return self.wait(self.process.repairs.drain(part, dry_run))

    def edited(self, edit, old):
        self.edits.append(edit)
        super().edited(edit, old)

    def cut(self, end):
        """Pull a cable out, by one of its ends."""
        self.oracle.fail(end, [end, self._cables.get(end)], cut=True)
        self.set_cable(end, False)

    def paths(self, after_s=1):
        """Let time pass. Gives each request's links, or the code of why it is degraded."""
        self.edits.clear()
        self.clock.run(after_s)
        records = self.core.view.records.values()
        return {r.id: r.reason.code if r.reason else r.placement.links for r in records}

    def shown(self, name):
        """A request as REST gives it."""
        return request_view(self.core, self.core.find(name), None)

    def kinds(self, name):
        return [event.kind for event in self.core.history.stories[name].events]

    def arrives(self, name):
        return self.oracle.arrives(name, self.oracle.promises[name])

    def running(self):
        """The numbers of the instances on each server that has any."""
        return {name: set(s.instances) for name, s in self.servers.items() if s.instances}

    def edit(self, **changes):
        """The network file, with these changes."""
        return self.network.parse(self.network.model_dump(exclude_defaults=True) | changes)

    def reload(self, dry_run=False, **changes):
        """Follow these changes to the network file, or say what that would do."""
        if dry_run:
            return OnPaper(self.core).follow(self.edit(**changes))
        self.network = self.edit(**changes)
        return self.wait(follow(self.process.planners, self.network))

    def restart(self, **changes):
        """Crash, and come back with these changes to the network file."""
        self.crash()
        self.network = self.edit(**changes)
        self.start()
        self.until(lambda: self.latest.started.done)
        self.latest.started.result()
        return self.core


class Sending(Scene):
    """Requests send what they are told to, and their meters count it."""

    def __init__(self, *args, **options):
        self._ports_of = {}
        super().__init__(*args, **options)
        self.traffic = Traffic(self, 0.02)

    def send(self, name, mbps, megabytes=None):
        port = self._ports_of[name] = self.core.find(name).request.match.dst_port
        self.traffic.kbps[port] = 1000 * mbps
        if megabytes is not None:
            self.traffic.left_bytes[port] = 1e6 * megabytes

    def has_sent(self, name):
        return self.traffic.left_bytes[self._ports_of[name]] < 1

    def meter_mbps(self, name):
        """As its switch has it."""
        return self.traffic.meters()[self._ports_of[name]].kbps / 1000

    def rates(self, after_s, span_s=4):
        """Let time pass, and then measure the Mbit/s that each sender's meter passes."""
        self.clock.run(after_s)
        before = self.traffic.passed_kbit.copy()
        self.clock.run(span_s)
        passed = self.traffic.passed_kbit - before
        return {name: passed[port] / span_s / 1000 for name, port in self._ports_of.items()}
