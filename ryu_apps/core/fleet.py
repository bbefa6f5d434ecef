"""Keeps what runs on the servers equal to the instances that the ledger holds."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from netmodel.agents import AgentStatus, InstanceStatus, Order
from netmodel.errors import SluiceError, printable
from netmodel.placement import Instance
from ryu_apps.core.backoff import Backoff
from ryu_apps.core.balancers import Balancers
from ryu_apps.core.definitions import Definitions
from ryu_apps.core.installer import Installer
from ryu_apps.core.known_network import GRACE_S
from ryu_apps.core.loop import Future, first
from ryu_apps.core.proposal import Handover
from ryu_apps.core.protocols import Agents, Health
from ryu_apps.core.site import Site
from ryu_apps.core.state import State

log = logging.getLogger(__name__)

_RETRY_S, _POLL_GAP_S, _PROBE_GAP_S = 0.25, 0.02, 0.1
#: An instance that has missed this many probes in a row is dead.
_MISSED_PROBES = 10


class Fleet:
    """Watches each agent by long polls. While one is silent, its instances are probed instead.

    An instance must be booked before it is started, since whatever is not booked gets stopped.
    So does one that runs another definition than the network file's, unless a reload has changed
    that since it started.
    """

    def __init__(self, state: State, installer: Installer, agents: Agents) -> None:
        loop, topology = installer.loop, installer.topology
        self._loop, self._ledger, self._topology = loop, state.engine.ledger, topology
        self._installer, self._agents = installer, agents
        self._sites = {server.name: Site(loop, server) for server in topology.declared.servers}
        self._definitions, self._edition = Definitions(topology), topology.edition
        self._balancers = Balancers(
            loop, state, topology, agents, self._sites, self._definitions.is_current
        )
        self._restarts = Backoff(lambda: loop.now)
        self._reviving: set[Instance] = set()
        #: Told of the booked instances whose health or complaint may have changed.
        self.listeners: list[Callable[[list[Instance]], object]] = []

    def watch(self) -> None:
        """Begin to talk to the agents. The ledger must hold all that is to keep running."""
        for site in self._sites.values():
            self._watch(site)
        self._balancers.watch()
        self._topology.listeners.append(self._follow_file)

    def _watch(self, site: Site) -> None:
        def in_use() -> bool:
            """A server that the file has dropped is watched until nothing runs on it."""
            declared = site.server in self._topology.declared.servers
            left = site.running or site.calls or self._instances(site)
            return self._sites[site.server.name] is site and bool(declared or left)

        def goes_on() -> bool:
            if site.watched and self._topology.edition and not in_use():
                site.watched = False
                self._topology.symptoms.clear("stale_agent", site.server.name)
            return site.watched

        self._loop.every(0, partial(self._follow, site, goes_on), while_=goes_on)
        self._loop.every(_PROBE_GAP_S, partial(self._probe, site), while_=lambda: site.watched)
        self._loop.spawn(self._time_silence(site))

    def _follow_file(self) -> None:
        if self._edition == self._topology.edition:
            return
        self._edition = self._topology.edition
        self._definitions.read()
        for server in self._topology.declared.servers:
            site = self._sites.get(server.name)
            if site and site.watched and site.server.place == server.place:
                site.server, site.refusals = server, {}  # its next status says what it lacks
            else:
                self._sites[server.name] = Site(self._loop, server)
                self._watch(self._sites[server.name])

    def pid(self, instance: Instance) -> int | None:
        """The instance's process on its server, if it is known to run."""
        status = self._sites[instance.server].status(instance)
        return status["pid"] if status and self._definitions.may_run(status) else None

    def runs(self, instance: Instance) -> bool:
        """Whether its agent says that it runs, so that its state can be had."""
        return bool(self.pid(instance))

    def is_outdated(self, instance: Instance) -> bool:
        """Whether it still runs what an earlier network file defined."""
        status = self._sites[instance.server].status(instance)
        return bool(status and self.runs(instance) and not self._definitions.is_current(status))

    def restart(self, instance: Instance) -> None:
        """Have an outdated instance stop, and start again in place."""
        self._definitions.cut_short.add(instance.number)
        self.revive(instance)

    def health(self, instance: Instance) -> Health:
        """What is known of an instance that has been started."""
        site = self._sites[instance.server]
        if self._topology.server_is_down(site.server):
            return Health.LOST
        if site.answering:
            return Health.RUNNING if self.pid(instance) else Health.DEAD
        if (missed := site.missed[instance.number]) >= _MISSED_PROBES:
            return Health.LOST
        return Health.DOUBTFUL if missed or site.given_up.done else Health.UNKNOWN

    def complaint(self, instance: Instance) -> str | None:
        """Why it last died or cannot start. A shared one's output is not for all its users."""
        site = self._sites[instance.server]
        if self._topology.server_is_down(site.server):
            return "its server is down"
        if refusal := site.refusals.get(instance.function):
            return refusal
        ending = site.endings.get(instance.number)
        if ending is None or ending["function"] != instance.function:
            return None
        if instance.shared or not ending["output"]:
            return printable(ending["why"])
        return printable(f"{ending['why']}; its last output was: {ending['output']}")

    def find(self, name: str) -> tuple[str, int] | None:
        """The server and number of an instance that is booked, or that has died and left a log."""
        for instance in self._ledger.instances:
            if instance.name == name:
                return instance.server, instance.number
        for server, site in self._sites.items():
            for number, ending in site.endings.items():
                if f"{ending['function']}-{number}" == name:
                    return server, number
        return None

    async def read_log(self, server: str, number: int) -> str:
        """The end of an instance's output, with no control characters. It raises `SluiceError`."""
        if self._sites[server].takes_names_only:
            raise SluiceError(f"the agent of {server} is of a release that keeps no logs")
        try:
            return printable((await self._agents.read_log(server, number))["text"])
        except SluiceError as error:
            raise SluiceError(f"the agent of {server} gives no log: {error}") from None

    async def counters(self) -> dict[tuple[str, int], dict[str, int]]:
        """Fresh counters by server and instance number, from each agent that answers."""
        names = [name for name, site in self._sites.items() if site.answering and site.running]
        calls = [self._loop.spawn(self._agents.status(name, None, counters=True)) for name in names]
        counters = {}
        for name, call in zip(names, calls, strict=True):
            with suppress(SluiceError):
                for status in (await call)["instances"]:
                    counters[name, status["number"]] = status.get("counters", {})
        return counters

    async def start(self, instances: Iterable[Instance]) -> str | None:
        """Have booked instances run. Returns the first failure."""
        starts = []
        for instance in instances:
            site, slow = self._sites[instance.server], self._definitions.is_slow(instance.function)
            starts.append(site.call(instance.number, partial(self._start, instance, site), slow))
        return await _failure(starts)

    async def copy(self, handovers: Iterable[Handover]) -> str | None:
        """Copy state, and return the first failure. A source that has died has none to save."""
        return await _failure([self._loop.spawn(self._copy(*handover)) for handover in handovers])

    async def prune(self, instances: Iterable[Instance]) -> None:
        """Stop those that the ledger does not hold. A silent agent is told when it comes back."""
        stops = []
        for instance in instances:
            site = self._sites[instance.server]
            if instance in self._ledger.instances:
                self._balancers.steer(instance)  # a change has landed, and may have moved its legs
                continue
            if instance.number in site.calls and self._definitions.is_slow(instance.function):
                # The stop waits its turn, so cut short a start that may be waiting for `ready`.
                self._loop.spawn(self._agents.stop(instance.server, instance.number))
            stops.append(self._stop_stray(site, instance.number))
        await _failure(stops)

    def revive(self, instance: Instance) -> None:
        """Restart a dead instance in place. Its rules stay as they are."""

        async def keep_trying() -> None:
            while instance in self._ledger.instances and self.health(instance) == Health.DEAD:
                if wait_s := self._restarts.wait_s(instance):
                    await self._loop.sleep(min(wait_s, _RETRY_S))  # the wait may be forgotten
                    continue
                failure = await self.start([instance])
                log.warning("%s", failure or f"restarted {instance.name} on {instance.server}")
                self._restarts.note(instance)
            self._reviving.remove(instance)
            self._tell([instance])

        if instance not in self._reviving:
            self._reviving.add(instance)
            self._loop.spawn(keep_trying())

    async def _start(self, instance: Instance, site: Site) -> str | None:
        if self.pid(instance) or instance not in self._ledger.instances:
            return None
        why: object = site.refusals.get(instance.function)
        try:
            if not (why or site.given_up.done):
                await self._stop(instance.number, site)  # an orphan may have its number
                call = self._loop.spawn(self._agents.start(instance, self._order(instance, site)))
                await first(call, site.given_up)
                if call.done:
                    site.running[instance.number] = status = call.result()
                    del site.missed[instance.number]  # it could not answer before it ran
                    if self._definitions.may_run(status):
                        return None
                    why = "its agent is stale, and started another definition"
        except SluiceError as error:
            why = error
        why = why or "its agent does not answer"
        return f"{instance.function} did not start on {instance.server}: {why}"

    def _order(self, instance: Instance, site: Site) -> Order:
        if site.takes_names_only:
            return Order(function=instance.function)
        served = self._balancers.served(instance)
        return Order(
            function=instance.function,
            definition=self._definitions.get(instance.function),
            mhz=instance.mhz,
            restart=instance in self._reviving,
            backends=None if served is None else tuple(served),
        )

    def _stop_stray(self, site: Site, number: int) -> Future[str | None]:
        return site.call(number, partial(self._stop, number, site))

    async def _stop(self, number: int, site: Site) -> str | None:
        server, status = site.server, site.running.get(number)
        if status is None or site.given_up.done or self._wanted(site, status):
            return None
        await first(call := self._loop.spawn(self._agents.stop(server.name, number)), site.given_up)
        if call.done and not call.error:
            del site.running[number]
            return None
        log.warning("instance %d did not stop on %s: %s", number, server.name, call.error or "")
        return "it has instances left over that it cannot stop"

    def _wanted(self, site: Site, status: InstanceStatus) -> bool:
        return self._booked(site, status) and self._definitions.may_run(status)

    def _booked(self, site: Site, status: InstanceStatus) -> bool:
        key = site.server.name, status["number"], status["function"]
        return key in self._ledger.located

    async def _copy(self, source: Instance, target: Instance) -> str | None:
        sites = self._sites[source.server], self._sites[target.server]
        if sites[0].answering and not self.pid(source):
            return None
        async with sites[0].lanes[self._loop.bulk]:
            if not any(site.given_up.done for site in sites):
                call = self._loop.spawn(self._agents.copy_state(source, target))
                await first(call, *(site.given_up for site in sites))
                if call.done and not call.error:
                    return None
                why = call.error
            else:
                why = None
        return f"the state of {source.name} did not reach {target.server}: {why or 'no answer'}"

    def _instances(self, site: Site) -> list[Instance]:
        return [i for i in self._ledger.instances if i.server == site.server.name]

    def _tell(self, instances: list[Instance]) -> None:
        for listener in self.listeners if instances else ():
            listener(instances)

    async def _follow(self, site: Site, goes_on: Callable[[], bool]) -> None:
        name, revision, complaint = site.server.name, None, ""
        while goes_on():
            try:
                site.changed.clear()
                status = await self._agents.status(name, revision)
                if not goes_on():
                    return
                revision, complaint = await self._take(site, status), ""
                await self._loop.sleep(_POLL_GAP_S)
            except SluiceError as error:
                if complaint != str(error):
                    level = logging.WARNING if site.answering or site.server.agent else logging.INFO
                    log.log(level, "server %s cannot be reached: %s", name, error)
                revision, complaint = None, str(error)
                if site.answering and goes_on():
                    site.answering = False
                    self._topology.set_server(name, None)
                    self._loop.spawn(self._time_silence(site))
                await self._loop.sleep(_RETRY_S)

    async def _take(self, site: Site, status: AgentStatus) -> int | None:
        """Apply an agent's status. Returns the revision to long-poll on; None to poll at once."""
        if (port := site.server.port or status["port"]) is None:
            raise SluiceError("neither the network file nor its agent gives its `port`")
        reported = {instance["number"]: instance for instance in status["instances"]}
        unsure = site.changed | site.calls.keys()
        gone = site.running.keys() - reported.keys() - unsure
        site.running = {n: s for n, s in site.running.items() if n in unsure}
        site.running |= {n: s for n, s in reported.items() if n not in unsure}
        if site.given_up.done:
            site.given_up = Future()
            # Agents reconnect one by one after an outage, so restart the grace period of the rest.
            for other in self._sites.values():
                if other.given_up.done:
                    other.given_up = Future()
                    self._loop.spawn(self._time_silence(other))
        self._definitions.compare(site, status.get("commands"))
        endings = {ending["number"]: ending for ending in status.get("endings", ())}
        explained = {n for n, ending in endings.items() if ending != site.endings.get(n)}
        site.endings = endings
        strays = [n for n, s in site.running.items() if not self._wanted(site, s)]
        outdated = {n for n in strays if self._booked(site, site.running[n])}
        stops = [site.calls.get(n) or self._stop_stray(site, n) for n in strays]
        if not site.answering:
            if failure := await _failure(stops):
                self._loop.spawn(self._time_silence(site))
                raise SluiceError(failure)
            site.answering = True
            site.missed.clear()
            for instance in self._instances(site):
                self._restarts.forget(instance)  # the agent may have come back with another file
        self._topology.set_server(site.server.name, port)
        if gone or explained or outdated:
            self._report(site, gone, explained, outdated)
        return status["revision"] if site.running.keys() == reported.keys() else None

    def _report(self, site: Site, gone: set[int], explained: set[int], outdated: set[int]) -> None:
        """Act on the instances that have died, have a new complaint, or had an old definition."""
        numbers = gone | explained | outdated
        instances = [i for i in self._instances(site) if i.number in numbers]
        for instance in instances:
            if instance.number in outdated:
                log.warning("%s on %s had an older definition", instance.name, instance.server)
                self.revive(instance)  # now, since repairs wait for the whole network
            elif instance.number in gone:
                why = self.complaint(instance) or "its agent gives no reason"
                log.warning("%s died on %s: %s", instance.name, instance.server, why)
        self._tell(instances)

    async def _time_silence(self, site: Site) -> None:
        if not await self._loop.until(lambda: site.answering, GRACE_S):
            site.given_up.set(None)
            self._tell(self._instances(site))

    async def _probe(self, site: Site) -> None:
        """Silence to a probe counts only on a server whose instances have answered one before."""
        topology, name = self._topology, site.server.name
        channel = self._installer.channel(site.server.switch)
        port = topology.wiring.servers.get(name)
        if not (channel and port and topology.switch_is_up(channel.name)):
            return
        if name not in topology.probed:
            if site.running and await channel.probe(port, list(site.running)[:1]):
                topology.trust_probes(name)
        elif not site.answering and (instances := self._instances(site)):
            alive = await channel.probe(port, [instance.number for instance in instances])
            if not (channel.closed.done or site.answering):
                before = list(map(self.health, instances))
                numbers = (i.number for i in instances if i.number not in alive)
                site.missed = Counter({n: site.missed[n] + 1 for n in numbers})
                self._tell(
                    [i for i, h in zip(instances, before, strict=True) if h != self.health(i)]
                )


async def _failure(calls: Iterable[Future[str | None]]) -> str | None:
    return next(filter(None, [await call for call in calls]), None)
