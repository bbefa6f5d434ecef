"""The files of REPETITA: topologies, which list each direction of a link, and demands."""

import re
from collections.abc import Iterator

from netmodel.errors import quote
from netmodel.files.graph import Attributes, Edge, Graph, Node
from netmodel.files.text import notice

DEMANDS = re.compile(r"\s*DEMANDS( \d+)?\s+label\s")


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


def parse_demands(text: str) -> Iterator[tuple[int, dict[str, object]]]:
    """A request for each demand, with its line. Node 0 has the host h1 in a graph's network."""
    rows = (
        (line, cells) for line, cells in enumerate(map(str.split, text.split("\n")), 1) if cells
    )
    title_line, title = next(rows)
    line, header = next(rows)
    if header != ["label", "src", "dest", "bw"]:
        raise ValueError(f"line {line}: expected label src dest bw")
    count = empty = 0
    for line, cells in rows:
        count += 1
        if not re.fullmatch(r"\S+ \d{1,9} \d{1,9} \d{1,15}(\.\d*)?", " ".join(cells), re.ASCII):
            raise ValueError(f"line {line}: expected a label, two node numbers and kbit/s")
        label, source, target, kbps = cells[0], int(cells[1]), int(cells[2]), float(cells[3])
        if source == target or kbps < 1:
            empty += 1
            continue
        ends = {"source": f"h{source + 1}", "destinations": [f"h{target + 1}"]}
        yield line, {"id": label, **ends, "mbps": kbps / 1000}
    if title[1:] not in ([], [str(count)]):
        raise ValueError(f"line {title_line}: DEMANDS says {quote(title[1])}, and has {count}")
    notice("REPETITA's nodes 0, 1, ... are read as their hosts h1, h2, ..., and bw as kbit/s")
    if empty:
        notice(f"demands of no traffic, or from a node to itself, which are left out: {empty}")


def _is_from_defo(edge: Attributes) -> bool:
    """The format says microseconds, but the Rocketfuel and synthetic maps from DEFO have ms.

    Size alone cannot tell, since a small country's delays are under 100 microseconds.
    """
    delay = edge.get("delay", "")
    return edge.get("label", "").startswith("Link_") and delay.isdigit() and len(delay) <= 3
