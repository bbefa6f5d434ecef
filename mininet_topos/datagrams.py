"""The program behind `probe`: sends or counts numbered UDP datagrams inside a host.

It takes its orders as JSON, stops when its standard input closes, and prints its result as JSON.
"""

import json
import select
import socket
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


def send(address: str, port: int, mbps: float, seconds: float, size: int, payload: str) -> int:
    """Send at a steady rate, and return the number of datagrams."""
    out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    filler = payload.encode().ljust(size - 8, b".")
    interval_s = (8 + len(filler) + _HEADERS) * 8 / (mbps * 1e6)
    total = max(1, round(min(seconds, _LONGEST_S) / interval_s))
    start = time.monotonic()
    for number in range(total):
        ahead_s = start + number * interval_s - time.monotonic()
        if select.select([sys.stdin], [], [], max(0.0, ahead_s))[0]:
            return number
        out.sendto(number.to_bytes(8, "big") + filler, (address, port))
    return total


def receive(port: int, group: str | None) -> dict[str, Any]:
    """Count what arrives."""
    inbox = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    inbox.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    inbox.bind(("", port))
    if group:
        inbox.setsockopt(
            socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4)
        )
    print("listening", flush=True)
    arrivals: list[tuple[float, int]] = []
    numbers, sources = set(), set()
    watched: list[Any] = [inbox, sys.stdin]
    deadline = time.monotonic() + _LONGEST_S
    while (left_s := deadline - time.monotonic()) > 0:
        ready = select.select(watched, [], [], left_s)[0]
        if inbox in ready:
            data, (source, _) = inbox.recvfrom(65_535)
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
    }


if __name__ == "__main__":
    role, orders = sys.argv[1], json.loads(sys.argv[2])
    print(json.dumps(send(**orders) if role == "send" else receive(**orders)))
