"""Make cables behave like wires with tc: a rate, a delay, and queues in strict priority."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from mininet_topos.cabling import Cable
from mininet_topos.queues import classifier, minor
from mininet_topos.tools import inside, run, succeeds
from netmodel.network import DEFAULT_BUFFER_MS
from netmodel.queues import Queue

MOST_OVERHEAD_BYTES = 1000

_FRAME_BYTES, _HEADER_BYTES = 1514, 14
#: Timers fire late, so a token bucket must hold this many seconds' worth of the rate.
_BUCKET_S = 0.001
_MOST_BUCKET_BYTES = 2**30
#: Every meter has a least depth, which is not booked, so a slow link holds more than its buffer.
_LEAST_DEEP_FRAMES = 225
_MOST_DEEP_FRAMES = 1_000_000
_SHALLOW_FRAMES = 50
#: If the socket buffers cannot be enlarged, a link's queues must fit the default of ~90 frames.
_SHORT_FRAMES = 16
#: Queues count frames, so a time becomes a number of frames of this size.
_TYPICAL_FRAME_BYTES = 1000
_SMALLEST_FRAME_BYTES = 60
_MOST_AT_ONCE = 10_000
_MOST_FRAMES_IN_FLIGHT = 1_000_000
_WIRE = "1:ffff"


def kernel_can_delay() -> bool:
    """Whether the kernel has netem. Call it inside the lab's namespace."""
    if not succeeds(["tc", "qdisc", "add", "dev", "lo", "root", "netem"]):
        return False
    run(["tc", "qdisc", "del", "dev", "lo", "root"])
    return True


@dataclass(frozen=True)
class Shaper:
    """What all cables of a lab have in common. `overhead` is in bytes, for each frame."""

    overhead: int
    with_delay: bool
    short_queues: bool

    def shape(self, cables: Sequence[Cable], host_pids: Mapping[str, int]) -> None:
        """Shape both directions of each cable that has a rate, with one tc batch per namespace."""
        batches: defaultdict[int | None, list[str]] = defaultdict(list)
        for cable in cables:
            if cable.mbps is not None:
                for end in (cable.a, cable.b):
                    pid = host_pids.get(end.node)
                    batches[pid] += self.commands(end.interface, cable, in_host=pid is not None)
        tc = ["tc", "-batch", "-"]
        for pid, batch in batches.items():
            run(tc if pid is None else inside(pid, tc), "\n".join(batch) + "\n")

    def changes(self, interface: str, old: Cable, new: Cable, in_host: bool) -> Iterator[str]:
        """Like `commands`, for an interface that is in use. Its queues stay, if they can."""
        commands = self.commands(interface, new, in_host)
        if old.mbps and new.mbps and self._delays(old) == self._delays(new):
            for line in commands:
                kind, _, rest = line.split(maxsplit=2)
                if kind != "filter" and "htb default" not in rest:  # these two have no rate in them
                    yield f"{kind} change {rest}"
            return
        if old.mbps:
            yield f"qdisc del dev {interface} root"
        if new.mbps:
            yield from commands

    def _delays(self, cable: Cable) -> bool:
        return self.with_delay and bool(cable.delay_ms)

    def commands(self, interface: str, cable: Cable, in_host: bool = False) -> Iterator[str]:
        """The lines of a tc batch that shape what leaves one interface.

        No queue may refuse a frame: the userspace datapath would then drop the rest of its batch,
        whatever their class. So a full queue drops its oldest frame, and the delay comes first.
        """
        mbps, delay_ms = cable.mbps or 0, cable.delay_ms
        bytes_per_s, device = mbps * 125_000, f"dev {interface}"
        least = 2 * (max(_FRAME_BYTES, cable.mtu + _HEADER_BYTES) + self.overhead)
        bucket = min(max(round(bytes_per_s * _BUCKET_S), least), _MOST_BUCKET_BYTES)
        rate = f"{round(mbps * 1e6)}bit"
        ceiling = f"ceil {rate} cburst {bucket} quantum {_FRAME_BYTES}"
        sizes = f"stab overhead {self.overhead} linklayer ethernet" if self.overhead else ""
        limits = {
            queue: self._frames(queue, bytes_per_s, cable.buffer_ms, in_host) for queue in Queue
        }
        htb = f"htb default {minor(Queue.BEST_EFFORT)}"
        if self._delays(cable):
            # netem counts the frames that it is delaying, and those queued below it.
            in_flight = round(bytes_per_s * delay_ms / 1000 / _SMALLEST_FRAME_BYTES)
            limit = sum(limits.values()) + min(in_flight + _MOST_AT_ONCE, _MOST_FRAMES_IN_FLIGHT)
            netem = f"netem delay {round(delay_ms * 1000)}us limit {limit}"
            yield f"qdisc replace {device} root handle 2: {sizes} {netem}"
            yield f"qdisc add {device} parent 2:1 handle 1: {htb}"
        else:
            yield f"qdisc replace {device} root handle 1: {sizes} {htb}"
        yield (
            f"class add {device} parent 1: classid {_WIRE} htb rate {rate} burst {bucket} {ceiling}"
        )
        for priority, queue in enumerate(Queue):
            # HTB's priority applies only to borrowed bandwidth, so each class's own rate is tiny.
            own = f"1:{minor(queue)}"
            yield (
                f"class add {device} parent {_WIRE} classid {own} htb prio {priority}"
                f" rate 8bit burst 1 {ceiling}"
            )
            yield f"qdisc add {device} parent {own} pfifo_head_drop limit {limits[queue]}"
        yield f"filter add {device} parent 1: protocol all bpf bytecode '{classifier()}'"

    def _frames(self, queue: Queue, bytes_per_s: float, buffer_ms: float, in_host: bool) -> int:
        if self.short_queues:
            return _SHORT_FRAMES
        # No switch has marked a host's frames yet, so its reserved ones are best effort too.
        if not in_host and queue in (Queue.ARP, Queue.BEST_EFFORT):
            return _SHALLOW_FRAMES
        # A strict request is promised its whole burst in frames of any size.
        frame_bytes = _SMALLEST_FRAME_BYTES if queue is Queue.STRICT else _TYPICAL_FRAME_BYTES
        frames = round(bytes_per_s * buffer_ms / 1000 / frame_bytes)
        least = max(1, round(_LEAST_DEEP_FRAMES * min(1, buffer_ms / DEFAULT_BUFFER_MS)))
        return min(max(frames, least), _MOST_DEEP_FRAMES)
