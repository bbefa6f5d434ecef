"""What rules need to know of the network beyond names: ports and addresses."""

from dataclasses import dataclass, field
from typing import NamedTuple

from netmodel.bursts import JUMBO_MTU
from netmodel.placement import Arc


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
    #: The switches that have a queue for each class.
    queued: set[str] = field(default_factory=set)
    #: The hosts whose own link is booked.
    booked: set[str] = field(default_factory=set)
    #: The largest packet that a meter must pass.
    mtu: int = JUMBO_MTU
