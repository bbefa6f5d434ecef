"""Requests to the kernel's connection tracker, as linux/netfilter/nfnetlink.h frames them."""

import os
import socket
import struct

_NETLINK_NETFILTER = 12
_CONNTRACK = 1 << 8
_HEADER, _ATTRIBUTE = struct.Struct("=IHHII"), struct.Struct("=HH")
_IPV4 = bytes([socket.AF_INET, 0, 0, 0])
_ERROR, _DONE = 2, 3
_REQUEST, _ACK = 0x1, 0x4
_NESTED, _TYPE_BITS = 0x8000, 0x3FFF
_TIMEOUT_S = 5

#: (message type, flags)
Verb = tuple[int, int]
DUMP, CREATE, UPDATE, DELETE = (1, 0x300), (0, 0x600 | _ACK), (0, _ACK), (2, _ACK)

Tree = dict[int, "bytes | Tree"]


class Channel:
    """A netlink socket in the network namespace of the thread that made it. Not thread-safe."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        self._socket.settimeout(_TIMEOUT_S)
        self._sequence = 0

    def ask(self, verb: Verb, attributes: Tree) -> list[dict[int, bytes]]:
        """The attributes of each answer. A refusal raises `OSError`."""
        self._sequence = (self._sequence + 1) % 2**32
        body = _IPV4 + _pack(attributes)
        kind, flags = _CONNTRACK | verb[0], _REQUEST | verb[1]
        header = _HEADER.pack(_HEADER.size + len(body), kind, flags, self._sequence, 0)
        self._socket.send(header + body)
        answers: list[dict[int, bytes]] = []
        while True:
            data, at = self._socket.recv(65_536), 0
            while at < len(data):
                length, kind, _, sequence, _ = _HEADER.unpack_from(data, at)
                body, at = data[at + _HEADER.size : at + length], at + length + -length % 4
                if sequence != self._sequence:
                    continue
                if kind not in (_ERROR, _DONE):
                    answers.append(unpack(body[len(_IPV4) :]))
                elif code := -struct.unpack_from("=i", body)[0]:
                    raise OSError(code, os.strerror(code))
                else:
                    return answers

    def close(self) -> None:
        """Close the socket, which would keep the namespace alive."""
        self._socket.close()


def unpack(data: bytes) -> dict[int, bytes]:
    """One level of attributes, by type."""
    found, at = {}, 0
    while at < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & _TYPE_BITS] = data[at + _ATTRIBUTE.size : at + length]
        at += length + -length % 4
    return found


def _pack(tree: Tree) -> bytes:
    data = b""
    for kind, value in tree.items():
        flag, body = (0, value) if isinstance(value, bytes) else (_NESTED, _pack(value))
        length = _ATTRIBUTE.size + len(body)
        data += _ATTRIBUTE.pack(length, kind | flag) + body + bytes(-length % 4)
    return data
