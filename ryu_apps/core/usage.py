"""The bytes that each request has carried and had dropped, counted by its meters."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import add, sub

from flowrules import numbering
from flowrules.rules import Meter
from netmodel.transfer import payload_bytes
from ryu_apps.core.buckets import Buckets
from ryu_apps.core.channel import Channel, Counters, SwitchError
from ryu_apps.core.circuits import Circuits
from ryu_apps.core.history import History, Story
from ryu_apps.core.installer import Installer, OnCounted
from ryu_apps.core.loop import Future, first

#: How often every meter is read, and how often what has been read since is stored.
_INTERVAL_S, _STORE_S = 60, 5
_PATIENCE_S = 1.0


class Usage:
    """Adds up what is new in each reading, so totals outlast the meters and the controller.

    The installer reads a meter as it changes or goes. The rest are read now and then, so a switch
    that restarts loses only a little.
    """

    def __init__(
        self, installer: Installer, circuits: Circuits, history: History, buckets: Buckets
    ) -> None:
        self._installer, self._loop = installer, installer.loop
        self._circuits, self._history, self._buckets = circuits, history, buckets
        #: What the meters of each switch have dropped.
        self.dropped: dict[str, Counters] = {}
        self._reads: dict[str, Future[None]] = {}
        #: The meters that have been read singly, while all those of their switch are being read.
        self._newer: dict[str, set[int]] = {}
        #: The stories with counts that can wait to be stored, since their meters still have them.
        self._unsaved: dict[str, None] = {}
        #: Told of what is new in each reading: the request, whether it is the way back, and that.
        self.listeners: list[Callable[[str, bool, Counters], object]] = []
        installer.on_counted = self._add

    def watch(self) -> None:
        """Read every meter now and then."""
        self._loop.every(_INTERVAL_S, self.read_all, bulk=True)
        self._loop.every(_STORE_S, self._store, bulk=True)

    async def _store(self) -> None:
        self._history.unsaved.update(self._unsaved)
        self._unsaved.clear()

    def _add_polled(self, switch: str, readings: Mapping[int, Counters], _: Sequence[int]) -> None:
        self._add(switch, readings, polled=True)

    def _add(
        self,
        switch: str,
        readings: Mapping[int, Counters],
        gone: Sequence[int] = (),
        polled: bool = False,
    ) -> None:
        total = self.dropped.get(switch, Counters())
        self._newer.get(switch, set()).update(readings, gone)
        for meter_id in {*readings, *gone}:
            request_id = self._circuits.id_of(numbering.owner(Meter(switch, meter_id, 0, 0)))
            if request_id is None or (story := self._history.stories.get(request_id)) is None:
                continue
            last = story.meters.get((switch, meter_id), Counters())
            now = story.meters[switch, meter_id] = readings.get(meter_id, last)
            new = Counters(*map(sub, now, last))
            new = now if min(new) < 0 else new  # the meter was made anew
            if meter_id in readings:
                self._buckets.count(switch, meter_id, new)
                self._tell(request_id, story, numbering.is_reverse(meter_id), new)
            story.carried_bytes += new.bytes - new.dropped_bytes
            story.dropped_bytes += new.dropped_bytes
            total = Counters(*map(add, total, new))
            if meter_id in gone or not any(now):
                del story.meters[switch, meter_id]
            if now != last or (meter_id in gone and any(now)):
                (self._unsaved if polled else self._history.unsaved)[request_id] = None
        self.dropped[switch] = total

    def _tell(self, request_id: str, story: Story, reverse: bool, new: Counters) -> None:
        if not reverse:
            passed = new.bytes - new.dropped_bytes, new.packets - new.dropped_packets
            story.payload_bytes += payload_bytes(*passed)
        for listener in self.listeners:
            listener(request_id, reverse, new)

    async def read_all(self) -> None:
        """Read every meter. A switch that is slow to answer is counted when it does."""
        for channel in self._installer.channels():
            self.dropped.setdefault(channel.name, Counters())
            if channel.name not in self._reads:
                self._reads[channel.name] = self._loop.spawn(self._read(channel))
        await self._wait(list(self._reads.values()))

    async def _read(self, channel: Channel) -> None:
        newer = self._newer[channel.name] = set()
        try:
            async for meter_id, reading in self._loop.paced((await channel.count_all()).items()):
                if meter_id not in newer:
                    self._add(channel.name, {meter_id: reading})
        except SwitchError:
            pass
        finally:
            del self._reads[channel.name], self._newer[channel.name]

    async def read(self, serials: Iterable[int]) -> None:
        """Read the meters of some requests."""
        rules = (rule for serial in serials for rule in self._installer.rules_of(serial))
        meters = ((rule.switch, rule.id) for rule in rules if isinstance(rule, Meter))
        await self._count(meters, self._add)

    async def poll(self, meters: Iterable[tuple[str, int]]) -> None:
        """Read meters by their switches and ids, for a caller that does so again and again."""
        await self._count(meters, self._add_polled)

    async def _count(self, meters: Iterable[tuple[str, int]], tell: OnCounted) -> None:
        by_switch: dict[str, list[int]] = defaultdict(list)
        for switch, meter_id in meters:
            by_switch[switch].append(meter_id)
        await self._wait([self._installer.count(s, ids, tell=tell) for s, ids in by_switch.items()])

    async def _wait(self, reads: Iterable[Future[None]]) -> None:
        deadline = self._loop.sleep(_PATIENCE_S)
        for read in reads:
            await first(read, deadline)
