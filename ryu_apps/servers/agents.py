"""The agents of all servers, called from the loop. Each call has a green thread of its own."""

from collections.abc import Callable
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
from netmodel.network import Network
from netmodel.placement import Instance
from ryu_apps.framework import in_green_thread, resolve
from ryu_apps.openflow.switches import Switches
from ryu_apps.servers.agent import Agent, AgentError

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
    """The real `Agents`. `guard` may forbid a call that changes anything, by a `SluiceError`."""

    def __init__(self, switches: Switches) -> None:
        self._switches = switches
        self._servers = {s.name: (i, s) for i, s in enumerate(switches.topology.declared.servers)}
        self._agents = declared_agents(switches.topology.declared)
        self.guard: Callable[[], None] = lambda: None

    async def status(self, server: str, after: int | None, counters: bool = False) -> AgentStatus:
        index, declared = self._servers[server]
        if not declared.agent and (server not in self._agents or after is None):
            self._find_in_lab(server, index, declared.switch)
        return await in_green_thread(self._agent(server).status, after, counters)

    async def start(self, instance: Instance, order: Order) -> InstanceStatus:
        return await self._change(self._agent(instance.server).start, instance.number, order)

    async def serve(self, instance: Instance, backends: list[str]) -> InstanceStatus:
        return await self._change(self._agent(instance.server).serve, instance.number, backends)

    async def read_log(self, server: str, number: int) -> InstanceLog:
        return await in_green_thread(self._agent(server).read_log, number)

    async def stop(self, server: str, number: int) -> None:
        await self._change(self._agent(server).stop, number)

    async def copy_state(self, source: Instance, target: Instance) -> None:
        state = await in_green_thread(self._agent(source.server).read_state, source.number)
        await self._change(self._agent(target.server).merge_state, target.number, state)

    async def _change(self, call: Callable[..., T], *args: Any) -> T:
        self.guard()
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
