"""A tenant that calls as fast as it can. Run as a program, it goes on until its input ends."""

import asyncio
import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, NamedTuple

from benchmarks.install import request

BATCH = 2000
_MOST_S = 300
#: A request that overlaps another is turned away at little cost, so each kind has its own ports.
_PORT, _SINGLES_FROM, _BATCHES_FROM = 9999, 10_000, 20_000


class Call(NamedTuple):
    """What to send."""

    method: str
    path: str
    body: bytes = b""


def _post(path: str, body: Any) -> Call:
    return Call("POST", path, json.dumps(body).encode())


def _admit_and_release(client: int) -> Iterator[Call]:
    name = f"greedy-{client}"
    while True:
        yield _post("/v1/requests", request(_SINGLES_FROM + client) | {"id": name})
        yield Call("DELETE", f"/v1/requests/{name}")


def _batches(client: int) -> Iterator[Call]:
    """Each request ends by itself, soon after it is admitted."""
    for n in count():
        ports = {"protocol": "udp", "src_port": 1 + (client * 1000 + n) % 65_000}
        matches = (ports | {"dst_port": _BATCHES_FROM + i} for i in range(BATCH))
        requests = [request(1) | {"match": match, "duration_s": 2} for match in matches]
        yield _post("/v1/batches", {"requests": requests})


def _always(call: Call) -> Callable[[int], Iterator[Call]]:
    return lambda _: (call for _ in count())


_ONE = request(_PORT)
#: Each kind of load: the calls of one connection, and the statuses that they should get.
LOADS: dict[str, tuple[Callable[[int], Iterator[Call]], set[int]]] = {
    "admissions and releases": (_admit_and_release, {200, 201, 204}),
    "rejections": (_always(_post("/v1/requests", _ONE | {"mbps": 1_000_000})), {409}),
    "dry runs": (_always(_post("/v1/requests?dry_run=true", _ONE)), {200}),
    "availability": (_always(Call("GET", "/v1/availability?source=h1&destination=h2")), {200}),
    "listings": (_always(Call("GET", "/v1/requests?sort=id")), {200}),
    "scrapes": (_always(Call("GET", "/metrics")), {200}),
    "topologies": (_always(Call("GET", "/v1/topology")), {200}),
    "events": (_always(Call("GET", "/v1/events")), {200}),
    "long polls": (_always(Call("GET", "/v1/events?after=1000000000&wait_s=2")), {200}),
    "health checks": (_always(Call("GET", "/healthz")), {200}),
    "unknown paths": (_always(Call("GET", "/v1/nothing")), {404}),
    "invalid bodies": (_always(_post("/v1/batches", {"requests": [{}] * 10_000})), {422}),
    "large bodies": (_always(_post("/v1/batches", {"requests": [_ONE] * 9999 + [{}]})), {422}),
    "batches": (_batches, {200}),
}


async def _client(
    port: int, token: str, calls: Iterator[Call], ahead: int, statuses: Counter[int]
) -> None:
    """Sends `ahead` calls at once, and the next ones when all are answered."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    while True:
        for _ in range(ahead):
            method, path, body = next(calls)
            head = f"{method} {path} HTTP/1.1\r\nAuthorization: Bearer {token}\r\n"
            writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        for _ in range(ahead):
            reply = await reader.readuntil(b"\r\n\r\n")
            if length := re.search(rb"Content-Length: (\d+)", reply):
                await reader.readexactly(int(length[1]))
            statuses[int(reply.split()[1])] += 1


async def _main(port: int, token: str, load: str, connections: int, ahead: int) -> None:
    statuses: Counter[int] = Counter()
    calls = LOADS[load][0]
    clients = [_client(port, token, calls(n), ahead, statuses) for n in range(connections)]
    tasks = [asyncio.create_task(work) for work in (*clients, asyncio.to_thread(sys.stdin.read))]
    print("calling", flush=True)
    done, _ = await asyncio.wait(tasks, timeout=_MOST_S, return_when=asyncio.FIRST_COMPLETED)
    for task in done:
        task.result()
    print(json.dumps(statuses), flush=True)


if __name__ == "__main__":
    port, token, load, connections, ahead = sys.argv[1:]
    asyncio.run(_main(int(port), token, load, int(connections), int(ahead)))
