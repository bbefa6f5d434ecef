"""A resource that lacks room, in the words of a rejection."""

from netmodel.decision import Reason
from netmodel.placement import Resource
from netmodel.units import to_mbps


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

    def words(unit: str, *amounts: float) -> str:
        has, of, needs = (f"{amount:.10g}" for amount in amounts)
        return f"{name} has {has} of {of} {unit} free, and the request needs {needs}"

    if kind in ("table", "meters", "groups"):
        return Reason("tcam", words("entries" if kind == "table" else kind, free, capacity, need))
    if kind == "server":
        return Reason("compute", words("MHz", free, capacity, need))
    rates = words("Mbit/s", *map(to_mbps, (free, capacity, need)))
    return Reason("compute" if kind == "instance" else "bandwidth", rates)
