"""Enlarge the socket buffers of the userspace datapath, for which Open vSwitch has no setting.

It sends on all ports through one socket, and a frame counts against that socket's buffer for as
long as it waits in a queue. The usual buffer holds about 90 frames, so one full link would drop
traffic on every other. The only sysctl for it applies to the whole machine.
"""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mininet_topos import pidfd

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
#: The most that the kernel takes, which leaves the queues as the only limit.
_SEND_BYTES = 2**30 - 1
#: About 3,600 full frames, for a port whose datapath is waiting for a CPU.
_RECEIVE_BYTES = 2**22


def enlarge_buffers(pid: int) -> None:
    """Enlarge ovs-vswitchd's socket buffers, or raise `OSError`. It must have sent a frame."""
    sends = False
    for each in _packet_sockets(pid):
        if each.getsockname()[0]:  # bound to a port
            each.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BYTES)
        else:
            each.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BYTES)
            sends = True
    if not sends:
        raise OSError(errno.ENOENT, "it has no socket for sending")


def _packet_sockets(pid: int) -> Iterator[socket.socket]:
    _, *rows = Path(f"/proc/{pid}/net/packet").read_text().splitlines()
    wanted = {f"socket:[{row.split()[-1]}]" for row in rows}
    process = pidfd.open_process(pid)
    try:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(FileNotFoundError):  # connections come and go meanwhile
                if str(entry.readlink()) in wanted:
                    descriptor = pidfd.copy_descriptor(process, int(entry.name))
                    with socket.socket(fileno=descriptor) as copy:
                        yield copy
    finally:
        os.close(process)
