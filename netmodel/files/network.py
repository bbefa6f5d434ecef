"""Network files in YAML or JSON."""

from pathlib import Path

import yaml

from netmodel.errors import InputError, SluiceError
from netmodel.network import Network


def read_network(path: Path) -> Network:
    """Read and check a network file."""
    try:
        return Network.parse(yaml.safe_load(path.read_bytes()))
    except OSError as error:
        raise SluiceError(f"{path}: {error.strerror}") from None
    except (yaml.YAMLError, InputError) as error:
        raise SluiceError(f"{path}: {error}") from None
