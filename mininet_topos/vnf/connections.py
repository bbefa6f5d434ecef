"""Export and import an instance's conntrack entries, with their NAT translations.

Attribute numbers are those of linux/netfilter/nfnetlink_conntrack.h.
"""

import errno
from socket import IPPROTO_ICMP, IPPROTO_TCP, IPPROTO_UDP
from threading import Lock
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, TypeAdapter, ValidationError

from mininet_topos.vnf.netlink import CREATE, DELETE, DUMP, UPDATE, Channel, Tree, Verb, unpack
from netmodel.errors import InputError

_ORIGINAL, _REPLY, _STATUS, _PROTOINFO, _SNAT, _TIMEOUT, _MARK, _DNAT = 1, 2, 3, 4, 6, 7, 8, 13
_SEEN_REPLY, _ASSURED, _CONFIRMED = 2, 4, 8
_SYN_SENT, _ESTABLISHED = 1, 3
_ECHO, _ECHO_REPLY = b"\x08", b"\x00"
_KEPT_PROTOCOLS = (IPPROTO_ICMP, IPPROTO_TCP, IPPROTO_UDP)
#: The conntrack mark of an imported connection. The instance's rules clear it at the first packet.
_COPY = (1).to_bytes(4)
#: Errors that mean that a packet or a timeout changed the entry first. They are ignored.
_RACES = (errno.EEXIST, errno.ENOENT, errno.EBUSY, errno.ETIME)

_Byte = Annotated[int, Field(ge=0, lt=2**8)]
_Port = Annotated[int, Field(ge=0, lt=2**16)]
_Word = Annotated[int, Field(ge=0, lt=2**32)]
#: Source, destination, source port, destination port. An echo's id stands for both ports.
_Ends = tuple[_Word, _Word, _Port, _Port]


class Connection(NamedTuple):
    """A conntrack entry. `reply` is `original` reversed, apart from what NAT translates."""

    protocol: Literal[1, 6, 17]
    original: _Ends
    reply: _Ends
    status: _Byte
    tcp_state: Annotated[int, Field(ge=0, le=9)]
    timeout_s: _Word


_STATE = TypeAdapter(list[Connection])


def parse_state(body: bytes) -> list[Connection]:
    """The connections in a request's body."""
    try:
        return _STATE.validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError.at(("state", *first["loc"]), first["msg"]) from None


class Connections:
    """The connection table of the namespace in which this is made."""

    def __init__(self) -> None:
        self._channel = Channel()
        self._lock = Lock()

    def read(self) -> list[Connection]:
        """Every TCP and UDP connection, and every ping."""
        with self._lock:
            return [connection for connection, _ in self._dump()]

    def merge(self, connections: list[Connection]) -> None:
        """Replace earlier imports with these. An entry that has carried a packet here is kept."""
        wanted = {(c.protocol, c.original): c for c in connections}
        with self._lock:
            for held, is_copy in self._dump():
                key = held.protocol, held.original
                new = wanted.pop(key, None)
                if not is_copy:
                    continue
                name: Tree = {_ORIGINAL: _tuple(held.protocol, held.original, _ECHO)}
                if new is None or new.reply != held.reply or held.status & ~new.status:
                    self._tell(DELETE, name)
                    if new:
                        wanted[key] = new
                elif new[:-1] != held[:-1] or new.timeout_s > held.timeout_s + 1:
                    self._tell(UPDATE, name | _progress(new))
            for connection in wanted.values():
                self._tell(CREATE, _binding(connection) | _progress(connection))

    def close(self) -> None:
        """Close the netlink socket, which would keep the namespace alive."""
        with self._lock:
            self._channel.close()

    def _dump(self) -> list[tuple[Connection, bool]]:
        entries = self._channel.ask(DUMP, {})
        return [(c, entry.get(_MARK) == _COPY) for entry in entries if (c := _connection(entry))]

    def _tell(self, verb: Verb, attributes: Tree) -> None:
        try:
            self._channel.ask(verb, attributes)
        except OSError as error:
            if error.errno not in _RACES:
                raise


def _connection(entry: dict[int, bytes]) -> Connection | None:
    transport = unpack(unpack(entry[_ORIGINAL])[2])
    protocol = transport[1][0]
    if protocol not in _KEPT_PROTOCOLS or transport.get(5, _ECHO) != _ECHO:
        return None
    state = unpack(unpack(entry[_PROTOINFO])[1])[1][0] if protocol == IPPROTO_TCP else 0
    return Connection(
        protocol,  # type: ignore[arg-type]
        _ends(entry[_ORIGINAL]),
        _ends(entry[_REPLY]),
        int.from_bytes(entry[_STATUS]) & (_SEEN_REPLY | _ASSURED),
        # The handshake may end before the copy is used, and its data would then count as invalid.
        _ESTABLISHED if state == _SYN_SENT else state,
        int.from_bytes(entry.get(_TIMEOUT, b"")),
    )


def _ends(data: bytes) -> _Ends:
    parts = unpack(data)
    ip, transport = unpack(parts[1]), unpack(parts[2])
    ports = (transport[4], transport[4]) if 4 in transport else (transport[2], transport[3])
    source, destination, source_port, port = map(int.from_bytes, (ip[1], ip[2], *ports))
    return source, destination, source_port, port


def _tuple(protocol: int, ends: _Ends, icmp_type: bytes) -> Tree:
    source, destination, source_port, port = ends
    transport: Tree = (
        {4: source_port.to_bytes(2), 5: icmp_type, 6: b"\0"}
        if protocol == IPPROTO_ICMP
        else {2: source_port.to_bytes(2), 3: port.to_bytes(2)}
    )
    addresses: Tree = {1: source.to_bytes(4), 2: destination.to_bytes(4)}
    return {1: addresses, 2: {1: bytes([protocol]), **transport}}


def _binding(connection: Connection) -> Tree:
    # The kernel applies NAT only if it has changed the reply tuple itself. So it is given the
    # untranslated tuple, and NAT ranges of exactly one address and port.
    source, destination, source_port, port = connection.original
    backend, public, backend_port, public_port = connection.reply
    return {
        _ORIGINAL: _tuple(connection.protocol, connection.original, _ECHO),
        _REPLY: _tuple(connection.protocol, (destination, source, port, source_port), _ECHO_REPLY),
        _SNAT: _only(public, public_port),
        _DNAT: _only(backend, backend_port),
        _MARK: _COPY,
    }


def _only(address: int, port: int) -> Tree:
    ports: Tree = {1: port.to_bytes(2), 2: port.to_bytes(2)}
    return {1: address.to_bytes(4), 2: address.to_bytes(4), 3: ports}


def _progress(connection: Connection) -> Tree:
    tree: Tree = {
        _STATUS: (connection.status & (_SEEN_REPLY | _ASSURED) | _CONFIRMED).to_bytes(4),
        _TIMEOUT: connection.timeout_s.to_bytes(4),
    }
    if connection.protocol == IPPROTO_TCP:
        tree[_PROTOINFO] = {1: {1: bytes([connection.tcp_state])}}
    return tree
