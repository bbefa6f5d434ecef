"""GML, as leniently as real files need.

networkx refuses much of the Topology Zoo: parallel edges without `multigraph 1`, repeated labels
and text that is not ASCII.
"""

import html
import re
from collections.abc import Iterator

from netmodel.errors import quote
from netmodel.files.graph import Attributes, Edge, Graph, Node

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_OWN = ("id", "source", "target", "directed", "x", "y")
_KEY = re.compile(r"[^\W\d][\w.-]*")
# Whole entities only: html.unescape alone would read the "&reg" in "R&region" as one.
_ENTITY = re.compile(r"&#?\w{1,32};")

#: Keys with their values, and the line of each.
_Block = list[tuple[str, "str | _Block", int]]


def parse_gml(text: str) -> Graph:
    """The first graph in `text`."""
    graphs = [v for key, v, _ in _parse(text) if key == "graph" and isinstance(v, list)]
    if not graphs:
        raise ValueError("no `graph [ ... ]` in it, so it is not GML")
    directed = _attributes(graphs[0]).get("directed") == "1"
    graph = Graph([], [])
    for key, block, line in graphs[0]:
        if key in ("node", "edge") and isinstance(block, list):
            given = _attributes(block)
            for name in ("id",) if key == "node" else ("source", "target"):
                if name not in given:
                    raise ValueError(f"line {line}: the {key} has no {name}")
            if key == "node":
                graph.nodes.append(Node(given["id"], given))
            else:
                graph.edges.append(Edge(given["source"], given["target"], given, directed))
    return graph


def _attributes(block: _Block) -> Attributes:
    given = {key: value for key, value, _ in block if isinstance(value, str)}
    for key, value, _ in block:
        if key == "graphics" and isinstance(value, list):
            given = {k: v for k, v in _attributes(value).items() if k in ("x", "y")} | given
    return given


def _parse(text: str) -> _Block:
    top: _Block = []
    opened = [(top, 0)]
    tokens = _tokens(text)
    for key, line in tokens:
        if key == "]" and len(opened) > 1:
            opened.pop()
            continue
        if not _KEY.fullmatch(key):
            raise ValueError(f"line {line}: expected a key, not {quote(key)}")
        value, _ = next(tokens, ("]", line))
        if value == "]":
            raise ValueError(f"line {line}: {quote(key)} has no value")
        if value == "[":
            inner: _Block = []
            opened[-1][0].append((key.lower(), inner, line))
            opened.append((inner, line))
        else:
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value.strip('"'))
            opened[-1][0].append((key.lower() if key.lower() in _OWN else key, value, line))
    if len(opened) > 1:
        raise ValueError(f"line {opened[-1][1]}: this [ is never closed")
    return top


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, counted = 1, 0
    for token in _TOKEN.finditer(text):
        line += text.count("\n", counted, token.start())
        counted = token.start()
        if token[0] == '"':
            raise ValueError(f"line {line}: this quotation mark is never closed")
        if not token[0].startswith("#"):
            yield token[0], line
