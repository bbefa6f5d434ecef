"""Reads the flows that other applications have in table 0, without listing Sluice's own."""

from flowrules import numbering
from flowrules.rules import LABEL_PRIORITY, Flow
from ryu_apps.openflow.listed import flow_cookie, flow_priority, parse_flow
from ryu_apps.openflow.queries import WHOLE_COOKIE, Queryable, count_flows, counted, list_flows

_OURS = numbering.cookie(numbering.SYSTEM)
_MOST_COOKIES = 8


class ForeignFlows:
    """A query cannot ask for every cookie but Sluice's.

    So the others' flows are counted, and asked for by the cookies that they had before. The whole
    table is listed only if that does not find them all.
    """

    def __init__(self, channel: Queryable) -> None:
        self._channel = channel
        self._cookies = {0}

    async def read(self) -> list[Flow]:
        """Those whose priority is high enough to take a request's packets."""
        channel, count = self._channel, await self._count()
        if count == 0:
            return []
        listed: list[bytes] = []
        if len(self._cookies) <= _MOST_COOKIES:
            for cookie in self._cookies:
                listed += await self._list(cookie, WHOLE_COOKIE)
        if count is not None and len(listed) != count:
            listed = await self._list(0, 0)
            self._cookies = {0, *map(flow_cookie, listed)}
        high = [entry for entry in listed if flow_priority(entry) >= LABEL_PRIORITY]
        return [parse_flow(channel.name, entry) async for entry in channel.loop.paced(high)]

    async def _count(self) -> int | None:
        """How many there are; None if the switch does not say."""
        everyone = count_flows(self._channel, 0, 0, table=0)
        ours = counted(await count_flows(self._channel, _OURS, numbering.COOKIE_TAG_MASK, table=0))
        total = counted(await everyone)
        return None if total is None or ours is None else total - ours

    async def _list(self, cookie: int, mask: int) -> list[bytes]:
        listed = list_flows(self._channel, cookie, mask, table=0)
        return [e async for e in listed if not numbering.is_own_cookie(flow_cookie(e))]
