"""Which packets belong to a request, and whether two requests claim the same ones."""

from collections.abc import Iterable
from typing import NamedTuple

from flowrules.rules import IPV4, Match

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


class Traffic(NamedTuple):
    """A set of IPv4 packets. None matches anything."""

    source: str
    destination: str
    protocol: str | None = None
    src_port: int | None = None
    dst_port: int | None = None

    def replies(self) -> "Traffic":
        """The packets that answer these."""
        return Traffic(self.destination, self.source, self.protocol, self.dst_port, self.src_port)

    def overlaps(self, other: "Traffic") -> bool:
        """Whether some packet is in both sets."""
        return all(a is None or b is None or a == b for a, b in zip(self, other, strict=True))

    def match(self, in_port: int) -> Match:
        """The OpenFlow match for these packets arriving on one port."""
        match: Match = (("in_port", in_port), ("eth_type", IPV4))
        if self.protocol:
            match += (("ip_proto", PROTOCOLS[self.protocol]),)
        match += (("ipv4_src", self.source), ("ipv4_dst", self.destination))
        if self.src_port:
            match += ((f"{self.protocol}_src", self.src_port),)
        if self.dst_port:
            match += ((f"{self.protocol}_dst", self.dst_port),)
        return match

    def __str__(self) -> str:
        source = f"{self.source}:{self.src_port}" if self.src_port else self.source
        target = f"{self.destination}:{self.dst_port}" if self.dst_port else self.destination
        return f"{self.protocol or 'ip'} {source} -> {target}"


class Claims:
    """The traffic that requests have claimed, indexed so that a check need not scan it all."""

    def __init__(self) -> None:
        self._by_pair: dict[tuple[str, str], dict[int | None, dict[Traffic, str]]] = {}

    def holder(self, wanted: Iterable[Traffic]) -> tuple[str, Traffic] | None:
        """A request whose traffic overlaps any of `wanted`, with that traffic."""
        for traffic in wanted:
            by_port = self._by_pair.get(traffic[:2], {})
            ports = (traffic.dst_port, None) if traffic.dst_port else by_port
            for port in ports:
                for held, request_id in by_port.get(port, {}).items():
                    if held.overlaps(traffic):
                        return request_id, held
        return None

    def add(self, request_id: str, claimed: Iterable[Traffic]) -> None:
        """Record a request's claims."""
        for traffic in claimed:
            by_port = self._by_pair.setdefault(traffic[:2], {})
            by_port.setdefault(traffic.dst_port, {})[traffic] = request_id

    def remove(self, claimed: Iterable[Traffic]) -> None:
        """Forget claims made earlier."""
        for traffic in claimed:
            by_port = self._by_pair[traffic[:2]]
            del by_port[traffic.dst_port][traffic]
            if not by_port[traffic.dst_port]:
                del by_port[traffic.dst_port]
            if not by_port:
                del self._by_pair[traffic[:2]]
