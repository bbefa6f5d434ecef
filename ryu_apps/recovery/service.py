"""Runs the repairs. Events only wake them, so one that is missed delays a repair by a tick."""

from collections.abc import Callable

from ryu_apps.admission.deployer import Deployer
from ryu_apps.framework import Event, every
from ryu_apps.recovery.failover import Failover
from ryu_apps.recovery.replenish import Replenisher
from ryu_apps.recovery.standbys import SYNC_INTERVAL_S, Standbys

_TICK_S = 0.25


class _Loop:
    """Runs a pass when woken, and at every tick."""

    def __init__(self, one_pass: Callable[[], None]) -> None:
        self._pass = one_pass
        self._woken = Event()
        every(0, self._turn)

    def wake(self) -> None:
        self._woken.set()

    def _turn(self) -> None:
        self._woken.wait(_TICK_S)
        self._woken.clear()
        self._pass()


def start_recovery(deployer: Deployer) -> None:
    """Start each repair in a loop of its own, so that a failover never waits for a solver."""
    standbys = Standbys(deployer)
    every(SYNC_INTERVAL_S, standbys.sync)
    replenishing = _Loop(Replenisher(deployer).run)
    failing_over = _Loop(Failover(deployer, replenishing.wake).run)
    deployer.fleet.listeners.append(failing_over.wake)
    deployer.topology.listeners += [failing_over.wake, replenishing.wake]
