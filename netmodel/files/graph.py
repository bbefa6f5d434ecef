"""From a graph with attributes, in whatever format it came, to a network."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from types import MappingProxyType
from typing import NamedTuple

from netmodel.errors import InputError, quote
from netmodel.files.measures import DELAY, FIBRE_KM_PER_MS, SPEED, Hints, Reader
from netmodel.files.text import about, notice
from netmodel.network import Link, MatrixEntry, Network, Switch

#: Values as text. The case of a name does not matter.
Attributes = dict[str, str]

_EARTH_RADIUS_KM = 6371
#: Leaves room in a name for the number that makes it unique.
_LONGEST_STEM = 120
_LONGEST_NAME = 128
_MOST_CABLES = 1024
_LEAST_MBPS = 0.001
#: With this many nodes or more, all-integer coordinates are a grid (SNDlib's india35), not degrees.
_GRID_NODES = 20


class Node(NamedTuple):
    """A node under the id by which edges refer to it."""

    id: str
    attributes: Attributes


class Edge(NamedTuple):
    """An edge between two node ids."""

    source: str
    target: str
    attributes: Attributes
    directed: bool = False


class Traffic(NamedTuple):
    """The traffic from one node id to another."""

    source: str
    target: str
    value: str


class Graph(NamedTuple):
    """Nodes and edges in the order of their file."""

    nodes: list[Node]
    edges: list[Edge]
    demands: Sequence[Traffic] = ()
    #: The unit that the format usually has for an attribute.
    units: Mapping[str, str] = MappingProxyType({})


#: An edge, with its speed and its delay.
_Measured = tuple[Edge, float | None, float | None]
_Place = tuple[float, float]


def to_network(graph: Graph, hints: Hints) -> Network:
    """A switch and a host for each node, and one link for each pair of nodes that edges join."""
    if not graph.nodes:
        raise ValueError("the graph has no nodes")
    nodes = [Node(node.id, _folded(node.attributes)) for node in graph.nodes]
    switches: dict[str, Switch] = {}
    places = {}
    for node, name in zip(nodes, _names(nodes), strict=True):
        with about(f"node {quote(node.id)}"):
            if node.id in switches:
                raise ValueError("another node has this id")
            places[node.id] = _place(node.attributes)
            switches[node.id] = _switch(name, node.attributes, places[node.id])
    names = {node: switch.name for node, switch in switches.items()}
    fields = {"switches": list(switches.values()), "links": _links(graph, hints, names, places)}
    if matrix := _matrix(graph.demands, names):
        fields["matrix"] = matrix
    return Network.parse(fields).with_hosts()


def located_nodes(nodes: list[Node]) -> list[Node]:
    """Copy `x` and `y` to `lon` and `lat`, if those of all the nodes look like degrees."""
    pairs = [_pair(node.attributes, "x", "y") for node in nodes]
    if not all(pair and _on_earth(*pair) for pair in pairs):
        return nodes
    if len(nodes) >= _GRID_NODES and all(v.is_integer() for pair in pairs for v in pair or ()):
        return nodes
    return [Node(i, given | {"lon": given["x"], "lat": given["y"]}) for i, given in nodes]


def _folded(given: Attributes) -> Attributes:
    return {name.lower(): value for name, value in given.items()}


def _bundles(graph: Graph, hints: Hints) -> Iterable[list[_Measured]]:
    """The edges between each pair of nodes."""
    edges = [edge for edge in graph.edges if edge.source != edge.target]
    if loops := len(graph.edges) - len(edges):
        notice(f"edges from a node to itself, which are left out: {loops}")
    spellings = {name.lower(): name for edge in edges for name in edge.attributes}
    reader = Reader(hints, spellings, graph.units)
    folded = [(edge.source, edge.target, _folded(edge.attributes)) for edge in edges]
    bundles: dict[frozenset[str], list[_Measured]] = defaultdict(list)
    for measured in zip(edges, reader.read(SPEED, folded), reader.read(DELAY, folded), strict=True):
        bundles[frozenset(measured[0][:2])].append(measured)
    reader.tell_unused([given for _, _, given in folded])
    return bundles.values()


def _links(
    graph: Graph, hints: Hints, names: dict[str, str], places: dict[str, _Place | None]
) -> list[Link]:
    links, counts = [], Counter[str]()
    for edges in _bundles(graph, hints):
        a, b = edges[0][0][:2]
        cables = _cables(edges, hints.default_mbps)
        # Traffic may take any of the parallel edges, so a delay bound must allow for the slowest.
        delay_ms = max((ms for _, _, ms in edges if ms is not None), default=None)
        if delay_ms is None and (here := places.get(a)) and (there := places.get(b)):
            delay_ms = _great_circle_km(here, there) / FIBRE_KM_PER_MS
            counts["estimated"] += 1
        counts.update(cables=len(cables), speed=cables.count(None), delay=int(delay_ms is None))
        with about(f"edge from {quote(a)} to {quote(b)}"):
            link = _capacity([mbps or hints.default_mbps for mbps in cables])
            if delay_ms is not None:
                link["delay_ms"] = round(delay_ms, 3)
            elif "default_delay_ms" in hints.model_fields_set:
                link["delay_ms"] = hints.default_delay_ms
            links.append(Link.parse({"a": _named(a, names), "b": _named(b, names)} | link))
    hints.tell_default(SPEED, counts["speed"], counts["cables"])
    hints.tell_default(DELAY, counts["delay"], len(links))
    if counts["estimated"]:
        notice(
            f"the delay of {counts['estimated']:,} of {len(links):,} links is estimated from the"
            f" coordinates of their ends, at {FIBRE_KM_PER_MS} km a millisecond"
        )
    return links


def _matrix(demands: Sequence[Traffic], names: dict[str, str]) -> list[MatrixEntry]:
    weights: dict[tuple[str, str], float] = defaultdict(float)
    for source, target, text in demands:
        with about(f"demand from {quote(source)} to {quote(target)}"):
            if (weight := _amount({"value": text}, "value")) and source != target:
                weights[_named(source, names), _named(target, names)] += weight
    return [
        MatrixEntry.parse({"source": a, "destination": b, "weight": w})
        for (a, b), w in weights.items()
    ]


def _named(node: str, names: dict[str, str]) -> str:
    if node not in names:
        raise ValueError(f"no node has the id {quote(node)}")
    return names[node]


def _names(nodes: Sequence[Node]) -> list[str]:
    """Each node's label, or else its id. A repeat gets a number that clashes with no other name."""
    labels = [
        _as_name(node.attributes.get("label", "")) or _as_name(node.attributes.get("name", ""))
        for node in nodes
    ]
    stems = [label or _as_name(n.id) or "s" for label, n in zip(labels, nodes, strict=True)]
    owners: dict[str, int] = {}
    for i in sorted(range(len(nodes)), key=lambda i: not labels[i]):  # a label outranks an id
        owners.setdefault(stems[i], i)
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(2))
    names = []
    for i, stem in enumerate(stems):
        name = stem
        while owners.setdefault(name, i) != i:
            name = f"{stem[:_LONGEST_STEM]}-{next(numbers[stem])}"
        names.append(name)
    return names


def _as_name(label: str) -> str:
    name = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", label).strip().replace("/", "-")
    return "" if name in (".", "..") else name[:_LONGEST_NAME]


def _switch(name: str, given: Attributes, place: _Place | None) -> Switch:
    fields: dict[str, object] = {"name": name, "position": place or _pair(given, "x", "y")}
    if (tcam := _amount(given, "tcam")) is not None:
        fields["tcam"] = int(tcam)
    return Switch.parse(fields)


def _place(given: Attributes) -> _Place | None:
    place = _pair(given, "longitude", "latitude") or _pair(given, "lon", "lat")
    return place if place and _on_earth(*place) else None


def _on_earth(longitude: float, latitude: float) -> bool:
    """Whether these can be degrees, and are not the coordinates of a drawing."""
    return abs(longitude) <= 180 and abs(latitude) <= 90


def _capacity(speeds: list[float]) -> dict[str, object]:
    fields: dict[str, object] = {"mbps": round(sum(speeds), 3 if len(speeds) > 1 else 6)}
    # If the cables are too many or too slow for `Link.cables`, keep only their total.
    if 1 < len(speeds) <= _MOST_CABLES and min(speeds) >= _LEAST_MBPS:
        fields["cables"] = speeds
    return fields


def _cables(edges: Sequence[_Measured], default: float) -> list[float | None]:
    """Each edge is a cable. Opposite arcs are the two directions of a link: the slower counts."""
    by_origin: dict[str | None, list[float | None]] = defaultdict(list)
    for edge, mbps, _ in edges:
        by_origin[edge.source if edge.directed else None].append(mbps)
    undirected = by_origin.pop(None, [])
    directions = [speeds for speeds in by_origin.values() if any(speeds)] or by_origin.values()
    return undirected + min(directions, key=lambda d: sum(s or default for s in d), default=[])


def _great_circle_km(a: _Place, b: _Place) -> float:
    lon_a, lat_a, lon_b, lat_b = map(math.radians, (*a, *b))
    haversine = (
        math.sin((lat_b - lat_a) / 2) ** 2
        + math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1, math.sqrt(haversine)))


def _pair(given: Attributes, first: str, second: str) -> _Place | None:
    x, y = _number(given.get(first, "")), _number(given.get(second, ""))
    return None if x is None or y is None else (x, y)


def _amount(given: Attributes, name: str) -> float | None:
    """An attribute as a number, 0 or more. None if it is absent, and an error if it is invalid."""
    if not (text := given.get(name, "").strip()):
        return None
    if (value := _number(text)) is None or value < 0:
        raise InputError.at(name, f"must be a number, 0 or more, not {quote(text)}")
    return value


def _number(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
