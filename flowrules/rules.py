"""Flows, groups and meters as hashable values."""

from collections.abc import Hashable
from typing import NamedTuple

#: A header field and its value, named as in OpenFlow. Addresses are text, with `/MASK` if they have
#: one, and so is a masked port. The rest are integers.
Field = tuple[str, int | str]
#: Fields in the order of `FIELD_ORDER`.
Match = tuple[Field, ...]
#: ("output", port), ("group", id), ("set_queue", id), ("goto_table", id), `POP_VLAN`, `PUSH_VLAN`,
#: or a header field to set.
Action = tuple[str, int | str]

FIELD_ORDER = (
    "in_port",
    "eth_dst",
    "eth_src",
    "eth_type",
    "vlan_vid",
    "ip_dscp",
    "ip_proto",
    "ipv4_src",
    "ipv4_dst",
    "tcp_src",
    "tcp_dst",
    "udp_src",
    "udp_dst",
    "icmpv4_type",
)

IN_PORT = 0xFFFFFFF8
CONTROLLER = 0xFFFFFFFD
LOCAL = 0xFFFFFFFE
ANY_PORT = 0xFFFFFFFF

_PORT_NAMES = {IN_PORT: "in_port", CONTROLLER: "controller", LOCAL: "local"}

IPV4, ARP, LLDP, VLAN = 0x0800, 0x0806, 0x88CC, 0x8100
ICMP, IGMP = 1, 2
#: Set in `vlan_vid`, beside the id, for a frame that has a tag.
TAGGED = 0x1000
POP_VLAN: Action = "pop_vlan", 0
PUSH_VLAN: Action = "push_vlan", VLAN
#: Best effort has a table to itself, so that it takes none of the room of requests.
BEST_EFFORT_TABLE = 1
TO_BEST_EFFORT: Action = "goto_table", BEST_EFFORT_TABLE

SYSTEM_PRIORITY = 1000
#: The entries that let a host's traffic in. A request's traffic starts once one is installed.
#: A prefix lowers this and an override raises it, but it stays between the other two priorities.
INGRESS_PRIORITY = 300
LABEL_PRIORITY = 200


class Flow(NamedTuple):
    """A flow entry. With no actions it drops; `meter` 0 is none."""

    switch: str
    priority: int
    match: Match
    actions: tuple[Action, ...]
    cookie: int
    meter: int = 0
    table: int = 0

    @property
    def key(self) -> Hashable:
        """What a switch identifies the entry by."""
        return self.switch, self.table, self.priority, self.match


class Bucket(NamedTuple):
    """One branch of a group."""

    actions: tuple[Action, ...]
    watch_port: int = ANY_PORT


class Group(NamedTuple):
    """A group entry: `all` copies to every bucket, `fast_failover` takes the first live one."""

    switch: str
    id: int
    type: str
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> Hashable:
        """What a switch identifies the entry by."""
        return self.switch, "group", self.id


class Meter(NamedTuple):
    """A meter that drops what exceeds its rate."""

    switch: str
    id: int
    kbps: int
    burst_kbit: int

    @property
    def key(self) -> Hashable:
        """What a switch identifies the entry by."""
        return self.switch, "meter", self.id


Rule = Flow | Group | Meter


def spell(action: Action) -> str:
    """An action as text: `output:2`, `group:7`, `set eth_dst=...`."""
    name, value = action
    if name == "output":
        return f"output:{_PORT_NAMES.get(int(value), value)}"
    if action in (POP_VLAN, PUSH_VLAN):
        return name
    return f"set {name}={value}" if name in FIELD_ORDER else f"{name}:{value}"
