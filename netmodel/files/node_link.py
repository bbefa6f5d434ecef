"""networkx's node-link JSON, which is also what TopoHub and D3 use."""

from typing import Any

from netmodel.files.graph import Attributes, Edge, Graph, Node, Traffic, located_nodes
from netmodel.files.text import notice


def is_node_link(data: Any) -> bool:
    """Whether a JSON value is meant as such a graph."""
    return isinstance(data, dict) and "nodes" in data and ("links" in data or "edges" in data)


def parse_node_link(data: dict[str, Any]) -> Graph:
    """A node with no id is known by its list index. TopoHub's `pos` and `demands` are read."""
    nodes = [
        Node(str(node.get("id", i)), _attributes(node) | _position(node.get("pos")))
        for i, node in enumerate(_objects(data, "nodes"))
    ]
    links = _objects(data, key := "edges" if "edges" in data else "links")
    for i, link in enumerate(links):
        if not {"source", "target"} <= link.keys():
            raise ValueError(f"{key}[{i}]: needs a source and a target")
    ends = [(str(link["source"]), str(link["target"])) for link in links]
    # Early networkx wrote the graph's attributes as a list, and edges' ends as list indices.
    ids = _ids(nodes, {end for pair in ends for end in pair}, isinstance(data.get("graph"), list))
    edges = [
        Edge(ids.get(a, a), ids.get(b, b), _attributes(link), data.get("directed") is True)
        for (a, b), link in zip(ends, links, strict=True)
    ]
    rows = data["graph"].get("demands") if isinstance(data.get("graph"), dict) else None
    demands = [
        Traffic(source, target, str(weight))
        for source, row in (rows.items() if isinstance(rows, dict) else ())
        for target, weight in (row.items() if isinstance(row, dict) else ())
    ]
    # `pos` is as often a layout, within a unit square, as it is degrees.
    return Graph(located_nodes(nodes) if isinstance(rows, dict) else nodes, edges, demands)


def _ids(nodes: list[Node], ends: set[str], by_place: bool) -> dict[str, str]:
    """Map edges' ends to node ids, if they are list indices (networkx 1) or names (D3)."""
    if not by_place and ends <= {node.id for node in nodes}:
        return {}
    places = {str(i): node.id for i, node in enumerate(nodes)}
    names = {node.attributes.get("name", ""): node.id for node in nodes}
    for way, ids in ("place in the list", places), ("name", names):
        if ends <= ids.keys() and len(ids) == len(nodes):
            if moved := sum(ids[end] != end for end in ends):
                notice(f"nodes that edges are taken to give by {way}, and not by id: {moved:,}")
            return ids
    return {}


def _objects(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = data[key]
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f"{key}: must be a list of objects")
    return items


def _attributes(item: dict[str, Any]) -> Attributes:
    return {name: str(value) for name, value in item.items() if value is not None}


def _position(pos: Any) -> Attributes:
    return dict(zip("xy", map(str, pos), strict=False)) if isinstance(pos, list) else {}
