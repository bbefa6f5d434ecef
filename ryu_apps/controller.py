"""Puts the parts of the controller together, and decides when to lead."""

import logging
import os
import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

from algorithms.engine import Engine, warm_up
from algorithms.own.finding import check_params
from ryu_apps import dashboard, framework
from ryu_apps.config import OLD_OPENFLOW_PORT, Address, Config, spell
from ryu_apps.core.core import Core
from ryu_apps.core.fleet import Fleet
from ryu_apps.core.installer import Installer
from ryu_apps.core.state import State
from ryu_apps.core.topology import Topology
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.discovery.links import LinkDiscovery
from ryu_apps.framework import in_thread, off_hub
from ryu_apps.icmp_igmp.error_relay import ErrorRelay
from ryu_apps.icmp_igmp.querier import Querier
from ryu_apps.observe.doctor import Doctor
from ryu_apps.observe.link_load import LinkLoad
from ryu_apps.openflow.switches import Switches
from ryu_apps.outlets.lines import check_writable
from ryu_apps.outlets.outlets import Outlets
from ryu_apps.packet_ins import PacketIns
from ryu_apps.planners import Planners
from ryu_apps.readiness import Readiness
from ryu_apps.recovery.spanning_tree import SpanningTree
from ryu_apps.reloading.files import Files
from ryu_apps.reloading.reload import Reloader
from ryu_apps.rest.api import Api, health_route
from ryu_apps.rest.http import Application, Route
from ryu_apps.rest.server import serve_http
from ryu_apps.rest.upkeep import Upkeep, reload_route
from ryu_apps.servers.agents import RemoteAgents
from ryu_apps.solver import Solvers
from ryu_apps.store import restart
from ryu_apps.store.base import Store
from ryu_apps.store.contents import Contents, read
from ryu_apps.store.journal import Journal
from ryu_apps.store.role import Role
from ryu_apps.store.sqlite import SqliteStore
from ryu_apps.supervision import Supervision
from ryu_apps.watch.sensors import Sensors

if TYPE_CHECKING:
    from ryu_apps.store.standby import Standby

log = logging.getLogger(__name__)

_TICK_S = 0.05
_LAST_COMMIT_S = 10


class Controller:
    """One controller per process. Creating it claims its ports and its store; `start` serves.

    With etcd it begins as a standby, and leads for one term at most.
    """

    def __init__(self, config: Config) -> None:
        if config.operation.record:
            check_writable(config.operation.record, "--record")
        self.config = config
        check_params([config.settings])
        self._engine = Engine(config.network, config.settings)
        self.topology = Topology(config.network)
        #: What readiness waits for, in words; None when nothing.
        self.waiting_for: str | None = None
        self._loop = framework.HubLoop()
        self._reloader = Reloader(config, self._loop, self.topology)
        self._reloader.listeners.append(self._on_reloaded)
        self._installer = Installer(self._loop, self.topology)
        self._role = Role()
        self._readiness = Readiness(
            self._installer, self._role, config.settings, lambda: self.waiting_for
        )
        self.health = self._readiness.health
        self._journal: Journal | None = None
        self._outlets: Outlets | None = None
        framework.prepare()
        self._http = framework.listen(config.listen, "--listen")
        self._openflow = [framework.listen(config.openflow, "--openflow")]
        if config.old_port_too:
            self._openflow += framework.listen_if_free((config.openflow[0], OLD_OPENFLOW_PORT))
        self._store: Store | None = None if config.operation.etcd else SqliteStore(config.state)
        self._supervision = Supervision(self._loop, self._reloader.reload)

    @property
    def url(self) -> str:
        """Where REST is served."""
        scheme = "https" if self._reloader.files.rest_tls else "http"
        return f"{scheme}://{spell(self._http.getsockname()[:2])}"

    @property
    def openflow_address(self) -> Address:
        """Where switches connect."""
        host, port = self._openflow[0].getsockname()[:2]
        return host, port

    @property
    def listening(self) -> str:
        """Each address that switches may connect to."""
        return " or ".join(spell(server.getsockname()[:2]) for server in self._openflow)

    def start(self) -> None:
        """Start the applications. They run whenever the caller waits on the hub, as in `run`."""
        config, operation = self.config, self.config.operation
        framework.start_guests(operation.app or ())
        warm_up(config.settings, chains=bool(config.network.servers))
        self._switches = framework.start_app(Switches, self._installer)
        self._agents = self._reloader.agents = RemoteAgents(self._switches, self._role.check)
        self._offer([health_route(self.health), reload_route(self._loop, self._reloader.reload)])
        if operation.etcd:
            # Only now, so that its HTTP library finds the hub's sockets in place.
            from ryu_apps.store.standby import Standby

            address = operation.advertise or self.url
            self._role.standby = Standby(operation.etcd, address, operation.lease_s)
            self._contest(self._role.standby)
        elif self._store:
            self._lead(self._store, self._store.load())
        reloader = self._reloader
        for server in self._openflow:
            framework.serve_openflow(
                server, lambda: reloader.files.openflow_tls, self._switches.wire
            )
        serve_http(
            self._http, lambda request: self._application(request), lambda: reloader.files.rest_tls
        )
        # A standby has started as far as it can, though it takes no requests.
        self._supervision.keep_telling(lambda: not self.topology.settling, self._readiness.status)
        framework.shorten_collections()

    def _contest(self, standby: "Standby") -> None:
        known = standby.leader
        if won := off_hub(standby.contest):
            log.warning("this controller now leads")
            store, values = won
            self._store, self._role.term = store, store.term
            self._lead(store, values)
            self._role.standby = None
        elif standby.leader and standby.leader != known:
            self._switches.follow(standby.leader.generation)

    def _lead(self, store: Store, values: dict[str, bytes]) -> None:
        loop, switches, operation = self._loop, self._switches, self.config.operation
        solvers, files = Solvers(loop, in_thread), self._reloader.files
        tenants = files.access.tenant_tokens.values()
        state = State(self._engine, self.topology, tenants)
        fleet = Fleet(state, self._installer, self._agents)
        core = Core(state, self._installer, fleet, solvers, time.time)
        if operation.best_effort:
            SpanningTree(core)
        outlets = self._outlets = Outlets(core, operation)
        outlets.note_setup(tenants)
        contents = off_hub(read, values, files.network.catalogue)
        commit = partial(in_thread, store.commit)
        journal = self._journal = loop.wait(restart.restore(core, contents, commit))
        fleet.watch()
        links, hosts = LinkDiscovery(self._installer), HostDiscovery(switches, core.view)
        errors, querier = ErrorRelay(switches, core.view), Querier(core, switches)
        switches.on_frame = PacketIns(switches, links, hosts, errors, querier).hear
        planners = Planners(core, hosts.locate, operation.hold_down_s)
        self._reloader.planners = self._readiness.planners = planners
        if outlets.recorder:
            planners.admission.on_call = outlets.recorder.note_call
        loop.every(operation.audit_s, self._installer.audit, bulk=True)
        loop.spawn(self._settle(core, contents))
        load = LinkLoad(core, switches.channels)
        sensors = Sensors(core, load, time.process_time)
        links.on_miss = sensors.lossy_links.suspect
        checks = switches.check_again, sensors.shadows.check_again
        doctor = Doctor(self._installer, self.listening, checks)
        copy_store = partial(self._copy_store, journal, store)
        upkeep = Upkeep(self._reloader.reload, copy_store, outlets.dropped)
        api = Api(loop, planners, fleet, switches, doctor, load, sensors, self.health, upkeep)
        self._offer(api.routes())
        if term := self._role.term:
            switches.lead(term.generation, partial(in_thread, term.outrank))
        else:
            switches.lead()

    async def _copy_store(self, journal: Journal, store: Store) -> dict[str, bytes]:
        values = await journal.between_commits(partial(in_thread, store.load))
        self._role.check()  # or another leader may have been writing meanwhile
        return values

    async def _settle(self, core: Core, contents: Contents) -> None:
        has_lab = bool(self.waiting_for)
        await self._loop.until(lambda: not self.waiting_for, float("inf"))
        await restart.settle(core, contents, found=has_lab)

    def _offer(self, routes: list[Route]) -> None:
        routes, guests = [*routes, *dashboard.routes()], framework.guest_routes()
        access, check_call = self._reloader.files.access, self._readiness.check_call
        self._application = Application(routes, access, check_call, guests, self._loop)

    def _on_reloaded(self, files: Files) -> None:
        self._application.trust(files.access)
        self._supervision.note_reloaded()
        if self._outlets:
            self._outlets.note_setup(files.access.tenant_tokens.values())

    def run(self, until: Callable[[], bool] = lambda: False) -> bool:
        """Serve until a condition holds (True), or until stopped or deposed (False)."""
        while not (self._supervision.signals.stopping or self._role.deposed):
            if until():
                return True
            self._supervision.reload_if_asked()
            if self._role.standby:
                self._contest(self._role.standby)
            framework.sleep(_TICK_S)
        return False

    def serve(self) -> None:
        """Start, and serve until stopped. One that is deposed starts its program again."""
        with closing(self):
            self.start()
            print(f"Sluice is at {self.url}; OpenFlow on {self.listening}", flush=True)
            self.run()
            deposed = self._role.deposed
        if deposed:
            # All that this process believes may be out of date, so it begins again, as a standby.
            print("This controller has lost the lead, and is restarting.", flush=True)
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])

    def stop(self) -> None:
        """Make `run` return. Installed rules stay, and keep forwarding."""
        self._supervision.signals.stop()

    def close(self) -> None:
        """Save what has been learned, and let go of the store, unless it hangs."""
        if self._journal and not self._role.doubt:
            saving = self._loop.spawn(self._save(self._journal))
            if not self._loop.wait(self._loop.until(lambda: saving.done, _LAST_COMMIT_S)):
                return
        if self._store:
            off_hub(self._store.close)

    async def _save(self, journal: Journal) -> None:
        if self._outlets:
            await self._outlets.finish()
        await journal.catch_up()
