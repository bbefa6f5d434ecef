"""A resource that lacks room, in the words of a rejection."""

from netmodel.decision import Reason
from netmodel.placement import Resource
from netmodel.units import to_mbps

#: It names no request, since that may be another tenant's.
MAKES_ANOTHER_LATE = Reason("delay", "its bursts could make another strict request late")


def name_of(resource: Resource, shared_duplex: bool) -> str:
    """A resource, in words."""
    kind, *names = resource
    if kind == "link":
        return f"link {names[0]} {'-' if shared_duplex else '->'} {names[1]}"
    if kind in ("uplink", "downlink"):
        return f"the {'link' if shared_duplex else kind} of host {names[0]}"
    return {"server": "server ", "table": "the table of "}.get(kind, "switch ") + names[0]


def lacking(kind: str, name: str, free: int, capacity: int, need: int) -> Reason:
    """Why a request does not fit a kind of resource, or an `instance`. Rates are in kbit/s."""
    if kind in ("table", "meters", "groups"):
        unit = "entries" if kind == "table" else kind
        return Reason("tcam", _words(name, free, capacity, need, unit))
    if kind == "server":
        return Reason("compute", _words(name, free, capacity, need, "MHz"))
    rates = _words(name, to_mbps(free), to_mbps(capacity), to_mbps(need), "Mbit/s")
    return Reason("compute" if kind == "instance" else "bandwidth", rates)


def lacking_buffer(name: str, free_kbit: float, kbit: float, need_kbit: float) -> Reason:
    """Why a request's burst does not fit the buffer of a link."""
    free, size, need = (round(max(0, amount), 1) for amount in (free_kbit, kbit, need_kbit))
    words = _words(f"the buffer of {name}", free, size, need, "kbit")
    return Reason("bandwidth", f"{words} for its burst")


def _words(name: str, has: float, of: float, needs: float, unit: str) -> str:
    return f"{name} has {has:.10g} of {of:.10g} {unit} free, and the request needs {needs:.10g}"
