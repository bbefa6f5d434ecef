"""Which packets belong to a request, and which request wins where two overlap."""

from functools import lru_cache
from ipaddress import IPv4Network
from typing import NamedTuple

from flowrules.prefix_tree import Prefix
from flowrules.rules import INGRESS_PRIORITY, IPV4, TAGGED, Match
from netmodel.ports import Ports, blocks, span

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


class Traffic(NamedTuple):
    """A set of IPv4 packets. None matches anything, and an address may be a prefix.

    Only a set that was asked for with a prefix has a `sender`: the address of the host, such as a
    router, that hands the packets to its switch. One that `overrides` is taken out of a wider set.
    """

    source: str
    destination: str
    protocol: str | None = None
    src_port: Ports | None = None
    dst_port: Ports | None = None
    sender: str | None = None
    dscp: int | None = None
    overrides: bool = False

    @property
    def host(self) -> str:
        """The address of the host that the packets come in from."""
        return self.sender or self.source

    def replies(self) -> "Traffic":
        """The packets that answer these."""
        ends = self.destination, self.source, self.protocol, self.dst_port, self.src_port
        return Traffic(*ends, dscp=self.dscp, overrides=self.overrides)

    def overlaps(self, other: "Traffic") -> bool:
        """Whether some packet is in both sets, wherever it comes in."""
        ends = (self.source, other.source), (self.destination, other.destination)
        return self.fields_overlap(other) and all(_within(a, b) or _within(b, a) for a, b in ends)

    def fields_overlap(self, other: "Traffic") -> bool:
        """Whether the sets overlap in protocol, DSCP and ports. Addresses are left aside."""
        for mine, theirs in (self.protocol, other.protocol), (self.dscp, other.dscp):
            if mine != theirs and mine is not None and theirs is not None:
                return False
        for ports in (self.src_port, other.src_port), (self.dst_port, other.dst_port):
            (first, last), (other_first, other_last) = map(span, ports)
            if first > other_last or other_first > last:
                return False
        return True

    def covers(self, other: "Traffic") -> bool:
        """Whether every packet of the other set is in this one."""
        if self.protocol not in (None, other.protocol) or self.dscp not in (None, other.dscp):
            return False
        for ports in (self.src_port, other.src_port), (self.dst_port, other.dst_port):
            (first, last), (other_first, other_last) = map(span, ports)
            if first > other_first or other_last > last:
                return False
        return self._covers_addresses(other)

    def _covers_addresses(self, other: "Traffic") -> bool:
        return _within(other.source, self.source) and _within(other.destination, self.destination)

    def has_longer_prefix(self, other: "Traffic") -> bool:
        """Whether its addresses lie within the other set's, and at least one is narrower."""
        return self[:2] != other[:2] and other._covers_addresses(self)

    @property
    def priority(self) -> int:
        """The priority of its ingress entries, by which the narrower of two sets wins.

        With a prefix, it is one lower for each bit that the addresses leave open, and an override
        adds one. Between two exact addresses, an override also adds one for each field that it
        names and for each single port, so that a narrower set can override it in turn.
        """
        if self.sender:
            open_bits = 64 - prefix_of(self.source)[1] - prefix_of(self.destination)[1]
            if open_bits:
                return INGRESS_PRIORITY - open_bits + self.overrides
        if not self.overrides:
            return INGRESS_PRIORITY
        fields = self.protocol, self.src_port, self.dst_port, self.dscp
        named = len(fields) - fields.count(None)
        single_ports = isinstance(self.src_port, int) + isinstance(self.dst_port, int)
        return INGRESS_PRIORITY + 1 + named + single_ports

    def matches(self) -> list[Match]:
        """The OpenFlow matches for these packets, anywhere. Only a range of ports takes several."""
        match: Match = (("eth_type", IPV4),)
        if self.dscp is not None:
            match += (("ip_dscp", self.dscp),)
        if self.protocol:
            match += (("ip_proto", PROTOCOLS[self.protocol]),)
        for field, address in ("ipv4_src", self.source), ("ipv4_dst", self.destination):
            if "/" not in address:
                match += ((field, address),)
            elif not address.endswith("/0"):
                match += ((field, IPv4Network(address).with_netmask),)
        matches = [match]
        for end, ports in ("src", self.src_port), ("dst", self.dst_port):
            if ports:
                field = f"{self.protocol}_{end}"
                matches = [(*m, (field, block)) for m in matches for block in blocks(ports)]
        return matches

    def matches_on(self, in_port: int, vlan: int | None = None) -> list[Match]:
        """The matches for these packets as they arrive on one port, in a VLAN or untagged."""
        tag = "vlan_vid", TAGGED | vlan if vlan else 0
        return [(("in_port", in_port), kind, tag, *rest) for kind, *rest in self.matches()]

    def __str__(self) -> str:
        source = f"{self.source}:{self.src_port}" if self.src_port else self.source
        target = f"{self.destination}:{self.dst_port}" if self.dst_port else self.destination
        marked = "" if self.dscp is None else f" dscp {self.dscp}"
        return f"{self.protocol or 'ip'} {source} -> {target}{marked}"


@lru_cache(maxsize=1024)
def prefix_of(end: str) -> Prefix:
    """Parse an address or a prefix that is known to be valid. `ipaddress` is much slower."""
    address, _, length = end.partition("/")
    return int.from_bytes(map(int, address.split("."))), int(length or 32)


def _within(narrow: str, wide: str) -> bool:
    if narrow == wide:
        return True
    (address, length), (network, wide_length) = prefix_of(narrow), prefix_of(wide)
    return length >= wide_length and not (address ^ network) >> (32 - wide_length)
