"""Network files in YAML, JSON, GraphML or GML."""

import json
from pathlib import Path

import yaml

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
            case ".json":  # PyYAML refuses JSON that is indented with tabs, and reads 1e3 as text
                return Network.parse(json.loads(read_text(path)))
        try:
            return Network.parse(yaml.safe_load(read_text(path)))
        except yaml.YAMLError as error:
            raise ValueError(str(error)) from None
