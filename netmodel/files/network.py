"""Network files, told apart by their content."""

import re
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from netmodel.files.document import from_json, from_yaml, load_json, load_yaml
from netmodel.files.edge_lists import is_edge_list, parse_edge_list
from netmodel.files.gml import parse_gml
from netmodel.files.graph import Graph, to_network
from netmodel.files.graphml import parse_graphml, parse_xml
from netmodel.files.measures import Hints
from netmodel.files.node_link import is_node_link, parse_node_link
from netmodel.files.repetita import parse_repetita
from netmodel.files.sndlib import parse_native, parse_sndlib_xml
from netmodel.files.text import decode, plain_spaces, read_bytes, reading, start_of
from netmodel.files.totem import parse_domain
from netmodel.files.values import field_name
from netmodel.network import Network

UNKNOWN = (
    "not a network that Sluice reads: its own YAML or JSON, GraphML, GML, SNDlib (native or XML),"
    " node-link JSON, MiniEdit, REPETITA, Rocketfuel weights, an edge list, or a Mininet script"
)
_OWN = "|".join(Network.model_fields)
#: How each format begins, past any lines of comment.
_SIGNS = {
    name: re.compile(sign, re.IGNORECASE | re.MULTILINE)
    for name, sign in {
        "xml": r"\A\s*<",
        "json": r'\A\s*\{\s*"',
        "sndlib": r"\A\s*(\?SNDlib|(META|NODES) *\()",
        "repetita": r"\A\s*(NODES|DEMANDS)( \d+)?\s+label\s",
        "gml": r"^[^\S\n]*graph\s*\[",
        "yaml": rf"""(^|[{{,])[^\S\n]*["']?({_OWN})\s*["']?\s*:""",
    }.items()
}
_SUFFIXES = {"gml": "gml", "graphml": "xml", "xml": "xml", "json": "json"}
_SUFFIXES |= {"yaml": "yaml", "yml": "yaml"}


def format_of(start: bytes) -> str | None:
    """The format family, guessed from a file's first bytes."""
    text = start_of(start)
    signed = (name for name, sign in _SIGNS.items() if sign.search(text))
    return next(signed, None) or ("edges" if is_edge_list(text) else None)


def format_named(path: Path) -> str | None:
    """The family of formats that a file's suffix names."""
    return _SUFFIXES.get(path.suffix.lower()[1:])


def read_network(
    path: Path,
    hints: Hints | None = None,
    other_json: Callable[[Any], Network | None] = lambda _: None,
) -> Network:
    """Read and check a network file. `other_json` may parse another JSON format, as MiniEdit's."""
    with reading(path):
        data = read_bytes(path)
        kind, named = format_of(data), format_named(path)
        if kind in (None, "edges"):  # trust the suffix, so a damaged file gets its parser's error
            kind = named or kind
        if kind is None:
            raise ValueError(UNKNOWN)
        # GML is Latin-1 by its specification, but mostly UTF-8 in practice.
        text = decode(data, {"gml": "latin-1", "json": None}.get(kind, "cp1252"))
        found = _parse(text, kind, named == "json", other_json)
        hints = hints or Hints()
        return to_network(found, hints) if isinstance(found, Graph) else hints.applied_to(found)


def _parse(
    text: str, kind: str, named_json: bool, other_json: Callable[[Any], Network | None]
) -> Graph | Network:
    if kind == "xml":
        root = parse_xml(text)
        if root.find("{*}topology/{*}nodes") is not None:
            return parse_domain(root)
        is_sndlib = root.find("{*}networkStructure") is not None
        return parse_sndlib_xml(root) if is_sndlib else parse_graphml(root)
    if kind == "gml":
        return parse_gml(text)
    text = plain_spaces(text)
    if kind == "json":
        try:
            data = load_json(text)
        except ValueError:
            if named_json:
                raise
            data = None  # YAML can begin like JSON
        if is_node_link(data):
            return parse_node_link(data)
        if other := other_json(data):
            return other
        if named_json:
            _check_own(data)
            return from_json(data, text, Network)
    parsers = {"sndlib": parse_native, "repetita": parse_repetita, "edges": parse_edge_list}
    if kind in parsers:
        return parsers[kind](text)
    try:
        return from_yaml(text, Network)
    except ValueError:
        _check_own(load_yaml(text)[0])
        raise


def _check_own(data: Any) -> None:
    """Refuse another program's document as a whole, rather than field by field."""
    names = [field_name(key) for key in data] if isinstance(data, dict) else []
    if names and not any(get_close_matches(n, Network.model_fields, 1, 0.75) for n in names[:100]):
        raise ValueError(UNKNOWN)
