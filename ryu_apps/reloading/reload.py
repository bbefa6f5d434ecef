"""One reload at a time: read, check, and only then change."""

import logging
from collections.abc import Callable
from contextlib import suppress

from netmodel.api import ReloadView
from netmodel.errors import FieldProblem, InputError, SluiceError
from ryu_apps.config import Config
from ryu_apps.core.history import NETWORK
from ryu_apps.core.loop import Loop, Semaphore
from ryu_apps.core.topology import Topology
from ryu_apps.framework import in_thread
from ryu_apps.planners import Planners
from ryu_apps.reloading import differences
from ryu_apps.reloading.files import Files, check_can_follow, checked, read_again
from ryu_apps.reloading.following import OnPaper, follow
from ryu_apps.reloading.outcome import no_outcome
from ryu_apps.servers.agents import RemoteAgents

log = logging.getLogger(__name__)


class Reloader:
    """Holds what the files said last. A standby has no planners, and reloads all the same."""

    agents: RemoteAgents

    def __init__(self, config: Config, loop: Loop, topology: Topology) -> None:
        self._config, self._loop, self._topology = config, loop, topology
        self.files = checked(config, config.network, config.access)
        self.planners: Planners | None = None
        #: Told once the files that are in force have changed.
        self.listeners: list[Callable[[Files], object]] = []
        self._turn = Semaphore(1)

    async def reload(self, dry_run: bool = False) -> ReloadView:
        """Follow the files as they are now. A bad one raises `InputError`, and changes nothing."""
        async with self._turn:
            if self.planners:
                await self.planners.core.settled
            old, new = self.files, await self._read()
            changes = [
                *differences.of_networks(old.network, new.network),
                *differences.of_access(old.access, new.access),
            ]
            view = await (self._foresee(new) if dry_run else self._take(new, changes))
            view["changes"] = changes
            return view

    async def _read(self) -> Files:
        try:
            new = await in_thread(read_again, self._config, self.files)
        except SluiceError as error:
            raise InputError(FieldProblem((), str(error))) from None
        running = self.planners.core.ledger.instances if self.planners else ()
        check_can_follow(self._topology, new.network, {i.server for i in running})
        return new

    async def _foresee(self, new: Files) -> ReloadView:
        if not (self.planners and _network_differs(self.files, new)):
            return no_outcome()
        return await in_thread(OnPaper(self.planners.core).follow, new.network)

    async def _take(self, new: Files, changes: list[str]) -> ReloadView:
        network_differs, planners = _network_differs(self.files, new), self.planners
        self.files = new
        if planners:
            planners.core.set_tenants(new.access.tenant_tokens.values())
            words = f"the files were read again: {'; '.join(changes) or 'nothing differs'}"
            planners.core.history.add(f"{NETWORK}controller", "reloaded", words)
        for listener in self.listeners:
            listener(new)
        if self._config.on_network and network_differs:
            try:
                await in_thread(self._config.on_network, new.network)
            except (SluiceError, OSError) as error:
                log.warning("the lab has not followed the network file: %s", error)
        if planners:
            await self._ask_agents()
        if not network_differs:
            return no_outcome()
        if self.planners:  # a standby may have taken the lead meanwhile
            return await follow(self.planners, new.network)
        self._topology.declare(new.network)
        return no_outcome()

    async def _ask_agents(self) -> None:
        """Have each agent read its own file again. If one cannot, its next status shows that."""
        servers = filter(self._topology.server_is_up, self._topology.declared.servers)
        for call in [self._loop.spawn(self.agents.reload(server.name)) for server in servers]:
            with suppress(SluiceError):
                await call


def _network_differs(old: Files, new: Files) -> bool:
    """Writing out a default counts too: a measured delay replaces only one that is not given."""
    return old.network.model_dump(exclude_unset=True) != new.network.model_dump(exclude_unset=True)
