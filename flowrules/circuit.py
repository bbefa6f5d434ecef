"""A request as the data plane knows it: its number, and the packets that it claims."""

from typing import NamedTuple

from flowrules import numbering
from flowrules.traffic import Traffic
from flowrules.wiring import Wiring
from netmodel.demand import Demand
from netmodel.functions import LoadBalancer, Nat
from netmodel.request import Request
from netmodel.sharing import Entries


class Circuit(NamedTuple):
    """`traffic` is what the source sends, and `replies` what each receiver sends back, if any.

    If a chain changes addresses or ports, `rewritten` is the traffic as each receiver gets it.
    """

    serial: int
    traffic: Traffic
    multicast: bool = False
    replies: tuple[Traffic, ...] = ()
    rewritten: tuple[Traffic, ...] = ()
    #: Whether only the receivers that have joined its group get it.
    igmp: bool = False

    @property
    def entries(self) -> Entries | None:
        """The kind of entries that it must have, if only one will do."""
        if self.serial > numbering.MAX_SERIAL:
            return "shared"
        return "own" if self.multicast else None

    @property
    def claims(self) -> list[Traffic]:
        """The packets that its entries take from hosts."""
        return [self.traffic, *self.replies] if self.traffic.source else []

    def sent_by(self, address: str, reverse: bool) -> Traffic:
        """The packets that it takes from one host."""
        return next(t for t in self.replies if t.host == address) if reverse else self.traffic


#: The circuit of a simulated request, which has no packets and so needs no serial and no rules.
NO_PACKETS = Circuit(0, Traffic("", ""))


def circuit_for(serial: int, request: Request, demand: Demand, wiring: Wiring) -> Circuit:
    """The circuit of a request whose hosts are all in `wiring`."""
    if request.multicast:
        destination = request.group or numbering.multicast_address(serial)
    else:
        destination = wiring.hosts[demand.targets[0].name].ip
    match, source = request.match, wiring.hosts[demand.source.name].ip
    fields = source, destination, match.protocol, match.src_port, match.dst_port
    traffic = Traffic(*fields, dscp=match.dscp, overrides=request.overrides is not None)
    if match.source_prefix or match.destination_prefix:
        traffic = traffic._replace(
            source=(match.source_prefix or source).removesuffix("/32"),
            destination=(match.destination_prefix or destination).removesuffix("/32"),
            sender=source,
        )
    if request.multicast:
        return Circuit(serial, traffic, multicast=True, igmp=request.igmp)
    rewritten = _rewritten(traffic, demand, wiring) if demand.chain else ()
    replies: tuple[Traffic, ...] = ()
    if demand.reverse_kbps and traffic.sender:
        replies = (traffic.replies()._replace(sender=destination),)
    elif demand.reverse_kbps:
        replies = tuple(arriving.replies() for arriving in rewritten or [traffic])
    return Circuit(serial, traffic, replies=replies, rewritten=rewritten)


def _rewritten(traffic: Traffic, demand: Demand, wiring: Wiring) -> tuple[Traffic, ...]:
    arriving = traffic
    for function in demand.chain:
        behaviour = function.behaviour
        if isinstance(behaviour, Nat):
            arriving = arriving._replace(source=behaviour.translate(arriving.source))
        elif isinstance(behaviour, LoadBalancer) and behaviour.backends:
            ports = {backend.port or arriving.dst_port for backend in behaviour.targets}
            one_port = len(ports) == 1 and arriving.protocol in ("tcp", "udp")
            arriving = arriving._replace(dst_port=ports.pop() if one_port else None)
    if arriving == traffic and not demand.backends:
        return ()
    addresses = (wiring.hosts[receiver.name].ip for receiver in demand.audience)
    return tuple(arriving._replace(destination=address) for address in addresses)
