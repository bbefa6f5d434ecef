"""Asks a switch for its flows a part at a time, since some cannot split a long reply themselves."""

from collections.abc import AsyncIterator, Callable, Iterator
from typing import Protocol

from ryu_apps.core.loop import Future, Loop
from ryu_apps.framework import ofproto
from ryu_apps.openflow.decode import entries
from ryu_apps.openflow.encode import ANY_TABLE, flows_with

#: The mask that asks for one cookie and no other.
WHOLE_COOKIE = 2**64 - 1
#: So many fit one message several times over. A switch does nothing else while it lists them.
_FLOWS_PER_QUERY = 128
#: Open vSwitch does split its replies, and goes through its whole table for each query.
_MOST_PARTS_OF_OVS = 32


class Queryable(Protocol):
    """What reading needs of the channel to a switch."""

    name: str
    loop: Loop
    is_open_vswitch: bool

    def query(self, kind: int, body: bytes = b"") -> Future[list[bytes]]:
        """The body of each part of a multipart reply."""

    async def query_gently(self, kind: int, body: bytes, patience_s: float) -> list[bytes]:
        """The same, or no parts if the switch does not answer in time."""


def count_flows(
    channel: Queryable, cookie: int, mask: int, table: int = ANY_TABLE
) -> Future[list[bytes]]:
    """Ask how many flows have a cookie. `counted` reads the answer."""
    return channel.query(ofproto.OFPMP_AGGREGATE, flows_with(cookie, mask, table))


def counted(parts: list[bytes]) -> int | None:
    """None if the switch does not say."""
    return int.from_bytes(b"".join(parts)[16:20]) if any(parts) else None


def flow_queries(
    cookie: int, mask: int, parts: Callable[[], int], table: int = ANY_TABLE
) -> Iterator[bytes]:
    """Queries that each take one value of the cookie's lowest bits, which are its serial's.

    A table may fill while it is read, so `parts` is asked anew for each, and the rest is cut finer.
    """
    left = [(0, 1)]
    while left:
        value, among = left.pop()
        if among < parts() and not mask & 1:
            left += (value + among, 2 * among), (value, 2 * among)
        else:
            yield flows_with(cookie | value, mask | among - 1, table)


def parts_for(channel: Queryable, count: int, gently: bool = False) -> int:
    """In how many parts to ask for so many flows: a power of two."""
    parts = 1 << (count // _FLOWS_PER_QUERY).bit_length()
    return min(parts, _MOST_PARTS_OF_OVS if channel.is_open_vswitch and not gently else 1 << 16)


async def list_flows(
    channel: Queryable, cookie: int = 0, mask: int = 0, table: int = ANY_TABLE
) -> AsyncIterator[bytes]:
    """The entries of the flows that have a cookie; by default, all."""
    count = None if mask & 1 else counted(await count_flows(channel, cookie, mask, table))
    for body in flow_queries(cookie, mask, lambda: parts_for(channel, count or 0), table):
        parts = await channel.query(ofproto.OFPMP_FLOW, body)
        async for entry in channel.loop.paced(entries(parts)):
            yield entry
