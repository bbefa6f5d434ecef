"""A cable that delays and loses frames, on a kernel without netem.

Run as a program, this passes frames between two interfaces, and takes its orders as lines of JSON.
"""

import json
import random
import select
import socket
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress

from mininet.node import Node

_ETH_P_ALL, _SO_RCVBUFFORCE = 3, 33
_LONGEST_S = 900


class BadCable:
    """Joins two switches of a Mininet that has yet to start."""

    def __init__(self, net, a, b):
        node = Node(f"c{a}{b}", inNamespace=False)
        self.links = [net.addLink(net[switch], node) for switch in (a, b)]
        argv = [sys.executable, __file__, *node.intfNames()]
        self._process = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.set()

    def set(self, delay_ms=0, loss=0):
        """From now on, and both ways."""
        self._process.stdin.write(json.dumps([delay_ms / 1000, loss]).encode() + b"\n")
        self._process.stdin.flush()
        assert self._process.stdout.readline()


def _open(interface):
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    end.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**22)
    end.bind((interface, _ETH_P_ALL))
    return end


def _relay(one, other):
    far, held, chance = {one: other, other: one}, deque(), random.Random(0)
    delay_s = loss = 0
    deadline = time.monotonic() + _LONGEST_S
    while (now := time.monotonic()) < deadline:
        while held and held[0][0] <= now:
            _, end, frame = held.popleft()
            with suppress(OSError):  # it is too large, or the interface is down
                end.send(frame)
        for end in select.select([*far, sys.stdin], [], [], held[0][0] - now if held else 1)[0]:
            if end is sys.stdin:
                if not (line := sys.stdin.readline()):
                    return
                delay_s, loss = json.loads(line)
                print(flush=True)
                continue
            frame, (_, _, kind, *_) = end.recvfrom(65_535)
            if kind != socket.PACKET_OUTGOING and chance.random() >= loss:
                held.append((time.monotonic() + delay_s, far[end], frame))


if __name__ == "__main__":
    _relay(*map(_open, sys.argv[1:]))
