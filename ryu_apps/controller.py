"""The applications, put together."""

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
from flowrules.rules import IGMP
from netmodel.api import BacklogView, HealthView
from netmodel.errors import SluiceError
from ryu_apps import dashboard, framework
from ryu_apps.config import OLD_OPENFLOW_PORT, Address, Config, spell
from ryu_apps.core.core import Core
from ryu_apps.core.fleet import Fleet
from ryu_apps.core.installer import Installer
from ryu_apps.core.state import State
from ryu_apps.core.topology import Topology
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.discovery.links import LinkDiscovery
from ryu_apps.discovery.throttle import ICMP_IGMP_WEIGHT
from ryu_apps.framework import in_thread, off_hub
from ryu_apps.icmp_igmp.error_relay import ErrorRelay
from ryu_apps.icmp_igmp.querier import Querier
from ryu_apps.observe import health
from ryu_apps.observe.doctor import Doctor
from ryu_apps.observe.link_load import LinkLoad
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.packets import read_packet
from ryu_apps.openflow.switches import Switches
from ryu_apps.outlets.lines import check_writable
from ryu_apps.outlets.outlets import Outlets
from ryu_apps.planners import Planners
from ryu_apps.recovery.spanning_tree import SpanningTree
from ryu_apps.reloading.files import Files
from ryu_apps.reloading.reload import Reloader
from ryu_apps.rest.api import Api, health_route
from ryu_apps.rest.http import Application, HttpError, Route
from ryu_apps.rest.server import serve_http
from ryu_apps.rest.upkeep import RELOAD_PATH, Upkeep, reload_route
from ryu_apps.servers.agents import RemoteAgents
from ryu_apps.solver import Solvers
from ryu_apps.store import restart
from ryu_apps.store.base import Store
from ryu_apps.store.contents import Contents, read
from ryu_apps.store.journal import Journal
from ryu_apps.store.sqlite import SqliteStore
from ryu_apps.supervision import ServiceManager, Signals
from ryu_apps.watch.sensors import Sensors

if TYPE_CHECKING:
    from ryu_apps.store.election import Term
    from ryu_apps.store.standby import Standby

log = logging.getLogger(__name__)

_TICK_S, _STATUS_S = 0.05, 0.25
_ON_ANY_CONTROLLER = "/", "/healthz", RELOAD_PATH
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
        self.engine = Engine(config.network, config.settings)
        self.topology = Topology(config.network)
        #: What readiness waits for, in words; None when nothing.
        self.waiting_for: str | None = None
        self._loop = framework.HubLoop()
        self._reloader = Reloader(config, self._loop, self.topology)
        self._reloader.listeners.append(self._trust)
        self._manager = ServiceManager()
        #: Whether a reload that a signal asked for is under way, and why the last one failed.
        self._reloading, self._not_reloaded = False, ""
        self._installer = Installer(self._loop, self.topology)
        self._planners: Planners | None = None
        self._journal: Journal | None = None
        self._outlets: Outlets | None = None
        self._standby: Standby | None = None
        self._term: Term | None = None
        framework.prepare()
        self._http = framework.listen(config.listen, "--listen")
        self._openflow = [framework.listen(config.openflow, "--openflow")]
        if config.old_port_too:
            self._openflow += framework.listen_if_free((config.openflow[0], OLD_OPENFLOW_PORT))
        self._store: Store | None = None if config.operation.etcd else SqliteStore(config.state)
        self._signals = Signals()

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

    @property
    def deposed(self) -> bool:
        """Whether it led, and another controller may be leading now."""
        return self._term is not None and self._term.over

    def start(self) -> None:
        """Start the applications. They run whenever the caller waits on the hub, as in `run`."""
        config, operation = self.config, self.config.operation
        framework.start_guests(operation.app or ())
        warm_up(config.settings, chains=bool(config.network.servers))
        self._switches = framework.start_app(Switches, self._installer)
        self._agents = self._reloader.agents = RemoteAgents(self._switches)
        self._offer([health_route(self.health), reload_route(self._loop, self._reloader.reload)])
        if operation.etcd:
            # Only now, so that its HTTP library finds the hub's sockets in place.
            from ryu_apps.store.standby import Standby

            address = operation.advertise or self.url
            self._standby = Standby(operation.etcd, address, operation.lease_s)
            self._contest(self._standby)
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
        if self._manager.listens:
            self._loop.every(_STATUS_S, self._tell_manager)
        framework.shorten_collections()

    def _contest(self, standby: "Standby") -> None:
        known = standby.leader
        if won := off_hub(standby.contest):
            log.warning("this controller now leads")
            self._store, self._term = won[0], won[0].term
            self._agents.tickets.check_lead = self._term.check
            self._lead(*won)
            self._standby = None
        elif standby.leader and standby.leader != known:
            self._switches.follow(standby.leader.generation)

    def _lead(self, store: Store, values: dict[str, bytes]) -> None:
        loop, switches, operation = self._loop, self._switches, self.config.operation
        solvers, files = Solvers(loop, in_thread), self._reloader.files
        tenants = files.access.tenant_tokens.values()
        state = State(self.engine, self.topology, tenants)
        fleet = Fleet(state, self._installer, self._agents)
        core = Core(state, self._installer, fleet, solvers, time.time)
        if operation.best_effort:
            SpanningTree(core)
        outlets = self._outlets = Outlets(core, operation)
        outlets.note_setup(tenants)
        contents = off_hub(read, values, files.network.catalogue)
        self._journal = loop.wait(restart.restore(core, contents, partial(in_thread, store.commit)))
        fleet.watch()
        links, hosts = LinkDiscovery(self._installer), HostDiscovery(switches, core.view)
        errors, querier = ErrorRelay(switches, core.view), Querier(core, switches)

        def on_frame(channel: OpenFlowChannel, port: int, frame: bytes) -> None:
            origin = switches.beacons.origin(frame)
            sender = origin and (self.topology.name_of(origin[0]), origin[1])
            receiver = channel.name, port
            if links.hear_again(receiver, sender) if sender else self.topology.peer(receiver):
                return
            packet = None if sender else read_packet(frame)
            if not hosts.throttle.admits(channel, port, ICMP_IGMP_WEIGHT if packet else 1):
                return
            if sender:
                links.hear(channel, port, sender)
            elif packet:
                (querier if packet.protocol == IGMP else errors).hear(receiver, packet)
            else:
                hosts.hear(channel, port, frame)

        switches.on_frame = on_frame
        planners = self._planners = Planners(core, hosts.locate, operation.hold_down_s)
        self._reloader.planners = planners
        if outlets.recorder:
            planners.admission.on_call = outlets.recorder.note_call
        loop.every(operation.audit_s, self._installer.audit, bulk=True)
        loop.spawn(self._settle(core, contents))
        load = LinkLoad(core, switches.channels)
        sensors = Sensors(core, load, time.process_time)
        links.on_miss = sensors.lossy_links.suspect
        checks = switches.check_again, sensors.shadows.check_again
        doctor = Doctor(self._installer, self.listening, checks)
        upkeep = Upkeep(self._reloader.reload, self._copy_store, outlets.losses)
        api = Api(loop, planners, fleet, switches, doctor, load, self.health, upkeep)
        self._offer(api.routes())
        if term := self._term:
            switches.lead(term.generation, partial(in_thread, term.outrank))
        else:
            switches.lead()

    async def _copy_store(self) -> dict[str, bytes]:
        assert self._journal and self._store
        values = await self._journal.between_commits(partial(in_thread, self._store.load))
        if self._term:
            self._term.check()  # or another leader may have been writing meanwhile
        return values

    async def _settle(self, core: Core, contents: Contents) -> None:
        has_lab = bool(self.waiting_for)
        await self._loop.until(lambda: not self.waiting_for, float("inf"))
        await restart.settle(core, contents, found=has_lab)

    def _offer(self, routes: list[Route]) -> None:
        routes, guests = [*routes, *dashboard.routes()], framework.guest_routes()
        access = self._reloader.files.access
        self._application = Application(routes, access, self._gate, guests, self._loop)

    def _trust(self, files: Files) -> None:
        self._application.trust(files.access)
        self._not_reloaded = ""
        if self._outlets:
            self._outlets.note_setup(files.access.tenant_tokens.values())

    async def _reload_and_log(self) -> None:
        self._manager.reloading()
        try:
            view = await self._reloader.reload()
            log.warning("reloaded: %s", "; ".join(view["changes"]) or "nothing differs")
        except SluiceError as error:
            self._not_reloaded = f"; the last reload changed nothing: {error}"
            log.warning("not reloaded, so nothing has changed: %s", error)
        except Exception as error:
            self._loop.report(error)
        self._reloading = False

    async def _tell_manager(self) -> None:
        """A standby has started as far as it can, though it takes no requests."""
        if not self._reloading:
            self._manager.tell(not self.topology.settling, self._status() + self._not_reloaded)

    def _gate(self, method: str, path: str) -> None:
        """Only the leader knows the requests, so others send every caller on to it."""
        needs_leader = path not in _ON_ANY_CONTROLLER and not path.startswith("/static/")
        if needs_leader and (self._standby or (self._term and self._term.doubt)):
            raise HttpError(503, self._status(), {"leader": self._leader()})

    def _leader(self) -> str | None:
        return self._standby.leader.address if self._standby and self._standby.leader else None

    def run(self, until: Callable[[], bool] = lambda: False) -> bool:
        """Serve until a condition holds (True), or until stopped or deposed (False)."""
        while not (self._signals.stopping or self.deposed):
            if until():
                return True
            if not self._reloading and self._signals.take_reload():
                self._reloading = True
                self._loop.spawn(self._reload_and_log())
            if self._standby:
                self._contest(self._standby)
            framework.sleep(_TICK_S)
        return False

    def serve(self) -> None:
        """Start, and serve until stopped. One that is deposed starts its program again."""
        with closing(self):
            self.start()
            print(f"Sluice is at {self.url}; OpenFlow on {self.listening}", flush=True)
            self.run()
            deposed = self.deposed
        if deposed:
            # All that this process believes may be out of date, so it begins again, as a standby.
            print("This controller has lost the lead, and is restarting.", flush=True)
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])

    def stop(self) -> None:
        """Make `run` return. Installed rules stay, and keep forwarding."""
        self._signals.stop()

    def close(self) -> None:
        """Save what has been learned, and let go of the store, unless it hangs."""

        async def finish(journal: Journal) -> None:
            if self._outlets:
                await self._outlets.finish()
            await journal.catch_up()

        async def hangs(journal: Journal) -> bool:
            commit = self._loop.spawn(finish(journal))
            return not await self._loop.until(lambda: commit.done, _LAST_COMMIT_S)

        in_doubt = self._term and self._term.doubt
        if self._journal and not in_doubt and self._loop.wait(hangs(self._journal)):
            return
        if self._store:
            off_hub(self._store.close)

    def _status(self) -> str:
        if self._standby:
            return self._standby.status
        if self._term and (doubt := self._term.doubt):
            return doubt
        if self.waiting_for:
            return f"waiting for {self.waiting_for}"
        if self.topology.settling:
            return "waiting for the stored switches to reconnect"
        for switch, why in self._installer.refusing.items():
            return f"{switch} refuses this controller: {why}"
        return health.no_progress(self._stuck()) or "ok"

    def _stuck(self) -> list[BacklogView]:
        return health.stuck(self._planners) if self._planners else []

    def health(self, tenant: str | None = None) -> HealthView:
        """Readiness, with counts of what is up, and of the requests that a caller may see."""
        topology, status = self.topology, self._status()
        admitted = self._planners.core.view.records.values() if self._planners else ()
        return {
            "ready": status == "ok",
            "status": status,
            "role": "standby" if self._standby or self.deposed else "leader",
            "leader": self._leader(),
            "framework": framework.NAME,
            "policy": self.config.settings.name_of("policy"),
            "switches": sum(switch.up for switch in topology.switches.values()),
            "links": sum(map(topology.link_is_up, topology.links())),
            "hosts": sum(map(topology.host_is_up, topology.wiring.hosts)),
            "servers": sum(map(topology.server_is_up, topology.declared.servers)),
            "requests": sum(r.tenant == tenant for r in admitted) if tenant else len(admitted),
            "stuck": self._stuck(),
            "refusing": [{"switch": s, "reason": r} for s, r in self._installer.refusing.items()],
        }
