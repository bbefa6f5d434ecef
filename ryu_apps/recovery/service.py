"""Runs the repairs. Events only wake them, so one that is missed delays a repair by a tick."""

from ryu_apps.admission.deployer import Deployer
from ryu_apps.discovery.hosts import HostDiscovery
from ryu_apps.framework import every
from ryu_apps.recovery.audit import Audit
from ryu_apps.recovery.failover import Failover
from ryu_apps.recovery.loop import Loop
from ryu_apps.recovery.replenish import Replenisher
from ryu_apps.recovery.reroute import Rerouter
from ryu_apps.recovery.standbys import SYNC_INTERVAL_S, Standbys


def start_recovery(
    deployer: Deployer, hosts: HostDiscovery | None = None, audit_s: float = 5
) -> None:
    """Start each repair in a loop of its own, so that a failover never waits for a solver."""
    every(SYNC_INTERVAL_S, Standbys(deployer).sync)
    Rerouter(deployer, hosts)
    Audit(deployer, audit_s)
    replenishing = Loop(deployer.topology, Replenisher(deployer).run)
    failing_over = Loop(deployer.topology, Failover(deployer, replenishing.wake).run)
    deployer.fleet.listeners.append(failing_over.wake)
