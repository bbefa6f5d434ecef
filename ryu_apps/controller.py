"""The applications, put together."""

import gc
import logging
import signal
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from algorithms.engine import Engine, warm_up
from netmodel.api import HealthView
from ryu_apps import dashboard, framework, restart
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.service import Admission
from ryu_apps.config import Address, Config, spell
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.discovery.links import LinkDiscovery
from ryu_apps.discovery.topology import Topology
from ryu_apps.openflow.installer import Installer
from ryu_apps.openflow.switches import Switches
from ryu_apps.recovery.service import start_recovery
from ryu_apps.rest.api import Api, health_route
from ryu_apps.rest.http import Application, HttpError, Route
from ryu_apps.servers.fleet import Fleet
from ryu_apps.store.base import Store
from ryu_apps.store.sqlite import SqliteStore

if TYPE_CHECKING:
    from ryu_apps.standby import Standby
    from ryu_apps.store.election import Term

log = logging.getLogger(__name__)

_TICK_S = 0.05


class Controller:
    """One controller per process. Creating it claims its ports and its store; `start` serves.

    With etcd it begins as a standby, and leads for one term at most.
    """

    def __init__(self, config: Config) -> None:
        config.access.check(config.listen, config.openflow)
        self.config = config
        self.engine = Engine(config.network, config.settings)
        self.topology = Topology(config.network)
        #: What readiness waits for, in words; None when nothing.
        self.waiting_for: str | None = None
        self._stopping = False
        self._deployer: Deployer | None = None
        self._standby: Standby | None = None
        self._term: Term | None = None
        self._rest_tls = config.access.rest_tls()
        self._openflow_tls = config.access.openflow_tls()
        framework.prepare()
        self._http = framework.listen(config.listen, "--listen")
        self._openflow = framework.listen(config.openflow, "--openflow")
        self._store: Store | None = None if config.operation.etcd else SqliteStore(config.state)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: self.stop())

    @property
    def url(self) -> str:
        """Where REST is served."""
        return f"http{'s' if self._rest_tls else ''}://{spell(self._http.getsockname()[:2])}"

    @property
    def openflow_address(self) -> Address:
        """Where switches connect."""
        host, port = self._openflow.getsockname()[:2]
        return host, port

    @property
    def deposed(self) -> bool:
        """Whether it led, and another controller may be leading now."""
        return self._term is not None and self._term.over

    def start(self) -> None:
        """Start the applications. They run whenever the caller waits on the hub, as in `run`."""
        config, operation = self.config, self.config.operation
        warm_up(config.settings, chains=bool(config.network.servers))
        self._switches = framework.start_app(Switches, self.topology)
        self._offer([health_route(self.health)])
        if operation.etcd:
            # Only now, so that its HTTP library finds the hub's sockets in place.
            from ryu_apps.standby import Standby

            address = operation.advertise or self.url
            self._standby = Standby(operation.etcd, address, operation.lease_s, self._switches)
            self._contest(self._standby)
        else:
            self._lead()
        framework.serve_openflow(self._openflow, self._openflow_tls)
        framework.serve_http(self._http, self._serve, self._rest_tls)
        gc.freeze()  # the libraries' objects live for ever, and would slow every full collection

    def _contest(self, standby: "Standby") -> None:
        if store := standby.contest():
            log.warning("this controller now leads")
            self._term, self._store = store.term, store
            self._lead()
            self._standby = None

    def _lead(self) -> None:
        assert self._store
        switches = self._switches
        fleet = Fleet(self.engine.ledger, switches)
        if self._term:
            fleet.guard = self._term.check
        deployer = Deployer(self.engine, self.topology, Installer(switches), fleet)
        restart.restore(deployer, self._store)
        self._deployer = deployer
        framework.start_app(LinkDiscovery, switches)
        registry = deployer.registry
        hosts = framework.start_app(
            HostDiscovery, switches, registry.takes_replies_to, registry.involves
        )
        api = Api(Admission(deployer, hosts), self.health)
        start_recovery(deployer, hosts, self.config.operation.audit_s)
        self._offer(api.routes())
        switches.lead(self._term.generation if self._term else None)

    def _offer(self, routes: list[Route]) -> None:
        self._application = Application(
            [*routes, *dashboard.routes()], self.config.access, self._gate
        )

    def _serve(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        return self._application(environ, start_response)

    def _gate(self, method: str, path: str) -> None:
        """Only the leader knows the requests, so others send every caller on to it."""
        needs_leader = path not in ("/", "/healthz") and not path.startswith("/static/")
        if needs_leader and (self._standby or self.deposed):
            raise HttpError(503, self._status(), {"leader": self._leader()})

    def _leader(self) -> str | None:
        return self._standby.leader.address if self._standby and self._standby.leader else None

    def run(self, until: Callable[[], bool] = lambda: False) -> bool:
        """Serve until a condition holds (True), or until stopped or deposed (False)."""
        while not (self._stopping or self.deposed):
            if until():
                return True
            if self._standby:
                self._contest(self._standby)
            framework.sleep(_TICK_S)
        return False

    def stop(self) -> None:
        """Make `run` return. Installed rules stay, and keep forwarding."""
        self._stopping = True

    def close(self) -> None:
        """Save what has been learned, and let go of the store."""
        if self._deployer and not self.deposed:
            restart.flush(self._deployer)
        if self._store:
            self._store.close()

    def _status(self) -> str:
        if self._standby:
            return self._standby.status
        if self.deposed:
            return "this controller is no longer the leader"
        if self.topology.settling:
            return "waiting for the stored switches to reconnect"
        return f"waiting for {self.waiting_for}" if self.waiting_for else "ok"

    def health(self) -> HealthView:
        """Readiness, with counts of what is up."""
        topology, status = self.topology, self._status()
        return {
            "ready": status == "ok",
            "status": status,
            "role": "standby" if self._standby or self.deposed else "leader",
            "leader": self._leader(),
            "framework": framework.NAME,
            "policy": self.config.settings.policy,
            "switches": sum(switch.up for switch in topology.switches.values()),
            "links": sum(map(topology.link_is_up, topology.links())),
            "hosts": sum(map(topology.host_is_up, topology.wiring.hosts)),
            "servers": sum(map(topology.server_is_up, topology.declared.servers)),
            "requests": len(self._deployer.registry.admitted) if self._deployer else 0,
        }
