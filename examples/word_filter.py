"""An inline filter of one's own: it drops each packet that contains a word. It needs iptables.

    functions:
      - name: censor
        command: [python3, /opt/word_filter.py, run, SECRET]
        ready: [python3, /opt/word_filter.py, check, SECRET]
        health: [python3, /opt/word_filter.py, check, SECRET]

The kernel holds each packet in a netfilter queue until `run` has judged it, so nothing passes
while the filter hangs. The numbers are those of linux/netfilter/nfnetlink_queue.h.
"""

import socket
import struct
import subprocess
import sys
from collections.abc import Iterator

NETLINK_NETFILTER, SOL_NETLINK, NO_ENOBUFS = 12, 270, 5
PACKET, VERDICT, CONFIG = 0x300, 0x301, 0x302
PACKET_ID, PAYLOAD = 1, 10
DROP, ACCEPT = 0, 1


def allows(packet: bytes, word: bytes) -> bool:
    """The judgement. `packet` begins with its IPv4 header."""
    return word not in packet


def run(word: bytes) -> None:
    """Judge what the instance forwards, both ways, and what `check` sends."""
    queue = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
    queue.setsockopt(SOL_NETLINK, NO_ENOBUFS, 1)  # an overflow drops packets, and is no error
    tell(queue, CONFIG, 1, struct.pack("!BxH", 1, 0))  # bind to queue 0
    tell(queue, CONFIG, 2, struct.pack("!IB", 65_535, 2))  # copy whole packets
    for chain in ("FORWARD", "INPUT"):
        subprocess.run(["iptables", "-A", chain, "-j", "NFQUEUE"], check=True)
    print("filtering", flush=True)
    for packet_id, packet in packets(queue):
        verdict = ACCEPT if allows(packet, word) else DROP
        tell(queue, VERDICT, 2, struct.pack("!I", verdict) + packet_id)
        if verdict == DROP and (source := socket.inet_ntoa(packet[12:16])) != "127.0.0.1":
            print(f"dropped a packet from {source}", flush=True)


def check(word: bytes) -> None:
    """Send the word and then an empty datagram through the filter. Only the second may arrive."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        probe.settimeout(4)
        for payload in (word, b""):
            probe.sendto(payload, probe.getsockname())
        try:
            if probe.recv(len(word)):
                sys.exit("the word gets through")
        except TimeoutError:
            sys.exit("nothing gets through")


def tell(queue: socket.socket, message: int, attribute: int, value: bytes) -> None:
    """Send the kernel a request about queue 0, with one attribute."""
    body = bytes(4) + struct.pack("=HH", 4 + len(value), attribute) + value + bytes(-len(value) % 4)
    queue.send(struct.pack("=IHHII", 16 + len(body), message, 1, 0, 0) + body)


def packets(queue: socket.socket) -> Iterator[tuple[bytes, bytes]]:
    """Each packet that waits for a verdict, after its id."""
    while data := queue.recv(70_000):
        length, message = struct.unpack_from("=IH", data)
        if message != PACKET:
            sys.exit("the kernel has refused a request about the queue")
        attributes, at = {}, 20
        while at < length:
            size, attribute = struct.unpack_from("=HH", data, at)
            attributes[attribute] = data[at + 4 : at + size]
            at += size + -size % 4
        yield attributes[PACKET_ID][:4], attributes[PAYLOAD]


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("run", "check"):
        sys.exit("usage: word_filter.py run|check WORD")
    {"run": run, "check": check}[sys.argv[1]](sys.argv[2].encode())
