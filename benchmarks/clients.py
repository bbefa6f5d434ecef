"""Admissions a second with 32 clients at once, against those with one.

Each client has one connection, and sends a request once its last is answered. The figure is the
median of 5 alternating rounds of 1,500, on the line of `install`. With 32 clients the controller
fills its one core, while one client also waits for the disk and the switches.
"""

import asyncio
import json
import re
import time
from collections.abc import Iterable, Iterator
from statistics import median
from typing import Any

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.install import LINE, release, request
from benchmarks.report import Result

CLIENTS, REQUESTS, ROUNDS = 32, 1500, 5


async def _client(port: int, bodies: Iterator[str], decisions: list[dict[str, Any]]) -> None:
    """Sends each request once the last is answered, on one connection."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for body in bodies:
        head = f"POST /v1/requests HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}"
        writer.write(f"{head}\r\n\r\n{body}".encode())
        length = re.search(rb"Content-Length: (\d+)", await reader.readuntil(b"\r\n\r\n"))
        assert length
        decisions.append(json.loads(await reader.readexactly(int(length[1]))))
    writer.close()


def admit(bench: Bench, clients: int, requests: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Have some clients share out the requests. Returns the decisions."""
    bodies, decisions = map(json.dumps, requests), list[dict[str, Any]]()

    async def together() -> None:
        await asyncio.gather(*(_client(bench.port, bodies, decisions) for _ in range(clients)))

    asyncio.run(together())
    return decisions


def _rate(bench: Bench, clients: int) -> float:
    start = time.perf_counter()
    decisions = admit(bench, clients, map(request, range(1, REQUESTS + 1)))
    seconds = time.perf_counter() - start
    release(bench, decisions)
    return REQUESTS / seconds


def run() -> Iterable[Result]:
    """Time one client and many in alternation."""
    return in_lab("benchmarks.clients", LINE)


def main() -> None:
    """The part that runs beside the switches."""
    with controllers(LINE) as bench:
        rounds = [[_rate(bench, n) for n in (CLIENTS, 1)] for _ in range(ROUNDS)]
    many, one = map(median, zip(*rounds, strict=True))
    result = Result(
        f"Admissions a second with {CLIENTS} clients, times those with one",
        median(a / b for a, b in rounds),
        at_least=3,
        detail=f"{many:,.0f} against {one:,.0f}, median of {ROUNDS} rounds of {REQUESTS:,}",
    )
    print(json.dumps(result))


if __name__ == "__main__":
    main()
