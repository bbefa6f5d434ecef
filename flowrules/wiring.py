"""What rules need to know of the network beyond names: ports and addresses."""

from dataclasses import dataclass, field
from typing import NamedTuple

from netmodel.placement import Arc


class Attachment(NamedTuple):
    """Where a host is plugged in."""

    switch: str
    port: int
    ip: str
    mac: str


@dataclass
class Wiring:
    """The port by which each arc leaves its switch, and where hosts and servers are."""

    ports: dict[Arc, int] = field(default_factory=dict)
    hosts: dict[str, Attachment] = field(default_factory=dict)
    servers: dict[str, int] = field(default_factory=dict)
