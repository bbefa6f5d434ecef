"""How to run the controller. Importing this does not import the framework."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from algorithms.settings import Settings
from netmodel.network import Network

Address = tuple[str, int]
Framework = Literal["os-ken", "ryu"]

#: Read once, when `ryu_apps.framework` is first imported.
FRAMEWORK_VARIABLE = "SLUICE_FRAMEWORK"


@dataclass(frozen=True)
class Config:
    """What a controller is started with. Port 0 in an address picks a free port."""

    state: Path
    network: Network = field(default_factory=Network)
    settings: Settings = field(default_factory=Settings)
    listen: Address = ("127.0.0.1", 8080)
    openflow: Address = ("127.0.0.1", 6653)


def spell(address: Address) -> str:
    """An address as HOST:PORT."""
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
