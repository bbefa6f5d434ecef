"""Every way to name a network."""

from pathlib import Path

from mininet_topos.examples import EXAMPLES
from netmodel.errors import SluiceError, quote
from netmodel.files.network import read_network
from netmodel.network import Network


def load_network(spec: str) -> Network:
    """The network that `spec` names: a file or an example."""
    if Path(spec).is_file():
        return read_network(Path(spec))
    if spec in EXAMPLES:
        return read_network(EXAMPLES[spec])
    raise SluiceError(f"{quote(spec)} is neither a file nor an example ({', '.join(EXAMPLES)})")
