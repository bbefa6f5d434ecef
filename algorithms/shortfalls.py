"""A resource that lacks room, in the words and the data of a rejection."""

from functools import lru_cache
from typing import cast

from netmodel.decision import Bottleneck, BottleneckKind, Reason
from netmodel.placement import Resource
from netmodel.units import to_mbps

#: It names no request, since that may be another tenant's.
MAKES_ANOTHER_LATE = Reason("delay", "its bursts could make another strict request late")
#: Under overload the same resources are named again and again, so this many are kept.
_REMEMBERED = 4096


def name_of(resource: Resource, shared_duplex: bool) -> str:
    """A resource, in words."""
    kind, *names = resource
    if kind == "link":
        return f"link {names[0]} {'-' if shared_duplex else '->'} {names[1]}"
    if kind in ("uplink", "downlink"):
        return f"the {'link' if shared_duplex else kind} of host {names[0]}"
    return {"server": "server ", "table": "the table of "}.get(kind, "switch ") + names[0]


@lru_cache(_REMEMBERED)
def named(resource: Resource, shared_duplex: bool) -> tuple[Bottleneck, str]:
    """A resource as data, and in words that say the same."""
    kind = cast(BottleneckKind, resource[0])
    if shared_duplex and kind in ("uplink", "downlink"):
        kind = "host_link"
    return Bottleneck(kind, resource[1:]), name_of(resource, shared_duplex)


def lacking(bottleneck: Bottleneck, name: str, free: int, capacity: int, need: int) -> Reason:
    """Why a request does not fit a resource or an instance. Rates are in kbit/s."""
    kind = bottleneck.kind
    if kind in ("table", "meters", "groups"):
        unit = "entries" if kind == "table" else kind
        return Reason("tcam", _words(name, free, capacity, need, unit), bottleneck)
    if kind == "server":
        return Reason("compute", _words(name, free, capacity, need, "MHz"), bottleneck)
    rates = _words(name, to_mbps(free), to_mbps(capacity), to_mbps(need), "Mbit/s")
    return Reason("compute" if kind == "instance" else "bandwidth", rates, bottleneck)


def lacking_buffer(
    link: Bottleneck, name: str, free_kbit: float, kbit: float, need_kbit: float
) -> Reason:
    """Why a request's burst does not fit the buffer of a link."""
    free, size, need = (round(max(0, amount), 1) for amount in (free_kbit, kbit, need_kbit))
    words = _words(f"the buffer of {name}", free, size, need, "kbit")
    return Reason("bandwidth", f"{words} for its burst", Bottleneck("buffer", link.names))


def _words(name: str, has: float, of: float, needs: float, unit: str) -> str:
    return f"{name} has {has:.10g} of {of:.10g} {unit} free, and the request needs {needs:.10g}"
