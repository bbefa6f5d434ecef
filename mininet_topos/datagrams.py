"""The program behind `probe`: sends or counts numbered UDP datagrams inside a host.

It takes its arguments as JSON, stops when its standard input closes, and prints its result as JSON.
"""

import json
import select
import socket
import struct
import sys
import time
from typing import Any

#: Ethernet, IPv4 and UDP headers, which meters count too.
_HEADERS = 42
#: A meter lets a burst through at first, so rates are measured after this.
_SETTLE_S = 0.5
#: Datagrams still on their way when the receiver is told to stop have this long to arrive.
_LINGER_S = 0.2
_LONGEST_S = 900
#: A datagram begins with its number, and ends with the time at which it was sent.
_TIME = struct.Struct("d")
_SO_TIMESTAMPNS = 35


def send(
    address: str, port: int, mbps: float, seconds: float, size: int, payload: str, together: int
) -> int:
    """Send at a steady rate, in bursts of `together` datagrams, and return how many were sent."""
    out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    filler = payload.encode().ljust(size - 16, b".")
    interval_s = (16 + len(filler) + _HEADERS) * 8 / (mbps * 1e6)
    total = max(1, round(min(seconds, _LONGEST_S) / interval_s))
    start = time.monotonic()
    for number in range(total):
        ahead_s = start + (number - number % together) * interval_s - time.monotonic()
        if select.select([sys.stdin], [], [], max(0.0, ahead_s))[0]:
            return number
        out.sendto(number.to_bytes(8, "big") + filler + _TIME.pack(time.time()), (address, port))
    return total


def receive(port: int, group: str | None) -> dict[str, Any]:
    """Count what arrives."""
    inbox = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    inbox.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    inbox.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    inbox.bind(("", port))
    if group:
        inbox.setsockopt(
            socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4)
        )
    print("listening", flush=True)
    arrivals: list[tuple[float, int]] = []
    numbers, sources, delays = set(), set(), []
    watched: list[Any] = [inbox, sys.stdin]
    deadline = time.monotonic() + _LONGEST_S
    while (left_s := deadline - time.monotonic()) > 0:
        ready = select.select(watched, [], [], left_s)[0]
        if inbox in ready:
            data, ((*_, stamp),), _, (source, _) = inbox.recvmsg(65_535, 64)
            whole_s, nanoseconds = struct.unpack("ll", stamp)
            delays.append(whole_s + nanoseconds / 1e9 - _TIME.unpack(data[-8:].rjust(8))[0])
            arrivals.append((time.monotonic(), len(data) + _HEADERS))
            numbers.add(data[:8])
            sources.add(source)
        if sys.stdin in ready:
            watched, deadline = [inbox], time.monotonic() + _LINGER_S
    times = [at for at, _ in arrivals]
    steady = [a for a in arrivals if a[0] >= times[0] + _SETTLE_S]
    span_s = steady[-1][0] - steady[0][0] if steady else 0
    return {
        "count": len(arrivals),
        "distinct": len(numbers),
        "mbps": sum(size for _, size in steady[1:]) * 8 / span_s / 1e6 if span_s else 0.0,
        "longest_gap_ms": 1000 * max(map(float.__sub__, times[1:], times), default=0.0),
        "sources": sorted(sources),
        "p99_delay_ms": 1000 * sorted(delays)[len(delays) * 99 // 100] if delays else 0.0,
    }


if __name__ == "__main__":
    role, orders = sys.argv[1], json.loads(sys.argv[2])
    print(json.dumps(send(**orders) if role == "send" else receive(**orders)))
