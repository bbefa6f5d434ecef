"""Reads the flows that other applications have in table 0, without listing Sluice's own."""

from flowrules import numbering
from flowrules.rules import LABEL_PRIORITY, Flow
from ryu_apps.openflow.listed import parse_flow
from ryu_apps.openflow.queries import Queryable, count_flows, counted, list_flows

_EXACT = 2**64 - 1
_OURS = numbering.cookie(numbering.SYSTEM)
_MOST_COOKIES = 8


class ForeignFlows:
    """No query leaves a cookie out. So flows are counted, and sought by the cookies seen before."""

    def __init__(self, channel: Queryable) -> None:
        self._channel = channel
        self._cookies = {0}

    async def read(self) -> list[Flow]:
        """Those whose priority is not below all requests'."""
        channel, count = self._channel, await self._count()
        if count == 0:
            return []
        listed: list[bytes] = []
        for cookie in self._cookies if len(self._cookies) <= _MOST_COOKIES else ():
            listed += await self._list(cookie, _EXACT)
        if count is not None and len(listed) != count:
            listed = await self._list(0, 0)
            self._cookies = {0, *map(_cookie, listed)}
        high = [entry for entry in listed if int.from_bytes(entry[12:14]) >= LABEL_PRIORITY]
        return [parse_flow(channel.name, entry) async for entry in channel.loop.paced(high)]

    async def _count(self) -> int | None:
        """How many there are; None if the switch does not say."""
        everyone = count_flows(self._channel, 0, 0, table=0)
        ours = counted(await count_flows(self._channel, _OURS, numbering.COOKIE_TAG_MASK, table=0))
        total = counted(await everyone)
        return None if total is None or ours is None else total - ours

    async def _list(self, cookie: int, mask: int) -> list[bytes]:
        listed = list_flows(self._channel, cookie, mask, table=0)
        return [e async for e in listed if not numbering.is_own_cookie(_cookie(e))]


def _cookie(entry: bytes) -> int:
    return int.from_bytes(entry[24:32])
