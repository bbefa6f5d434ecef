"""What rules need to know of the network beyond names: ports and addresses."""

from dataclasses import dataclass, field
from typing import NamedTuple

from flowrules.traffic import Traffic
from netmodel.bursts import JUMBO_MTU
from netmodel.placement import Arc
from netmodel.queues import Queue

#: A source, which may be a prefix, and the group that it sends to.
Stream = tuple[str, str]


class Attachment(NamedTuple):
    """Where a host is plugged in."""

    switch: str
    port: int
    ip: str
    mac: str
    vlan: int | None = None

    @property
    def segment(self) -> tuple[str, int, int | None]:
        """Equal for hosts that hear each other without the switch."""
        return self.switch, self.port, self.vlan


@dataclass
class Wiring:
    """The port by which each arc leaves its switch, and where hosts and servers are."""

    ports: dict[Arc, int] = field(default_factory=dict)
    hosts: dict[str, Attachment] = field(default_factory=dict)
    servers: dict[str, int] = field(default_factory=dict)
    #: For the switches that sort frames by `set_queue`, the queues that each has.
    queues: dict[str, frozenset[Queue]] = field(default_factory=dict)
    #: The hosts whose own link is booked.
    booked: set[str] = field(default_factory=set)
    #: The largest packet that a meter must pass.
    mtu: int = JUMBO_MTU
    #: For each host, the streams that it has joined by IGMP.
    joined: dict[str, frozenset[Stream]] = field(default_factory=dict)

    def has_joined(self, host: str, traffic: Traffic) -> bool:
        """Whether a host wants some multicast traffic."""
        return (traffic.source, traffic.destination) in self.joined.get(host, ())


def queue_number(queue: Queue, offered: frozenset[Queue]) -> int:
    """What to give `set_queue`. A switch without a queue for borrowers takes them as reserved."""
    return int(Queue.RESERVED if queue is Queue.BORROWING and queue not in offered else queue)
