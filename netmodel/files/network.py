"""Network files in YAML, JSON, GraphML or GML."""

from pathlib import Path

from netmodel.files.document import read_document
from netmodel.files.gml import parse_gml
from netmodel.files.graph import to_network
from netmodel.files.graphml import parse_graphml
from netmodel.files.text import read_text, reading
from netmodel.network import Network


def read_network(path: Path) -> Network:
    """Read and check a network file. Its suffix tells the format, and the default is YAML."""
    with reading(path):
        match path.suffix.lower():
            case ".graphml" | ".xml":
                return to_network(parse_graphml(read_text(path)))
            case ".gml":  # Latin-1 by its specification, but mostly UTF-8 in practice
                return to_network(parse_gml(read_text(path, fallback="latin-1")))
        return read_document(path, Network)
