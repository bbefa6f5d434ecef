"""Asks a switch what it has room for, and how it is set up."""

import os
import struct

from flowrules import numbering
from flowrules.diff import Edit
from flowrules.rules import ANY_PORT, Group, Meter
from netmodel.agents import LAB_SERIAL
from netmodel.queues import Queue
from ryu_apps.core.topology import Features
from ryu_apps.framework import ofproto
from ryu_apps.openflow import decode, frames
from ryu_apps.openflow.channel import OpenFlowChannel
from ryu_apps.openflow.ids import Ids
from ryu_apps.openflow.tables import read_rules

_ALL_QUEUES = struct.pack("!II", ANY_PORT, ofproto.OFPQ_ALL)
_QUEUE_BYTES = 40
_SERIAL_AT = 3 * ofproto.DESC_STR_LEN
_ECHO_S = 0.5


async def read_features(channel: OpenFlowChannel) -> Features:
    """What a switch offers. One with few meters or groups gets ids of its own from now on."""
    tables = channel.query(ofproto.OFPMP_TABLE_FEATURES)
    meters = channel.query(ofproto.OFPMP_METER_FEATURES)
    groups = channel.query(ofproto.OFPMP_GROUP_FEATURES)
    description = channel.query(ofproto.OFPMP_DESC)
    queues = b"".join(await channel.query(ofproto.OFPMP_QUEUE, _ALL_QUEUES))
    offered = {int.from_bytes(queues[at : at + 4]) for at in range(4, len(queues), _QUEUE_BYTES)}
    usable = {Queue.RESERVED, Queue.EXPRESS} <= offered
    by_number = frozenset(queue for queue in Queue if usable and queue in offered)
    described = b"".join(await description)
    channel.description = os.fsdecode(described[-ofproto.DESC_STR_LEN :].partition(b"\0")[0])
    channel.is_open_vswitch = b"Open vSwitch" in described[:_SERIAL_AT]
    serial = described[_SERIAL_AT : _SERIAL_AT + ofproto.SERIAL_NUM_LEN]
    in_lab = serial.rstrip(b"\0") == LAB_SERIAL.encode()
    features = Features(decode.table_size(await tables), by_number, sorts_by_label=in_lab)
    limits = (
        _short_of(decode.most_meters(await meters), numbering.meter_id(numbering.MAX_SERIAL, True)),
        _short_of(
            decode.most_groups(await groups), numbering.group_id(numbering.MAX_SERIAL, 255, 255)
        ),
    )
    if limits == (None, None):
        return features
    ids = Ids(*limits)
    await channel.send([Edit("delete", rule) for rule in ids.learn(await read_rules(channel))])
    channel.ids = ids
    return features._replace(meters=ids.room(Meter), groups=ids.room(Group))


def _short_of(most: int | None, needed: int) -> int | None:
    return most if most is not None and most < needed else None


async def has_in_band_rules(channel: OpenFlowChannel) -> bool:
    """Whether Open vSwitch has the hidden rules of in-band control, which no query lists.

    One of them takes ARP from the bridge's own address, so that never reaches Sluice's entry.
    """
    if channel.local is None:
        return False
    hidden = channel.look_up(frames.unforwarded_arp(channel.local.hw_addr))
    plain = channel.look_up(frames.unforwarded_arp(numbering.CONTROLLER_MAC))
    await channel.answers()
    await channel.loop.until(lambda: hidden.done, _ECHO_S)
    return plain.done and not hidden.done
