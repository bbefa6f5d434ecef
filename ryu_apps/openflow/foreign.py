"""Reads the flows that other applications have in table 0, without listing Sluice's own."""

from flowrules import numbering
from flowrules.rules import LABEL_PRIORITY, Flow
from ryu_apps.framework import ofproto
from ryu_apps.openflow.decode import entries
from ryu_apps.openflow.encode import flows_with
from ryu_apps.openflow.listed import parse_flow
from ryu_apps.openflow.tables import Queryable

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
        everyone = self._channel.query(ofproto.OFPMP_AGGREGATE, flows_with(0, 0, table=0))
        tagged = flows_with(_OURS, numbering.COOKIE_TAG_MASK, table=0)
        ours = b"".join(await self._channel.query(ofproto.OFPMP_AGGREGATE, tagged))
        total = b"".join(await everyone)
        if not (total and ours):
            return None
        return int.from_bytes(total[16:20]) - int.from_bytes(ours[16:20])

    async def _list(self, cookie: int, mask: int) -> list[bytes]:
        parts = await self._channel.query(ofproto.OFPMP_FLOW, flows_with(cookie, mask, table=0))
        listed = self._channel.loop.paced(entries(parts))
        return [e async for e in listed if _cookie(e) & numbering.COOKIE_TAG_MASK != _OURS]


def _cookie(entry: bytes) -> int:
    return int.from_bytes(entry[24:32])
