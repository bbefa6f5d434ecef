"""The IDS daemon: searches the payload of each packet that arrives, on either side.

Its arguments are the signatures, in hexadecimal. It imports little, so as to start quickly.
"""

import mmap
import socket
import sys

_ETH_P_IP = 0x0800
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 1 << 23
_PACKETS, _ALERTS, _FIRST_SIGNATURE = range(3)


def payload(packet: bytes) -> bytes:
    """What follows the IPv4 header, and the TCP, UDP or ICMP header if there is one."""
    body = packet[(packet[0] & 0x0F) * 4 : int.from_bytes(packet[2:4]) or None]
    if int.from_bytes(packet[6:8]) & 0x1FFF:  # only a first fragment has a transport header
        return body
    if packet[9] == socket.IPPROTO_TCP and len(body) >= 20:
        return body[(body[12] >> 4) * 4 :]
    return body[8:] if packet[9] in (socket.IPPROTO_UDP, socket.IPPROTO_ICMP) else body


def _main(signatures: list[bytes]) -> None:
    counters = memoryview(mmap.mmap(sys.stdin.fileno(), 0)).cast("Q")
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_IP))
    tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    print("ready", flush=True)
    while True:
        packet = tap.recv(65_535)
        if len(packet) < 20:
            continue
        data = payload(packet)
        found = [i for i, signature in enumerate(signatures) if signature in data]
        for i in found:
            counters[_FIRST_SIGNATURE + i] += 1
        counters[_ALERTS] += bool(found)
        counters[_PACKETS] += 1


if __name__ == "__main__":
    _main([bytes.fromhex(word) for word in sys.argv[1:]])
