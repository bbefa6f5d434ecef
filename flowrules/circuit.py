"""A request as the data plane knows it: its number, and the packets that it claims."""

from typing import NamedTuple

from flowrules import numbering
from flowrules.traffic import Traffic
from flowrules.wiring import Wiring
from netmodel.demand import Demand
from netmodel.functions import LoadBalancer, Nat
from netmodel.request import Request


class Circuit(NamedTuple):
    """`traffic` is what the source sends, and `replies` what each receiver sends back, if any."""

    serial: int
    traffic: Traffic
    multicast: bool = False
    replies: tuple[Traffic, ...] = ()

    @property
    def claims(self) -> list[Traffic]:
        """The packets that its entries take from hosts."""
        return [self.traffic, *self.replies]

    def sent_by(self, address: str, reverse: bool) -> Traffic:
        """The packets that it takes from one host."""
        return next(t for t in self.replies if t.source == address) if reverse else self.traffic


def circuit_for(serial: int, request: Request, demand: Demand, wiring: Wiring) -> Circuit:
    """The circuit of a request whose hosts are all in `wiring`."""
    if request.multicast:
        destination = request.group or numbering.multicast_address(serial)
    else:
        destination = wiring.hosts[demand.targets[0].name].ip
    match, source = request.match, wiring.hosts[demand.source.name].ip
    traffic = Traffic(source, destination, match.protocol, match.src_port, match.dst_port)
    if not demand.reverse_kbps:
        return Circuit(serial, traffic, request.multicast)

    # Replies answer the packets as the chain has rewritten them.
    arriving = traffic
    for function in demand.chain:
        behaviour = function.behaviour
        if isinstance(behaviour, Nat):
            arriving = arriving._replace(source=behaviour.translate(arriving.source))
        elif isinstance(behaviour, LoadBalancer) and behaviour.backends:
            ports = {backend.port or arriving.dst_port for backend in behaviour.targets}
            one_port = len(ports) == 1 and arriving.protocol in ("tcp", "udp")
            arriving = arriving._replace(dst_port=ports.pop() if one_port else None)
    replies = (
        arriving._replace(destination=wiring.hosts[receiver.name].ip).replies()
        for receiver in demand.receivers
    )
    return Circuit(serial, traffic, replies=tuple(replies))
