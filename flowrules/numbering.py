"""Cookies, labels and ids. All derive from a request's serial, so a rule names its owner."""

from flowrules.rules import Flow, Group, Rule
from netmodel.queues import Queue
from netmodel.sharing import LABEL_BITS

#: The serials from 1 to this have labels, groups and tokens of their own.
MAX_SERIAL = 65_000
#: These have none, and so are only for requests on shared entries.
WIDE_SERIALS = range(1 << 16, 1 << 23)
#: The serial of the rules that every switch has.
SYSTEM = 0
#: The serial of the rules that forward what no request claims.
BEST_EFFORT = 0xFFFF
#: The serial of the rules that several requests may use.
SHARED = 0xFFFE
#: Labels, tokens and the addresses of instances are all within this.
RESERVED_MACS = "0e:00:00:00:00:00/ff:f8:00:00:00:00"
CONTROLLER_MAC = "0e:ff:00:00:00:00"
#: Given for a gateway, and for an address that only a NAT has. Switches overwrite it.
VIRTUAL_MAC = "0e:ff:00:00:00:01"
#: How the labels of each class begin, and which bit of their last byte is flipped.
_MARKS = {
    Queue.STRICT: ("0e:04", 0x80),
    Queue.EXPRESS: ("0e:00", 0x80),
    Queue.RESERVED: ("0e:00", 0),
    Queue.BORROWING: ("0e:05", 0),
}

#: Instances route unicast only, so within a chain a multicast packet goes to this address. It is
#: from the range set aside for tests of network devices (RFC 2544).
GROUP_STAND_IN = "198.18.0.1"

_COOKIE_TAG, COOKIE_TAG_MASK = 0x51CE << 48, 0xFFFF << 48
#: Marks a cookie whose bits 16 to 32 hold part of the ids of its meter and group.
COOKIE_EXTENDED = 1 << 33
#: A cookie has the low 16 bits of its serial at the bottom, and the rest from this bit on.
_COOKIE_HIGH = 34
_FIRST_METER, _WIDE_METERS = 1000, 0x51 << 24


def cookie(serial: int) -> int:
    """The cookie of a request's flows."""
    return _COOKIE_TAG | serial >> 16 << _COOKIE_HIGH | serial & 0xFFFF


def is_own_cookie(cookie: int) -> bool:
    """Whether a cookie has Sluice's tag."""
    return cookie & COOKIE_TAG_MASK == _COOKIE_TAG


def serial_in(cookie: int) -> int:
    """The serial that one of Sluice's cookies names."""
    return (cookie & ~COOKIE_TAG_MASK) >> _COOKIE_HIGH << 16 | cookie & 0xFFFF


def label(serial: int, version: int, leg: int, queue: Queue = Queue.RESERVED) -> str:
    """The destination MAC that a leg's packets carry: unicast and locally administered.

    It shows the class too, for queues that go by the frame.
    """
    prefix, flipped = _MARKS[queue]
    return f"{prefix}:{serial >> 8:02x}:{serial & 255:02x}:{version:02x}:{leg ^ flipped:02x}"


def class_mac(queue: Queue) -> str:
    """A label that shows a class, and is no request's."""
    return label(SYSTEM, 0, 0, queue)


def shared_label(number: int, queue: Queue) -> str:
    """The label of a shared entry. It lies beyond those of the last serial."""
    bits = (1 << 31) - (1 << LABEL_BITS) | number
    return label(bits >> 15, bits >> 7 & 255, bits & 127, queue)


def token(serial: int, visit: int) -> str:
    """What an instance is handed as a packet's source MAC, and gives back as its destination.

    Unlike a label it outlasts a reroute, so a function may keep it with a connection.
    """
    return f"0e:03:{serial >> 8:02x}:{serial & 255:02x}:00:{visit:02x}"


def read_token(mac: str) -> tuple[int, int] | None:
    """The serial and the visit of a token; None if a MAC address is no token."""
    raw = bytes.fromhex(mac.replace(":", ""))
    serial, visit = int.from_bytes(raw[2:4]), raw[5]
    return (serial, visit) if token(serial, visit) == mac else None


def group_id(serial: int, version: int, leg: int) -> int:
    """The id of a leg's group, the same on each switch where it has one."""
    return serial << 16 | version << 8 | leg


def meter_id(serial: int, reverse: bool) -> int:
    """The id of a request's meter in one direction."""
    return (_FIRST_METER - 2 if serial <= MAX_SERIAL else _WIDE_METERS) + 2 * serial + reverse


def is_reverse(meter: int) -> bool:
    """Whether a meter's id is that of a way back."""
    return bool(meter % 2)


def multicast_address(serial: int) -> str:
    """A group address from the organization-local scope (RFC 2365)."""
    return f"239.192.{serial >> 8}.{serial & 255}"


def multicast_mac(address: str) -> str:
    """The MAC address of a group: its low 23 bits under 01:00:5e (RFC 1112)."""
    _, second, third, fourth = map(int, address.split("."))
    return f"01:00:5e:{second & 127:02x}:{third:02x}:{fourth:02x}"


def owner(rule: Rule) -> int | None:
    """The serial that a rule belongs to, or None if Sluice would not have made it."""
    if isinstance(rule, Flow):
        if rule.cookie >> 16 == _COOKIE_TAG >> 16:
            return rule.cookie & 0xFFFF
        serial = serial_in(rule.cookie)
        lost = (2 * COOKIE_EXTENDED - (1 << 16)) * bool(rule.cookie & COOKIE_EXTENDED)
        return (
            serial if rule.cookie & ~lost == cookie(serial) and serial < WIDE_SERIALS.stop else None
        )
    if not isinstance(rule, Group) and (serial := (rule.id - _WIDE_METERS) // 2) in WIDE_SERIALS:
        return serial
    serial = rule.id >> 16 if isinstance(rule, Group) else (rule.id - _FIRST_METER) // 2 + 1
    return serial if 1 <= serial <= MAX_SERIAL else None


def is_shared(rule: Rule) -> bool:
    """Whether a rule is one that several requests may use."""
    return isinstance(rule, Flow) and rule.cookie == _COOKIE_TAG | SHARED
