"""networkx's node-link JSON, which is also what TopoHub and D3 use."""

from typing import Any

from netmodel.files.graph import Attributes, Edge, Graph, Node, Traffic, located_nodes


def is_node_link(data: Any) -> bool:
    """Whether a JSON value is meant as such a graph."""
    return isinstance(data, dict) and "nodes" in data and ("links" in data or "edges" in data)


def parse_node_link(data: dict[str, Any]) -> Graph:
    """A node with no id goes by its place in the list. TopoHub's `pos` and `demands` are read."""
    nodes = [
        Node(str(node.get("id", i)), _attributes(node) | _position(node.get("pos")))
        for i, node in enumerate(_objects(data, "nodes"))
    ]
    edges, key = [], "edges" if "edges" in data else "links"
    for i, edge in enumerate(_objects(data, key)):
        if not {"source", "target"} <= edge.keys():
            raise ValueError(f"{key}[{i}]: needs a source and a target")
        ends = str(edge["source"]), str(edge["target"])
        edges.append(Edge(*ends, _attributes(edge), data.get("directed") is True))
    rows = data["graph"].get("demands") if isinstance(data.get("graph"), dict) else None
    demands = [
        Traffic(source, target, str(weight))
        for source, row in (rows.items() if isinstance(rows, dict) else ())
        for target, weight in (row.items() if isinstance(row, dict) else ())
    ]
    # `pos` is as often a layout, within a unit square, as it is degrees.
    return Graph(located_nodes(nodes) if isinstance(rows, dict) else nodes, edges, demands)


def _objects(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = data[key]
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f"{key}: must be a list of objects")
    return items


def _attributes(item: dict[str, Any]) -> Attributes:
    return {name: str(value) for name, value in item.items() if value is not None}


def _position(pos: Any) -> Attributes:
    return dict(zip("xy", map(str, pos), strict=False)) if isinstance(pos, list) else {}
