"""What a play came to, for each request and in sum."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from netmodel.errors import some_of
from sluice.play.player import Player, Take
from sluice.play.script import LABEL
from sluice.play.traffic import Stream
from sluice.version import VERSION

Row = dict[str, Any]

#: A sender that sent less than this share of what was due did not keep up.
_KEPT_UP = 0.98
#: Traffic that was due for less than this share of the admitted time gets a warning.
_MOST_OF_THE_TIME = 0.9
#: With processors busier than this, the lab's switches may drop frames.
_BUSY = 0.85


class Machine(NamedTuple):
    """How the machine bore a play."""

    #: What `Effort.busy` gave.
    busy: float
    #: The datagrams that reached a host, and found their socket full.
    overflows: int
    #: The hosts whose traffic program ended early.
    lost: Sequence[str]


def report(player: Player, machine: Machine) -> Row:
    """The result of a play, as plain data."""
    takes = sorted(player.takes.values(), key=lambda take: take.cue.line)
    rows = [_row(take) for take in takes]
    total = _total(takes, player.seconds)
    decided = all(take.decision in ("admitted", "rejected") for take in takes)
    measured = not any(stream.error for take in takes for stream in take.streams)
    whole = player.seconds == player.script.seconds and not player.release_error
    return {
        "sluice_version": VERSION,
        "play": player.script.name,
        "seconds": round(player.seconds, 3),
        "complete": whole and decided and measured,
        "cpu_busy": round(machine.busy, 3),
        "total": total,
        "warnings": [*_mishaps(player, takes, machine), *_doubts(rows, total, machine)],
        "requests": rows,
    }


def _row(take: Take) -> Row:
    """A request's rates are means over the time for which it was to send."""
    request, streams = take.cue.request, _measured([take])
    seconds = streams[0].seconds if streams else 0
    offered_mbps = _mbps_of(take)
    reason = take.view.get("reason") if take.view else None
    errors = (take.error, *(stream.error for stream in take.streams))
    sent_mbps = _rate(_sent_mbit(streams), seconds)
    # Slow streams are off by up to a frame, with no fault of the machine.
    spare_mbit = sum(stream.frame_bytes for stream in streams) * 8 / 1e6
    kept_up = _sent_mbit(streams) + spare_mbit >= _KEPT_UP * offered_mbps * seconds
    arrivals = Counter[str]()
    for stream in streams:
        arrivals.update(stream.arrived)
    return {
        "id": take.cue.id,
        "line": take.cue.line,
        "source": request.source,
        "destinations": list(request.destinations),
        "decision": take.decision,
        "code": reason["code"] if reason else None,
        "message": reason["message"] if reason else next(filter(None, errors), None),
        "late_s": round(take.late_s, 3) if take.view else None,
        "seconds": round(seconds, 3),
        "offered_mbps": offered_mbps,
        "sent_mbps": sent_mbps,
        "arrived_mbps": _rate(_arrived_mbit(streams), seconds),
        "kept_up": kept_up if streams else None,
        **_fate(streams),
        "arrived_frames_at": dict(arrivals),
        "links": take.view.get("links", []) if take.view else [],
    }


def _total(takes: Sequence[Take], seconds: float) -> Row:
    """The rates of the sum are means over the whole play."""
    streams = _measured(takes)
    admitted = [take for take in takes if take.decision == "admitted"]

    def asked_mbit(some: Iterable[Take]) -> float:
        return sum(
            _mbps_of(take) * max(0.0, min(take.cue.leaves_s, seconds) - take.cue.starts_s)
            for take in some
        )

    return {
        "requests": len(takes),
        "admitted": len(admitted),
        "decisions": dict(Counter(take.decision for take in takes)),
        "offered_mbps": _rate(asked_mbit(takes), seconds),
        "admitted_mbps": _rate(asked_mbit(admitted), seconds),
        "due_mbps": _rate(sum(stream.mbps * stream.seconds for stream in streams), seconds),
        "sent_mbps": _rate(_sent_mbit(streams), seconds),
        "arrived_mbps": _rate(_arrived_mbit(streams), seconds),
        **_fate(streams),
        "max_late_s": round(max((take.late_s for take in takes), default=0), 3),
    }


def _measured(takes: Iterable[Take]) -> list[Stream]:
    sound = (take for take in takes if not any(stream.error for stream in take.streams))
    return [stream for take in sound for stream in take.streams if stream.seconds]


def _mbps_of(take: Take) -> float:
    return round((take.cue.request.mbps or 0) + (take.cue.request.reverse_mbps or 0), 6)


def _rate(mbit: float, seconds: float) -> float | None:
    return round(mbit / seconds, 6) if seconds else None


def _sent_mbit(streams: Iterable[Stream]) -> float:
    return sum(stream.sent * stream.frame_bytes for stream in streams) * 8 / 1e6


def _arrived_mbit(streams: Iterable[Stream]) -> float:
    """Multicast counts as the mean of its destinations, so that it compares with what was sent."""
    return sum(sum(s.arrived.values()) / s.copies * s.frame_bytes for s in streams) * 8 / 1e6


def _fate(streams: Sequence[Stream]) -> Row:
    sent_mbit = _sent_mbit(streams)
    arrived = sum(sum(stream.arrived.values()) for stream in streams)
    total_delay_s = sum(stream.total_delay_s for stream in streams)
    return {
        "sent_frames": sum(stream.sent for stream in streams),
        "lost_frames": sum(stream.sent * stream.copies for stream in streams) - arrived,
        "loss": round(max(0.0, 1 - _arrived_mbit(streams) / sent_mbit), 6) if sent_mbit else None,
        "delay_ms": round(1000 * total_delay_s / arrived, 3) if arrived else None,
        "max_delay_ms": round(1000 * max(s.max_delay_s for s in streams), 3) if arrived else None,
    }


def _mishaps(player: Player, takes: Sequence[Take], machine: Machine) -> Iterator[str]:
    """What kept the play from being complete."""
    script = player.script
    if machine.lost:
        yield f"The traffic program in {some_of(machine.lost)} ended early. Has the lab stopped?"
    if player.seconds < script.seconds:
        yield (
            f"The play stopped after {player.seconds:.1f} of {script.seconds:g} s, and after"
            f" {len(takes):,} of {len(script.cues):,} requests."
        )
    for decision, what in (
        ("unanswered", "Requests that the controller did not answer"),
        ("refused", "Requests that the controller refused as errors"),
    ):
        if some := [take for take in takes if take.decision == decision]:
            yield f"{what}: {len(some):,}. Line {some[0].cue.line}: {some[0].error}."
    if missed := sum(take.decision == "missed" for take in takes):
        yield f"Requests that were over before they could be submitted: {missed:,}."
    if errors := [s.error for take in takes for s in take.streams if s.error]:
        yield f"Streams that were not measured, and are in no sum: {len(errors):,} ({errors[0]})."
    if player.release_error:
        yield (
            f"The last release failed: {player.release_error}. What is left expires at its time,"
            f" or by `sluice request rm --label {LABEL}={script.name}`."
        )


def _doubts(rows: Sequence[Row], total: Row, machine: Machine) -> Iterator[str]:
    """Where the figures tell of the machine rather than of the network."""
    if slow := sum(row["kept_up"] is False for row in rows):
        yield (
            f"Requests that this machine could not send at their rates: {slow:,}. In all it sent"
            f" {total['sent_mbps'] / total['due_mbps']:.1%} of what was due. Loss counts only"
            " what was sent, so lower the rates to test them in full."
        )
    admitted_mbps = 0 if machine.lost else total["admitted_mbps"]
    if admitted_mbps and total["due_mbps"] < _MOST_OF_THE_TIME * admitted_mbps:
        yield (
            f"Only {total['due_mbps'] / admitted_mbps:.0%} of the admitted traffic was"
            " due, since a sender starts after its admission and stops before its release."
            " A longer --slot-s makes that matter less."
        )
    if machine.overflows:
        yield (
            "Frames that count as lost, but reached a receiver that was too slow:"
            f" {machine.overflows:,}."
        )
    if total["lost_frames"] and machine.busy > _BUSY:
        yield (
            f"The machine or its Open vSwitch was {machine.busy:.0%} busy, so the loss may be the"
            " machine's, and not the network's."
        )
