"""The few fields that Sluice needs of the messages that switches send all the time."""

import struct
from collections.abc import Iterable, Iterator, Sequence

_IN_PORT = 0x80000004
_VERSION_BITMAP = 1


def packet_in(message: bytes) -> tuple[int, bytes]:
    """The port that a frame came in on, or 0 if the switch does not say; and the frame."""
    end = 24 + int.from_bytes(message[26:28])
    at, port = 28, 0
    while not port and at + 8 <= min(end, len(message)):
        field, value = struct.unpack_from("!II", message, at)
        at, port = at + 4 + (field & 0xFF), value if field == _IN_PORT else 0
    return port, message[end + -end % 8 + 2 :]


def error(message: bytes) -> tuple[int, int]:
    """Its type and code."""
    return int.from_bytes(message[8:10]), int.from_bytes(message[10:12])


def port_status(message: bytes) -> tuple[int, int, str, int, int]:
    """The reason; and the port's number, address, configuration and state."""
    reason, number, mac, config, state = struct.unpack_from("!B7xI4x6s18xII", message, 8)
    return reason, number, mac.hex(":"), config, state


def entries(parts: Iterable[bytes], length_at: int = 0) -> Iterator[bytes]:
    """The entries of a multipart reply, or of a list within one. Each states its length."""
    for part in parts:
        at = 0
        while length := int.from_bytes(part[at + length_at : at + length_at + 2]):
            yield part[at : at + length]
            at += length


def most_meters(parts: Sequence[bytes]) -> int | None:
    """From a meter-features reply; None if the switch does not say."""
    return int.from_bytes(parts[0][:4]) if parts and parts[0] else None


def most_groups(parts: Sequence[bytes]) -> int | None:
    """From a group-features reply: the lower limit of those of Sluice's two types that it has."""
    if not (parts and parts[0]):
        return None
    return min(filter(None, struct.unpack_from("!8xI8xI", parts[0])), default=0)


def versions(hello: bytes) -> set[int]:
    """The versions that a hello offers. Without a bitmap, that is all up to its own."""
    at = 8
    while at + 8 <= len(hello):
        kind, length, bitmap = struct.unpack_from("!HHI", hello, at)
        if kind == _VERSION_BITMAP and length >= 8:
            return {version for version in range(32) if bitmap >> version & 1}
        at += max(8, length + -length % 8)
    return set(range(1, hello[0] + 1))


def table_size(parts: Iterable[bytes]) -> int | None:
    """The entries that table 0 can hold, from a table-features reply."""
    return next((int.from_bytes(e[60:64]) for e in entries(parts) if e[2] == 0), None)
