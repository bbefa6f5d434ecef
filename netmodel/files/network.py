"""Network files in YAML or JSON."""

import json
from pathlib import Path

import yaml

from netmodel.errors import SluiceError
from netmodel.network import Network


def read_network(path: Path) -> Network:
    """Read and check a network file."""
    # PyYAML refuses JSON that is indented with tabs, and reads 1e3 as text.
    load = json.loads if path.suffix.lower() == ".json" else yaml.safe_load
    try:
        return Network.parse(load(path.read_bytes()))
    except OSError as error:
        raise SluiceError(f"{path}: {error.strerror}") from None
    except RecursionError:
        raise SluiceError(f"{path}: nested too deeply") from None
    except (yaml.YAMLError, ValueError) as error:
        raise SluiceError(f"{path}: {error}") from None
