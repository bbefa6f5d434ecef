"""GraphML.

networkx drops parallel edges that share an id or key, and refuses a file that mixes directed and
undirected edges, so the elements are read directly.
"""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from netmodel.files.graph import Attributes, Edge, Graph, Node


def parse_xml(text: str) -> Element:
    """The root element."""
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"not well-formed XML: {error}") from None


def parse_graphml(root: Element) -> Graph:
    """The first graph, with any graphs nested in it flattened."""
    graph = root.find("{*}graph")
    if graph is None:
        raise ValueError(
            "no <graph> in it, so it is not GraphML, and no <networkStructure> of SNDlib"
        )
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name", key.get("id", "")) for key in keys}
    defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
    for key in keys:
        for kind, values in defaults.items():
            if key.get("for", "all") in (kind, "all") and (value := key.findtext("{*}default")):
                values[names[key.get("id")]] = value
    nodes = [
        Node(_required(node, "id", f"node {i}"), defaults["node"] | _attributes(node, names))
        for i, node in enumerate(graph.iterfind(".//{*}node"), 1)
    ]
    directed = "true" if graph.get("edgedefault") == "directed" else "false"
    edges = [
        Edge(
            _required(edge, "source", f"edge {i}"),
            _required(edge, "target", f"edge {i}"),
            defaults["edge"] | _attributes(edge, names),
            edge.get("directed", directed) in ("true", "1"),
        )
        for i, edge in enumerate(graph.iterfind(".//{*}edge"), 1)
    ]
    return Graph(nodes, edges)


def _attributes(element: Element, names: dict[str | None, str]) -> Attributes:
    drawn, given = {}, {}
    for data in element.iterfind("{*}data"):
        key = data.get("key", "")
        given[names.get(key, key)] = data.text or ""
        for part in data.iterfind(".//*"):  # yEd keeps labels and positions in its own elements
            if part.tag.endswith(("}NodeLabel", "}EdgeLabel")) and part.text:
                drawn["label"] = part.text
            elif part.tag.endswith("}Geometry"):
                drawn |= {axis: part.get(axis, "") for axis in "xy"}
    return drawn | given


def _required(element: Element, name: str, which: str) -> str:
    if (value := element.get(name)) is None:
        raise ValueError(f"{which} has no {name}")
    return value
