"""Hold links to their rate and delay with tc."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from mininet_topos.tools import inside, run, succeeds
from mininet_topos.wiring import Cable

_FRAME_BYTES = 1514
#: Meters allow a burst of this long, and a link must pass what they let through.
_BURST_S = 0.25
_MOST_BURST_BYTES = 2**30
#: The userspace datapath sends on all ports through one socket, whose buffer holds about 90
#: frames. A long queue on one full link would use it up, and drop traffic on every other link.
_QUEUE_FRAMES = 16
_SMALLEST_FRAME_BYTES = 64
_MOST_FRAMES_IN_FLIGHT = 1_000_000


def kernel_can_delay() -> bool:
    """Whether the kernel has netem. Call it inside the lab's namespace."""
    if not succeeds(["tc", "qdisc", "add", "dev", "lo", "root", "netem"]):
        return False
    run(["tc", "qdisc", "del", "dev", "lo", "root"])
    return True


def shape(cables: Sequence[Cable], host_pids: Mapping[str, int], with_delay: bool) -> None:
    """Shape both directions of each cable that has a rate, with one tc batch per namespace."""
    batches: defaultdict[int | None, str] = defaultdict(str)
    for cable in cables:
        if cable.mbps is not None:
            for end in (cable.a, cable.b):
                delay_ms = cable.delay_ms if with_delay else 0
                batches[host_pids.get(end.node)] += _commands(end.interface, cable.mbps, delay_ms)
    tc = ["tc", "-batch", "-"]
    for pid, batch in batches.items():
        run(tc if pid is None else inside(pid, tc), batch)


def _commands(interface: str, mbps: float, delay_ms: float) -> str:
    bytes_per_s = mbps * 125_000
    burst = min(max(round(bytes_per_s * _BURST_S), 2 * _FRAME_BYTES), _MOST_BURST_BYTES)
    queue = f"pfifo limit {_QUEUE_FRAMES}"
    if delay_ms:
        # netem counts the frames that it is delaying against its limit.
        in_flight = round(bytes_per_s * delay_ms / 1000 / _SMALLEST_FRAME_BYTES)
        limit = _QUEUE_FRAMES + min(in_flight, _MOST_FRAMES_IN_FLIGHT)
        queue = f"netem delay {round(delay_ms * 1000)}us limit {limit}"
    return (
        f"qdisc replace dev {interface} root handle 1: htb default 1\n"
        f"class add dev {interface} parent 1: classid 1:1 htb rate {round(mbps * 1e6)}bit"
        f" burst {burst} cburst {burst} quantum {_FRAME_BYTES}\n"
        f"qdisc add dev {interface} parent 1:1 {queue}\n"
    )
