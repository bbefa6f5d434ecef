"""Gives a shallow meter its depth back, as its sender earns that."""

from ryu_apps.core.core import Core

_INTERVAL_S = 0.25


class MeterGrowth:
    """Only meters that are shallow are read, so it costs nothing while senders keep their rates."""

    def __init__(self, core: Core) -> None:
        self._core = core
        core.loop.every(_INTERVAL_S, self._grow, bulk=True)

    async def _grow(self) -> None:
        core = self._core
        if meters := list(core.buckets.shallow):
            await core.usage.poll(meters)
            async for switch, meter_id in core.loop.paced(meters):
                core.meters.deepen(switch, meter_id)
