"""The topologies of REPETITA, which lists each direction of a link."""

from netmodel.errors import quote
from netmodel.files.graph import Attributes, Edge, Graph, Node


def parse_repetita(text: str) -> Graph:
    """The tables NODES and EDGES, each under a header. Edges give their ends by number."""
    tables: dict[str, list[Attributes]] = {"NODES": [], "EDGES": []}
    section, header, promised = "NODES", list[str](), dict[str, tuple[int, list[str]]]()
    for line, cells in enumerate(map(str.split, text.split("\n")), 1):
        if not cells or cells[0].startswith("#"):
            continue
        if cells[0] == "DEMANDS" and not promised:
            raise ValueError(f"line {line}: these are REPETITA's demands; name its .graph file")
        if cells[0] in tables and len(cells) <= 2:
            section, header = cells[0], []
            promised[section] = line, cells[1:]
        elif not header:
            header = cells
            if section == "EDGES" and not {"src", "dest"} <= set(header):
                raise ValueError(f"line {line}: expected label src dest weight bw delay")
        elif len(cells) != len(header):
            raise ValueError(f"line {line}: expected {' '.join(header)}")
        else:
            tables[section].append(dict(zip(header, cells, strict=True)))
    for section, (line, count) in promised.items():
        if count not in ([], [found := str(len(tables[section]))]):
            raise ValueError(f"line {line}: {section} says {quote(count[0])}, and has {found}")
    nodes = [Node(str(i), given) for i, given in enumerate(tables["NODES"])]
    edges = [Edge(given["src"], given["dest"], given, directed=True) for given in tables["EDGES"]]
    delay = "ms" if all(map(_is_from_defo, tables["EDGES"])) else "us"
    return Graph(nodes, edges, units={"bw": "kbit/s", "delay": delay})


def _is_from_defo(edge: Attributes) -> bool:
    """The format says microseconds, but the Rocketfuel and synthetic maps from DEFO have ms.

    Size alone cannot tell, since a small country's delays are under 100 microseconds.
    """
    delay = edge.get("delay", "")
    return edge.get("label", "").startswith("Link_") and delay.isdigit() and len(delay) <= 3
