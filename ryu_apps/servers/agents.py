"""The agents of all servers, called from the loop. Each call has a green thread of its own."""

from collections.abc import Callable
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import Any, TypeVar

from netmodel.agents import (
    LAB_DESCRIPTION,
    AgentStatus,
    InstanceLog,
    InstanceStatus,
    Order,
    lab_socket,
)
from netmodel.errors import InputError
from netmodel.network import Network, Server
from netmodel.placement import Instance
from ryu_apps.framework import in_green_thread, resolve
from ryu_apps.openflow.switches import Switches
from ryu_apps.servers.agent import Agent, AgentError
from ryu_apps.servers.tickets import Tickets

T = TypeVar("T")


def declared_agents(network: Network) -> dict[str, Agent]:
    """The agents that the network file names, by server."""
    agents = {}
    for i, server in enumerate(network.servers):
        if server.agent:
            try:
                agents[server.name] = Agent(server.agent, resolve)
            except ValueError as error:
                raise InputError.at(("servers", i, "agent"), str(error)) from None
    return agents


class RemoteAgents:
    """The real `Agents`. `check_lead` may forbid any change, by raising a `SluiceError`."""

    def __init__(self, switches: Switches, check_lead: Callable[[], None]) -> None:
        self._switches, self._check_lead = switches, check_lead
        #: Each server that has been declared, with its place in the file that first had it.
        self._servers: dict[str, tuple[int, Server]] = {}
        self._agents: dict[str, Agent] = {}
        self._edition = -1
        self._tickets = Tickets(lambda server: self.status(server, None), check_lead)
        self._follow_file()
        switches.topology.listeners.append(self._follow_file)

    def _follow_file(self) -> None:
        """A lab's agents keep their numbers, so a new server gets none that is taken."""
        topology = self._switches.topology
        if self._edition == topology.edition:
            return
        self._edition, named = topology.edition, declared_agents(topology.declared)
        for server in topology.declared.servers:
            index, known = self._servers.get(server.name, (len(self._servers), None))
            self._servers[server.name] = index, server
            if known is None or known.place != server.place:
                self._agents.pop(server.name, None)
                if server.name in named:
                    self._agents[server.name] = named[server.name]

    async def reload(self, server: str) -> None:
        """Have an agent read its own network file again."""
        await self._change(self._agent(server).reload)

    async def status(self, server: str, after: int | None, counters: bool = False) -> AgentStatus:
        index, declared = self._servers[server]
        if not declared.agent and (server not in self._agents or after is None):
            self._find_in_lab(server, index, declared.switch)
        call = partial(in_green_thread, self._agent(server).status, after, counters)
        return await self._tickets.ask(server, call)

    async def start(self, instance: Instance, order: Order) -> InstanceStatus:
        call = partial(in_green_thread, self._agent(instance.server).start, instance.number, order)
        return await self._tickets.order(instance.server, call)

    async def serve(self, instance: Instance, backends: list[str]) -> InstanceStatus:
        return await self._change(self._agent(instance.server).serve, instance.number, backends)

    async def read_log(self, server: str, number: int) -> InstanceLog:
        return await in_green_thread(self._agent(server).read_log, number)

    async def stop(self, server: str, number: int) -> None:
        await self._tickets.order(
            server, partial(in_green_thread, self._agent(server).stop, number)
        )

    async def copy_state(self, source: Instance, target: Instance) -> None:
        state = await in_green_thread(self._agent(source.server).read_state, source.number)
        await self._change(self._agent(target.server).merge_state, target.number, state)

    async def _change(self, call: Callable[..., T], *args: Any) -> T:
        self._check_lead()
        return await in_green_thread(call, *args)

    def _agent(self, server: str) -> Agent:
        if server not in self._agents:
            raise AgentError("the network file gives it no `agent`, and no lab's switch names one")
        return self._agents[server]

    def _find_in_lab(self, server: str, index: int, switch: str) -> None:
        """A lab's switches name its agents in their descriptions."""
        channel = self._switches.channels.get(switch)
        # A switch elsewhere has no business pointing the controller at this machine's sockets.
        if not (channel and ip_address(channel.address.removeprefix("::ffff:")).is_loopback):
            return
        if channel.description.startswith(f"{LAB_DESCRIPTION}/"):
            folder = Path(channel.description.removeprefix(LAB_DESCRIPTION))
            self._agents[server] = Agent(f"unix:{lab_socket(folder, index)}")
