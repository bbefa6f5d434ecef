"""The background loop that each repair runs in."""

import logging
from collections.abc import Callable

from netmodel.errors import SluiceError
from ryu_apps.discovery.topology import Topology
from ryu_apps.framework import Event, every, sleep

log = logging.getLogger(__name__)

_TICK_S = 0.25
_AFTER_ERROR_S = 1


class Loop:
    """Runs a pass when the topology changes, when woken and at every tick; not while settling."""

    def __init__(self, topology: Topology, one_pass: Callable[[], None]) -> None:
        self._topology = topology
        self._pass = one_pass
        self._woken = Event()
        topology.listeners.append(self.wake)
        every(0, self._turn)

    def wake(self) -> None:
        """Run a pass without waiting for the tick."""
        self._woken.set()

    def _turn(self) -> None:
        self._woken.wait(_TICK_S)
        self._woken.clear()
        if self._topology.settling:
            return
        try:
            self._pass()
        except SluiceError as error:  # such as a store that cannot be written
            log.warning("a repair has to wait: %s", error)
            sleep(_AFTER_ERROR_S)
