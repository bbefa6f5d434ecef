"""What a switch may send, piece by piece, so that a test can spoil any one length."""

import struct

HELLO, ERROR, ECHO, EXPERIMENTER, FEATURES, PACKET_IN, FLOW_REMOVED = 0, 1, 2, 4, 6, 10, 11
PORT_STATUS, FLOW_MOD, MULTIPART, BARRIER, QUEUES, ROLE = 12, 14, 19, 21, 23, 25
FLOWS, QUEUE_STATS, GROUP_STATS, GROUPS, GROUP_FEATURES = 1, 5, 6, 7, 8
METER_STATS, METERS, METER_FEATURES, TABLES, PORTS = 9, 10, 11, 12, 13
NICIRA = 0x2320


def _stated(length, real):
    return real if length is None else length


def padded(data):
    return data + bytes(-len(data) % 8)


def message(kind, body=b"", xid=1, length=None, version=4):
    return struct.pack("!BBHI", version, kind, _stated(length, 8 + len(body)), xid) + body


def multipart(kind, body, more=False, xid=1):
    return message(MULTIPART, struct.pack("!HH4x", kind, more) + body, xid)


def item(kind, body=b"", length=None):
    """Anything that begins with a type and a length."""
    return struct.pack("!HH", kind, _stated(length, 4 + len(body))) + body


def field(number, value, length=None):
    return struct.pack("!HBB", 0x8000, number << 1, _stated(length, len(value))) + value


def match(fields=b"", length=None):
    return padded(item(1, fields, length))


def nicira(subtype, body):
    return item(0xFFFF, struct.pack("!IH", NICIRA, subtype) + body)


def conntrack(actions):
    return nicira(35, bytes(14) + actions)


def controller(properties):
    return nicira(37, bytes(6) + properties)


def apply(actions):
    return item(4, bytes(4) + actions)


IN_PORT = match(field(0, (1).to_bytes(4)))
OUTPUT = item(0, struct.pack("!IH6x", 2, 0))
SET_ADDRESS = item(25, field(3, bytes(range(6))) + bytes(2))
ACTIONS = OUTPUT + SET_ADDRESS + conntrack(SET_ADDRESS) + controller(padded(item(3, b"data!")))
BAND = item(1, struct.pack("!II4x", 1000, 50))
PORT = struct.pack("!I4x6s2x16s32x", 1, bytes(range(6)), b"eth1")
FEATURES_BODY = struct.pack("!QIBB2xII", 1, 0, 1, 0, 0, 0)


def flow(instructions=b"", matching=IN_PORT, cookie=7, length=None):
    rest = matching + instructions
    return struct.pack("!H10xH10xQ16x", _stated(length, 48 + len(rest)), 5, cookie) + rest


def bucket(actions=OUTPUT, length=None):
    return struct.pack("!H2xII4x", _stated(length, 16 + len(actions)), 3, 2**32 - 1) + actions


def group(buckets, number=9, kind=0, length=None):
    return struct.pack("!HBxI", _stated(length, 8 + len(buckets)), kind, number) + buckets


def meter(bands=BAND, length=None):
    return struct.pack("!HHI", _stated(length, 8 + len(bands)), 1, 9) + bands


def group_stats(size=56, length=None):
    return struct.pack("!H", _stated(length, size)).ljust(size, b"\0")


def meter_stats(size=56, length=None):
    return struct.pack("!IH", 9, _stated(length, size)).ljust(size, b"\0")


def table(properties, length=None):
    return struct.pack("!H62x", _stated(length, 64 + len(properties))) + properties


def queues(properties, length=None):
    queue = struct.pack("!IIH6x", 1, 1, _stated(length, 16 + len(properties)))
    return message(QUEUES, bytes(8) + queue + properties)


def packet_in(matching=IN_PORT):
    return message(PACKET_IN, bytes(16) + matching + bytes(2) + b"frame")
