"""The XML of the TOTEM toolbox, in which GÉANT's matrices of 2005 and their map are published."""

from xml.etree.ElementTree import Element

from netmodel.files.graph import Edge, Graph, Node, Traffic


def unit_in(root: Element, quantity: str) -> str | None:
    """The unit that a file states for `bandwidth` or `delay`."""
    unit = root.find(f"{{*}}info/{{*}}units/{{*}}unit[@type='{quantity}']")
    return None if unit is None else unit.get("value")


def parse_traffic(root: Element) -> list[Traffic]:
    """The demands of a <TrafficMatrixFile>."""
    return [
        Traffic(source.get("id", ""), target.get("id", ""), target.text or "")
        for source in root.iterfind(".//{*}src")
        for target in source.iterfind("{*}dst")
    ]


def parse_domain(root: Element) -> Graph:
    """The nodes and links of a <domain>. A link is one direction."""
    nodes = root.iterfind("{*}topology/{*}nodes/{*}node")
    units = {"bw": unit_in(root, "bandwidth"), "delay": unit_in(root, "delay")}
    edges = []
    for link in root.iterfind("{*}topology/{*}links/{*}link"):
        given = {name: text for name in units if (text := link.findtext(f"{{*}}{name}"))}
        edges.append(Edge(_node_at(link, "from"), _node_at(link, "to"), given, directed=True))
    stated = {name: unit for name, unit in units.items() if unit}
    return Graph([Node(node.get("id", ""), {}) for node in nodes], edges, units=stated)


def _node_at(link: Element, end: str) -> str:
    found = link.find(f"{{*}}{end}")
    return "" if found is None else found.get("node", "")
