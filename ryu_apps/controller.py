"""The applications, put together."""

import gc
import logging
import signal
from collections.abc import Callable

from algorithms.engine import Engine, warm_up
from netmodel.api import HealthView
from ryu_apps import framework
from ryu_apps.admission.deployer import Deployer
from ryu_apps.admission.service import Admission
from ryu_apps.config import Address, Config, spell
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.discovery.links import LinkDiscovery
from ryu_apps.discovery.topology import Topology
from ryu_apps.openflow.installer import Installer
from ryu_apps.openflow.switches import Switches
from ryu_apps.recovery.service import start_recovery
from ryu_apps.rest.api import Api
from ryu_apps.rest.http import Application
from ryu_apps.servers.fleet import Fleet

log = logging.getLogger(__name__)

_TICK_S = 0.05


class Controller:
    """One controller per process. Creating it binds its ports; `start` begins to serve."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.engine = Engine(config.network, config.settings)
        self.topology = Topology(config.network)
        #: What readiness waits for, in words; None when nothing.
        self.waiting_for: str | None = None
        self._stopping = False
        framework.prepare()
        self._http = framework.listen(config.listen, "--listen")
        self._openflow = framework.listen(config.openflow, "--openflow")
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: self.stop())

    @property
    def url(self) -> str:
        """Where REST is served."""
        return f"http://{spell(self._http.getsockname()[:2])}"

    @property
    def openflow_address(self) -> Address:
        """Where switches connect."""
        host, port = self._openflow.getsockname()[:2]
        return host, port

    def start(self) -> None:
        """Start the applications. They run whenever the caller waits on the hub, as in `run`."""
        warm_up(self.config.settings, chains=bool(self.config.network.servers))
        switches = framework.start_app(Switches, self.topology)
        fleet = Fleet(self.engine.ledger, switches)
        self.deployer = Deployer(self.engine, self.topology, Installer(switches), fleet)
        framework.start_app(LinkDiscovery, switches)
        hosts = framework.start_app(
            HostDiscovery, switches, self.deployer.registry.takes_replies_to
        )
        api = Api(Admission(self.deployer, hosts), self.health)
        start_recovery(self.deployer)
        switches.lead()
        framework.serve_openflow(self._openflow)
        framework.serve_http(self._http, Application(api.routes()))
        gc.freeze()  # the libraries' objects live for ever, and would slow every full collection

    def run(self, until: Callable[[], bool] = lambda: False) -> bool:
        """Serve until a condition holds (True) or the controller is told to stop (False)."""
        while not self._stopping:
            if until():
                return True
            framework.sleep(_TICK_S)
        return False

    def stop(self) -> None:
        """Make `run` return. Installed rules stay, and keep forwarding."""
        self._stopping = True

    def health(self) -> HealthView:
        """Readiness, with counts of what is up."""
        topology = self.topology
        return {
            "ready": self.waiting_for is None,
            "status": f"waiting for {self.waiting_for}" if self.waiting_for else "ok",
            "framework": framework.NAME,
            "policy": self.config.settings.policy,
            "switches": sum(switch.up for switch in topology.switches.values()),
            "links": sum(map(topology.link_is_up, topology.links())),
            "hosts": sum(map(topology.host_is_up, topology.wiring.hosts)),
            "servers": sum(map(topology.server_is_up, topology.declared.servers)),
            "requests": len(self.deployer.registry.admitted),
        }
