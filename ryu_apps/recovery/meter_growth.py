"""Gives a shallow meter its depth back, as its sender earns that."""

from flowrules import numbering
from flowrules.rules import Meter
from ryu_apps.core.core import Core
from ryu_apps.core.proposal import UPKEEP, propose

_INTERVAL_S = 0.25


class MeterGrowth:
    """Only meters that are shallow are read, so it costs nothing while senders keep their rates."""

    def __init__(self, core: Core) -> None:
        self._core = core
        core.loop.every(_INTERVAL_S, self._grow, bulk=True)

    async def _grow(self) -> None:
        core, view = self._core, self._core.view
        if not (meters := list(core.buckets.shallow)):
            return
        await core.usage.read_some(meters)
        async for switch, meter_id in core.loop.paced(meters):
            owner = view.id_of(numbering.owner(Meter(switch, meter_id, 0, 0)))
            record = view.records.get(owner) if owner else None
            if record and view.stands(record) and core.buckets.can_grow(switch, meter_id):
                core.submit(propose(UPKEEP, record, record))
