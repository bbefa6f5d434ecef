"""Thousands of switches in one process, which speak OpenFlow 1.3 and forward only LLDP and ARP.

`python -m tests.live.model_switches PORT COUNT` connects them to a controller on loopback. They
form a torus, and the process prints a line for each connection that the controller drops. Given a
network file in place of COUNT, they are its switches and links.
"""

import asyncio
import json
import random
import resource
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

HOST_PORT = 5
#: Switch N has port 1 to the next switch, port 3 to the one a row on, and ports 2 and 4 back.
_ROW = 50
_HEADER = struct.Struct("!BBHI")
_PUNTED = b"\x88\xcc", b"\x08\x06"
_CONTROLLER, _LARGEST_FRAME = 0xFFFFFFFD, 1514
_LONGEST_LIFE_S = 900
#: What every port says that it sends and receives.
PORT_MBPS = 8
#: What every flow and meter says that it gets.
_PACKETS_PER_S = 100


def network(count):
    """A network file that names only two hosts, far apart. Discovery finds the rest."""
    ends = {1: "s1", 2: f"s{count // 2 + _ROW // 2}"}
    return {
        "switches": [{"name": name, "dpid": int(name[1:])} for name in ends.values()],
        "hosts": [
            {"name": f"h{n}", "switch": name, "port": HOST_PORT, "mac": f"02:00:00:00:00:0{n}"}
            for n, name in ends.items()
        ],
    }


@contextmanager
def model_switches(port, count, folder, sending=False):
    """Run the switches. Gives a function that counts the connections dropped so far.

    `count` may be the path of a network file, whose switches have the datapath ids 1, 2, ...
    If `sending`, each meter has a sender that fills it for about 30 s in 90.
    """
    log = folder / f"dropped-{port}"
    argv = [sys.executable, "-m", __name__, str(port), str(count), *["sending"] * sending]
    root = Path(__file__).parents[2]
    with log.open("w") as out, subprocess.Popen(argv, stdout=out, cwd=root) as process:
        try:
            yield lambda: len(log.read_text().splitlines())
        finally:
            process.kill()


class Switch(asyncio.Protocol):
    def __init__(self, dpid, everyone, cables):
        self.dpid, self.everyone, self.transport = dpid, everyone, None
        #: By port: the switch and the port at the far end.
        self.cables = cables
        self.ports = range(1, len(cables) + 2)
        self.flows, self.meters = {}, {}
        #: By meter: the bytes that it has passed, when that was, and whether its sender is on.
        self.sent = {}

    async def run(self, port):
        loop = asyncio.get_running_loop()
        while True:
            self.lost = loop.create_future()
            try:
                await loop.create_connection(lambda: self, "127.0.0.1", port)
                await self.lost
                print(self.dpid, flush=True)
            except OSError:
                pass
            await asyncio.sleep(1)

    def connection_made(self, transport):
        self.transport, self.unread = transport, b""
        self.send(0, 0)

    def connection_lost(self, error):
        self.transport = None
        self.lost.set_result(None)

    def send(self, kind, xid, body=b""):
        if self.transport:
            self.transport.write(_HEADER.pack(4, kind, 8 + len(body), xid) + body)

    def data_received(self, data):
        data, at = self.unread + data, 0
        while at + 8 <= len(data):
            _, kind, length, xid = _HEADER.unpack_from(data, at)
            if at + length > len(data):
                break
            self.take(kind, xid, data[at + 8 : at + length])
            at += length
        self.unread = data[at:]

    def take(self, kind, xid, body):
        if kind in (2, 20, 24):  # echo, barrier and role
            self.send(kind + 1, xid, body)
        elif kind == 5:
            self.send(6, xid, struct.pack("!QIBB2xII", self.dpid, 0, 1, 0, 0, 0))
        elif kind == 13:
            end = 16 + int.from_bytes(body[8:10])
            for at in range(16, end, 16):
                self.emit(int.from_bytes(body[at + 4 : at + 8]), body[end:])
        elif kind == 14:
            self.flow_mod(body)
        elif kind == 29:
            self.meters[body[4:8]] = len(body).to_bytes(2) + body[2:]
            if body[1] == 2:
                del self.meters[body[4:8]]
        elif kind == 18:
            self.send(19, xid, body[:2] + bytes(6) + self.listing(body[1], body[8:]))

    def flow_mod(self, body):
        cookie, priority, rest = body[:8], body[22:24], body[40:]
        key = priority + rest[: int.from_bytes(rest[2:4])]
        head = struct.pack("!H10x2s10x8s16x", 48 + len(rest), priority, cookie)
        self.flows[key] = head + rest
        if body[17] == 4:
            del self.flows[key]

    def listing(self, kind, query):
        packets = int(time.monotonic() * _PACKETS_PER_S).to_bytes(8)
        if kind == 1:
            cookie, mask = struct.unpack_from("!QQ", query, 16)
            flows = self.flows.values()
            found = (f for f in flows if not (int.from_bytes(f[24:32]) ^ cookie) & mask)
            return b"".join(f[:32] + packets + f[40:] for f in found)
        if kind == 2:
            return struct.pack("!16xI4x", len(self.flows))  # all are Sluice's
        if kind == 9 and "sending" in sys.argv:
            ids = self.meters.keys() & {query[:4]} if query[:4] != b"\xff" * 4 else self.meters
            return b"".join(
                struct.pack("!4sH10x8sQ8x", n, 40, packets, self.passed(n)) for n in ids
            )
        if kind == 9 and query[:4] in self.meters:
            return struct.pack("!4sH10x8s16x", query[:4], 40, packets)
        if kind == 4:
            count = int(time.monotonic() * PORT_MBPS * 1e6 / 8)
            return b"".join(struct.pack("!I20xQQ72x", n, count, count) for n in self.ports)
        if kind == 13:
            macs = {n: self.dpid.to_bytes(5) + bytes([n]) for n in self.ports}
            return b"".join(struct.pack("!I4x6s2x16s32x", n, macs[n], b"eth") for n in macs)
        return {0: bytes(1056), 10: b"".join(self.meters.values())}.get(kind, b"")

    def passed(self, meter):
        now, kbps = time.monotonic(), int.from_bytes(self.meters[meter][12:16])
        total, at, on = self.sent.get(meter, (0, now, random.random() < 1 / 3))
        turns = random.random() < (now - at) / (30 if on else 60)
        self.sent[meter] = total + int(on * 125 * kbps * (now - at)), now, on != turns
        return self.sent[meter][0]

    def emit(self, port, frame):
        if port == _CONTROLLER:
            self.punt(port, frame)
        elif port in self.cables and frame[12:14] in _PUNTED and len(frame) <= _LARGEST_FRAME:
            dpid, far_port = self.cables[port]
            peer = self.everyone[dpid - 1]
            if any(key.endswith(frame[12:14]) for key in peer.flows):
                peer.punt(far_port, frame)

    def punt(self, port, frame):
        match = struct.pack("!HHII4x", 1, 12, 0x80000004, port)
        head = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 0, 0)
        self.send(10, 0, head + match + bytes(2) + frame)


def _torus(count):
    ways = {1: (1, 2), 2: (-1, 1), 3: (_ROW, 4), 4: (-_ROW, 3)}
    return [
        {port: ((i + step) % count + 1, far) for port, (step, far) in ways.items()}
        for i in range(count)
    ]


def _as_in(path):
    described = json.loads(Path(path).read_text())
    dpids = {switch["name"]: i for i, switch in enumerate(described["switches"], 1)}
    cables = {dpid: {} for dpid in dpids.values()}
    for link in described["links"]:
        a, b = dpids[link["a"]], dpids[link["b"]]
        a_port, b_port = len(cables[a]) + 1, len(cables[b]) + 1
        cables[a][a_port], cables[b][b_port] = (b, b_port), (a, a_port)
    return list(cables.values())


async def _main(port, count):
    switches, wiring = [], _torus(int(count)) if count.isdigit() else _as_in(count)
    switches += [Switch(dpid, switches, cables) for dpid, cables in enumerate(wiring, 1)]
    await asyncio.wait(
        [asyncio.create_task(s.run(port)) for s in switches], timeout=_LONGEST_LIFE_S
    )


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    asyncio.run(_main(int(sys.argv[1]), sys.argv[2]))
