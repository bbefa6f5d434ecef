"""SNDlib's native and XML formats. A link's speed is the capacity that is already installed."""

import re
from xml.etree.ElementTree import Element

from netmodel.errors import quote
from netmodel.files.graph import Edge, Graph, Node, Traffic, located_nodes

_SECTION = re.compile(r"([A-Z_]+)\s*\(\s*(\))?")
_ENDS = r"\S+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)"
_ENTRIES = {
    "NODES": (re.compile(r"([^\s()]+)(?:\s*\(\s*(\S+)\s+([^\s)]+)\s*\))?"), "NAME ( X Y )"),
    "LINKS": (
        re.compile(_ENDS + r"\s*(\S+)\s[^()]*\(\s*([^\s()]*)[^()]*\)"),
        "ID ( SOURCE TARGET ) CAPACITY and three costs ( MODULES )",
    ),
    "DEMANDS": (re.compile(_ENDS + r"\s*\S+\s+(\S+).*"), "ID ( SOURCE TARGET ) UNIT VALUE LENGTH"),
}


def parse_native(text: str) -> Graph:
    """The sections NODES, LINKS and DEMANDS."""
    entries: dict[str, list[tuple[str, ...]]] = {name: [] for name in _ENTRIES}
    section, opened = None, 0
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("#")[0].strip()
        if section is None:
            if (start := _SECTION.fullmatch(line)) and start[1] in _ENTRIES and not start[2]:
                section, opened = start[1], number
        elif line == ")":
            section = None
        elif line:
            pattern, form = _ENTRIES[section]
            if not (entry := pattern.fullmatch(line)):
                raise ValueError(f"line {number}: expected {form}, not {quote(line)}")
            entries[section].append(entry.groups(""))
    if section:
        raise ValueError(f"line {opened}: {section} is never closed")
    return _graph(entries["NODES"], entries["LINKS"], entries["DEMANDS"])


def parse_sndlib_xml(root: Element) -> Graph:
    """The same, from a <network>."""

    def rows(tag: str, *paths: str) -> list[tuple[str, ...]]:
        return [
            (item.get("id", ""), *(item.findtext(f"{{*}}{path}", "").strip() for path in paths))
            for item in root.iterfind(f".//{{*}}{tag}s/{{*}}{tag}")
        ]

    capacities = "preInstalledModule/{*}capacity", "additionalModules/{*}addModule/{*}capacity"
    return _graph(
        rows("node", "coordinates/{*}x", "coordinates/{*}y"),
        [row[1:] for row in rows("link", "source", "target", *capacities)],
        [row[1:] for row in rows("demand", "source", "target", "demandValue")],
        drawn=root.find(".//{*}nodes[@coordinatesType='pixel']") is not None,
    )


def _graph(
    nodes: list[tuple[str, ...]],
    links: list[tuple[str, ...]],
    demands: list[tuple[str, ...]],
    drawn: bool = False,
) -> Graph:
    placed = [Node(name, {"x": x, "y": y}) for name, x, y in nodes]
    return Graph(
        placed if drawn else located_nodes(placed),
        [Edge(a, b, {"capacity": own, "module_capacity": more}) for a, b, own, more in links],
        [Traffic(*demand) for demand in demands],
    )
