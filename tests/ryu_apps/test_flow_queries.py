"""Asking for flows a part at a time."""

import struct
from collections import Counter

from ryu_apps.openflow.queries import flow_queries

TAG, TAG_MASK = 0x51 << 56, 0xFF << 56


def test_a_table_that_fills_meanwhile_is_cut_finer_and_each_flow_is_asked_for_once():
    parts, asked, sizes = 2, Counter(), []
    for query in flow_queries(TAG, TAG_MASK, lambda: parts):  # noqa: B023
        cookie, mask = struct.unpack_from("!QQ", query, 16)
        taken = [serial for serial in range(1024) if (TAG | serial) & mask == cookie]
        asked.update(taken)
        sizes.append(len(taken))
        parts = 8
    assert asked == Counter(range(1024))
    assert sizes == [512, 128, 128, 128, 128]


def test_a_whole_cookie_takes_one_query():
    assert len(list(flow_queries(TAG | 7, 2**64 - 1, lambda: 8))) == 1
