"""The streams of admitted requests: started, stopped and counted by the hosts' stations."""

import math
import secrets
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from mininet_topos.stations import Order, Stations
from mininet_topos.streams import SMALLEST_FRAME_BYTES
from netmodel.api import RequestView
from netmodel.bursts import DEFAULT_BURST_MS
from sluice.play.script import Cue, Listener, Script

_LARGEST_FRAME_BYTES, _ETHERNET_BYTES = 1400, 14
#: A slow or short stream is cut into smaller frames, so that its loss can be told in parts.
_FEWEST_FRAMES = 20
#: A switch's cache follows its tables a moment later, and a join by IGMP takes longer.
_SETTLE_S, _JOIN_S = 0.02, 0.2
#: A sender stops this long before its release, and the route's delay, so that its frames arrive.
_DRAIN_S = 0.05


@dataclass
class Stream:
    """One direction of a request. `start` and `until` are on the monotonic clock."""

    number: int
    mbps: float
    sender: str
    here: tuple[str, int]
    there: tuple[str, int]
    listeners: Sequence[Listener]
    #: How many of the listeners should get each frame.
    copies: int
    start: float = 0
    until: float = 0
    frame_bytes: int = 0
    sent: int = 0
    #: The frames that each host got.
    arrived: dict[str, int] = field(default_factory=dict)
    total_delay_s: float = 0
    max_delay_s: float = 0
    #: Why it could not be measured.
    error: str | None = None

    @property
    def seconds(self) -> float:
        """For how long it was to be sent."""
        return max(0.0, self.until - self.start)


class Streams:
    """Each method makes one or two round trips to the stations, however many streams it has."""

    def __init__(self, script: Script, stations: Stations) -> None:
        self._script, self._stations = script, stations
        self._numbers = count(secrets.randbits(31) << 32)  # another play's frames do not count

    def start(
        self, admitted: Sequence[tuple[Cue, RequestView]], origin: float
    ) -> list[list[Stream]]:
        """Start the streams of each request, in a play that began at `origin`."""
        streams = [list(self._streams_of(cue, view)) for cue, view in admitted]
        listening = []
        for (_, view), own in zip(admitted, streams, strict=True):
            for stream in own:
                for host, port in stream.listeners:
                    address = view.get("group") or self._script.addresses[host]
                    order = {"do": "listen", "address": address, "port": port}
                    listening.append((stream, host, order))
        self._tell(listening)
        now, sending = time.monotonic(), []
        for (cue, view), own in zip(admitted, streams, strict=True):
            start = now + (_JOIN_S if cue.request.igmp else _SETTLE_S)
            until = origin + cue.leaves_s - _DRAIN_S - view.get("delay_ms", 0) / 1000
            for stream in own:
                stream.start, stream.until = start, until
                if stream.seconds and not stream.error:
                    sending.append((stream, stream.sender, self._sending(cue, stream)))
        self._tell(sending)
        return streams

    def stop(self, streams: Sequence[Stream]) -> None:
        """Stop all senders now. `streams` are those that may be running."""
        now = time.monotonic()
        self._stations.tell_all("stop")
        for stream in streams:
            stream.until = min(stream.until, now)

    def count(self, streams: Sequence[Stream]) -> None:
        """Close some streams, and fill in what was sent and what arrived."""
        closing = [
            (stream, host, {"do": "close"})
            for stream in streams
            for host in dict.fromkeys((stream.sender, *(host for host, _ in stream.listeners)))
        ]
        for stream, host, counts in self._tell(closing):
            stream.sent += counts.get("sent", 0)
            if "arrived" in counts:
                stream.arrived[host] = counts["arrived"]
                stream.total_delay_s += counts["total_delay_s"]
                stream.max_delay_s = max(stream.max_delay_s, counts["max_delay_s"])

    def _streams_of(self, cue: Cue, view: RequestView) -> Iterator[Stream]:
        request, addresses = cue.request, self._script.addresses
        source, destination = request.source, request.destinations[0]
        near = addresses[source], cue.src_port
        far = view.get("group") or addresses[destination], cue.dst_port
        copies = len(request.destinations)
        yield Stream(
            next(self._numbers), request.mbps or 0, source, near, far, cue.listeners, copies
        )
        if request.reverse_mbps:
            back = [Listener(source, cue.src_port)]
            yield Stream(next(self._numbers), request.reverse_mbps, destination, far, near, back, 1)

    def _sending(self, cue: Cue, stream: Stream) -> Order:
        """Cut a stream into equal frames, which come as close to its rate as whole bytes allow."""
        total_bytes = stream.mbps * 1e6 / 8 * stream.seconds
        largest = min(_LARGEST_FRAME_BYTES, self._script.mtu + _ETHERNET_BYTES)
        frames = max(_FEWEST_FRAMES, math.ceil(total_bytes / largest))
        frames = max(1, min(frames, int(total_bytes / SMALLEST_FRAME_BYTES)))
        stream.frame_bytes = max(SMALLEST_FRAME_BYTES, int(total_bytes / frames))
        burst_s = (cue.request.burst_ms or DEFAULT_BURST_MS) / 1000
        return {
            "do": "send",
            "here": stream.here,
            "there": stream.there,
            "dscp": cue.request.match.dscp or 0,
            "frame_bytes": stream.frame_bytes,
            "frames": frames,
            "start": stream.start,
            "until": stream.until,
            "slack_s": max(burst_s / 2, stream.seconds / frames),
        }

    def _tell(self, orders: Sequence[tuple[Stream, str, Order]]) -> list[tuple[Stream, str, Any]]:
        """The answer to each order that succeeds. A failure becomes its stream's `error`."""
        by_host: dict[str, list[Order]] = defaultdict(list)
        for stream, host, order in orders:
            by_host[host].append({**order, "stream": stream.number})
        answers = {host: iter(each) for host, each in self._stations.tell(by_host).items()}
        done = []
        for stream, host, order in orders:
            answer = next(answers[host]) if host in answers else {"error": "it is gone"}
            if answer and "error" in answer:
                verb = "count" if order["do"] == "close" else order["do"]
                stream.error = stream.error or f"{host} cannot {verb}: {answer['error']}"
            else:
                done.append((stream, host, answer))
        return done
