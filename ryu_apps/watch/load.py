"""What the switches' port counters say of a link, for those who must tell a fault from a queue."""

from typing import Protocol

from netmodel.placement import Arc
from ryu_apps.core.known_network import KnownNetwork

#: A link that has carried this share of its rate over some seconds may well have been full.
_FULL = 0.8


class Load(Protocol):
    """Knows what links have carried lately."""

    def rates(self, arc: Arc) -> tuple[float | None, float | None]:
        """The Mbit/s that one end has sent, and that the other has received, if they say."""


def is_full(load: Load, network: KnownNetwork, arc: Arc) -> bool:
    """Whether one direction of a link carries about all that it can."""
    sent, received = load.rates(arc)
    return (sent or received or 0) >= _FULL * network.link(*arc).mbps
