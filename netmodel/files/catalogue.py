"""The real networks that topohub ships: the Internet Topology Zoo and SNDlib."""

import json
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

import yaml

from netmodel.errors import SluiceError, unknown
from netmodel.files.graph import to_network
from netmodel.files.measures import Hints
from netmodel.files.node_link import parse_node_link
from netmodel.files.text import notice, reading
from netmodel.network import Network

#: Each collection's folder in topohub.
COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}


def network_names(collection: str) -> list[str]:
    """The names of the networks in `zoo` or `sndlib`."""
    entries = (entry.name for entry in _folder(collection).iterdir())
    return sorted(name.removesuffix(".json") for name in entries if name.endswith(".json"))


def real_network(collection: str, name: str, hints: Hints | None = None) -> Network:
    """A network of `zoo` or `sndlib`, by its name in any case. SNDlib's have a demand matrix."""
    names = network_names(collection)
    found = next((known for known in names if known.casefold() == name.casefold()), None)
    if found is None:
        raise SluiceError(_not_found(collection, name, names))
    # topohub.get would decode the file by the locale, and leave it open.
    data = json.loads((_folder(collection) / f"{found}.json").read_bytes())
    graph = parse_node_link(data)
    # Some SNDlib networks have only the coordinates of a drawing. topohub takes those for degrees
    # too, which makes links of 19,000 km within one city.
    geographic = "lon" in graph.nodes[0].attributes
    edges = [
        edge._replace(attributes={"km": edge.attributes["dist"]} if geographic else {})
        for edge in graph.edges
    ]
    with reading(Path(f"{collection}:{found}")):
        if collection == "zoo" and len(graph.nodes) < (whole := _zoo_sizes()[found]):
            notice(f"TopoHub's copy has {len(graph.nodes)} of its {whole} nodes; {_whole(found)}")
        return to_network(graph._replace(edges=edges), hints or Hints())


@cache
def _zoo_sizes() -> dict[str, int]:
    """The number of nodes in each of the Zoo's own files."""
    sizes: dict[str, int] = yaml.safe_load((files(__package__) / "zoo.yaml").read_bytes())
    return sizes


def _whole(name: str) -> str:
    return f"for the whole network, load {name}.graphml from https://topology-zoo.org"


def _not_found(collection: str, name: str, names: list[str]) -> str:
    for known in _zoo_sizes() if collection == "zoo" else ():
        if known.casefold() == name.casefold():
            return f"zoo:{known} is not in TopoHub's copy of the Zoo; {_whole(known)}"
    message = unknown(f"{collection} network", name, names)
    if message.endswith("?)"):
        return message
    alike = [known for known in names if known.casefold().startswith(name[:2].casefold())]
    return f"{message} (some of the {len(names)}: {', '.join((alike or names)[:12])})"


def _folder(collection: str) -> Traversable:
    return files("topohub") / "data" / COLLECTIONS[collection]
