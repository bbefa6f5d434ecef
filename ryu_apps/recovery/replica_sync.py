"""Copies the state of each chain's primary to its spare replicas, twice a second."""

import logging

from ryu_apps.core.core import Core
from ryu_apps.core.proposal import Handover

log = logging.getLogger(__name__)

_INTERVAL_S = 0.5


class ReplicaSync:
    """Copies run side by side, so that a slow agent holds up only its own."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._under_way: set[Handover] = set()
        self._failing: set[Handover] = set()
        core.loop.every(_INTERVAL_S, self._sync, bulk=True)

    async def _sync(self) -> None:
        core, handovers = self._core, []
        async for record in core.loop.paced(list(map(core.view.records.get, core.engine.running))):
            if record and record.placement and record.id not in core.changes:
                primary, *standbys = record.placement.routes
                handovers += [m for standby in standbys for m in record.stateful(primary, standby)]
        self._failing &= set(handovers)
        for handover in handovers:
            if handover not in self._under_way and all(map(core.fleet.runs, handover)):
                self._under_way.add(handover)
                core.loop.spawn(self._copy(handover))

    async def _copy(self, handover: Handover) -> None:
        failure = await self._core.fleet.copy([handover])
        self._under_way.remove(handover)
        if failure is None:
            self._failing.discard(handover)
        elif handover not in self._failing and all(map(self._core.fleet.runs, handover)):
            self._failing.add(handover)
            log.warning("%s", failure)
