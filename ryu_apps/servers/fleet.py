"""Keeps what runs on the servers equal to the instances that the ledger holds."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from algorithms.ledger import Ledger
from netmodel.agents import AgentStatus, InstanceStatus
from netmodel.errors import InputError, SluiceError
from netmodel.network import Network, Server
from netmodel.placement import Instance
from ryu_apps.framework import Lock, every, in_parallel, sleep, spawn
from ryu_apps.openflow.switches import Switches
from ryu_apps.servers.agent import Agent, AgentError
from ryu_apps.servers.lab import lab_agent

log = logging.getLogger(__name__)

_RETRY_S = 0.25
_PAUSE_S = 0.01
_CALLS_PER_AGENT = 4


def declared_agents(network: Network) -> dict[str, Agent]:
    """The agents that the network file names, by server."""
    agents = {}
    for i, server in enumerate(network.servers):
        if server.agent:
            try:
                agents[server.name] = Agent(server.agent)
            except ValueError as error:
                raise InputError.at(("servers", i, "agent"), str(error)) from None
    return agents


def withdrawn(network: Network, function: str) -> str | None:
    """Why a function that a stored request names cannot be run, if it cannot."""
    if function in network.catalogue and network.catalogue[function].behaviour is not None:
        return None
    return f"the network file no longer has the function {function}"


@dataclass
class _Site:
    server: Server
    index: int
    agent: Agent | None
    #: The agent's, as last heard; None while it does not answer.
    revision: int | None = None
    running: dict[int, InstanceStatus] = field(default_factory=dict)
    #: Held while instances are started or stopped, so that the two never cross.
    lock: Any = field(default_factory=Lock)
    #: Whether `running` is what the agent said at that revision.
    agreed: bool = False
    complaint: str = ""

    def answering(self) -> Agent:
        if self.agent is None or self.revision is None:
            raise AgentError(f"the agent of {self.server.name} does not answer")
        return self.agent


class Fleet:
    """Watches each agent by long polls, and tells the topology which servers are up.

    An instance must be booked before it is started, since whatever is not booked gets stopped.
    The listeners are called when a booked instance has died, and must not wait.
    """

    def __init__(self, ledger: Ledger, switches: Switches) -> None:
        self.ledger = ledger
        self.switches = switches
        self.topology = switches.topology
        self.listeners: list[Callable[[], object]] = []
        #: Called before an agent is told to change anything. It forbids that by a `SluiceError`.
        self.guard: Callable[[], None] = lambda: None
        #: While the ledger is being restored, agents are left alone.
        self.paused = False
        agents = declared_agents(self.topology.declared)
        self._sites = {
            server.name: _Site(server, index, agents.get(server.name))
            for index, server in enumerate(self.topology.declared.servers)
        }
        for site in self._sites.values():
            every(0, partial(self._watch, site))

    def pid(self, instance: Instance) -> int | None:
        """The instance's process on its server, if it is known to run."""
        status = self._sites[instance.server].running.get(instance.number)
        return status["pid"] if status else None

    def is_up(self, server: str) -> bool:
        """Whether a server's agent answers, and its link is up."""
        return self.topology.server_is_up(self._sites[server].server)

    def counters(self) -> dict[tuple[str, int], dict[str, int]]:
        """Fresh counters by server and instance number, from each agent that answers."""

        def read(site: _Site) -> list[InstanceStatus]:
            try:
                return site.agent.status(counters=True)["instances"] if site.agent else []
            except AgentError:
                return []

        sites = [site for site in self._sites.values() if site.running]
        return {
            (site.server.name, status["number"]): status.get("counters", {})
            for site, statuses in zip(sites, in_parallel(read, sites), strict=True)
            for status in statuses
        }

    def start(self, instances: Iterable[Instance]) -> dict[Instance, str]:
        """Make sure that some instances run. Returns why each failure failed."""
        by_server: dict[str, list[Instance]] = defaultdict(list)
        for instance in dict.fromkeys(instances):
            by_server[instance.server].append(instance)
        failures: dict[Instance, str] = {}

        def start_one(instance: Instance) -> None:
            site = self._sites[instance.server]
            if why := withdrawn(self.topology.declared, instance.function):
                failures[instance] = why
                return
            try:
                self.guard()
                status = site.answering().start(instance.number, instance.function)
                site.running[instance.number] = status
            except SluiceError as error:
                failures[instance] = (
                    f"{instance.function} did not start on {instance.server}: {error}"
                )

        def start_on(server: str) -> None:
            with self._sites[server].lock:
                in_parallel(start_one, by_server[server], _CALLS_PER_AGENT)

        in_parallel(start_on, list(by_server))
        return failures

    def copy_state(self, source: Instance, target: Instance) -> str | None:
        """Give `target` the connections of `source`. Returns why that failed, if it did."""
        try:
            state = self._sites[source.server].answering().read_state(source.number)
            self.guard()
            self._sites[target.server].answering().merge_state(target.number, state)
        except SluiceError as error:
            return f"the state of {source.name} did not reach {target.server}: {error}"
        return None

    def prune(self) -> None:
        """Stop whatever the ledger does not hold. A silent agent is told when it comes back."""
        in_parallel(self._prune, [site for site in self._sites.values() if self._strays(site)])

    def _booked(self, site: _Site) -> list[Instance]:
        return [i for i in self.ledger.instances if i.server == site.server.name]

    def _strays(self, site: _Site) -> list[int]:
        booked = {(i.number, i.function) for i in self._booked(site)} if site.running else set()
        return [n for n, status in site.running.items() if (n, status["function"]) not in booked]

    def _prune(self, site: _Site) -> None:
        def stop(number: int) -> None:
            try:
                if site.agent:
                    self.guard()
                    site.agent.stop(number)
                    site.running.pop(number, None)
            except SluiceError as error:
                log.warning("instance %d did not stop on %s: %s", number, site.server.name, error)

        with site.lock:
            in_parallel(stop, self._strays(site), _CALLS_PER_AGENT)

    def _watch(self, site: _Site) -> None:
        name = site.server.name
        while self.paused:
            sleep(_PAUSE_S)
        try:
            if site.revision is None and not site.server.agent:
                site.agent = lab_agent(self.switches.channel(site.server.switch), site.index)
            if site.agent is None:
                raise AgentError("the network file gives it no `agent`, and it is not in a lab")
            # An answer may have been written before an instance that starts meanwhile.
            expected = dict(site.running)
            self._take(site, site.agent.status(site.revision if site.agreed else None), expected)
            site.complaint = ""
        except SluiceError as error:
            if site.complaint != str(error):
                site.complaint = str(error)
                expected_up = site.revision is not None or site.server.agent
                level = logging.WARNING if expected_up else logging.INFO
                log.log(level, "server %s is down: %s", name, error)
            site.revision = None
            site.running.clear()
            if site.agent:
                site.agent.hang_up()
            self.topology.set_server(name, None)
            sleep(_RETRY_S)

    def _take(self, site: _Site, status: AgentStatus, expected: dict[int, InstanceStatus]) -> None:
        port = site.server.port or status["port"]
        if port is None:
            raise AgentError("neither the network file nor its agent gives its `port`")
        reported = {instance["number"]: instance for instance in status["instances"]}
        gone = {n for n in expected.keys() - reported if site.running.get(n) == expected[n]}
        for number in gone:
            del site.running[number]
        # What was expected and is no longer known has been stopped since the answer was written.
        site.running.update({n: s for n, s in reported.items() if n not in expected})
        site.agreed = site.running.keys() == reported.keys()
        if gone and (dead := [i for i in self._booked(site) if i.number in gone]):
            log.warning("%s died on %s", ", ".join(i.name for i in dead), site.server.name)
            for listener in self.listeners:
                listener()
        if site.revision is None:
            # An earlier controller's orphans may have numbers that this one will give out.
            self._prune(site)
            if self._strays(site):
                raise AgentError("it has instances left over that it cannot stop")
        elif not site.lock.locked() and self._strays(site):
            spawn(self._prune, site)
        site.revision = status["revision"]
        self.topology.set_server(site.server.name, port)
