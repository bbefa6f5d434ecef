"""How to run the controller. Importing this does not import the framework."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from algorithms.settings import Settings
from netmodel.errors import SluiceError, quote
from netmodel.fields import Model
from netmodel.network import Network
from ryu_apps.access import Access

Address = tuple[str, int]
Framework = Literal["os-ken", "ryu"]

#: Read once, when `ryu_apps.framework` is first imported.
FRAMEWORK_VARIABLE = "SLUICE_FRAMEWORK"
DEFAULT_STATE = Path(".sluice")
#: Ryu listens here too, and older Mininet scripts point here.
OLD_OPENFLOW_PORT = 6633


def _web_address(url: str) -> str:
    """The URL is not quoted back, since it often holds a secret."""
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise ValueError("must be a URL that begins with http:// or https://")


class Operation(Model):
    """How the controller keeps going. Each field is also a command-line flag."""

    best_effort: bool = Field(
        default=False, description="Forward what no request claims, below reserved traffic."
    )
    app: list[str] | None = Field(
        default=None,
        description="A module or a file with your own application to load. Repeatable.",
    )
    etcd: str | None = Field(
        default=None,
        description="Keep state in etcd, at URL or URL,URL..., and share the lead with standbys.",
    )
    lease_s: Annotated[int, Field(ge=2, le=3600)] = Field(
        default=3, description="For how many seconds a silent leader keeps the lead."
    )
    advertise: str | None = Field(
        default=None,
        description="The URL that standbys give for this controller (default: --listen).",
    )
    audit_s: Annotated[float, Field(ge=0.1, le=86_400)] = Field(
        default=5,
        description="How often the switches' tables are checked and mended.",
    )
    hold_down_s: Annotated[float, Field(ge=0, le=86_400)] = Field(
        default=30, description="How long a degraded chain keeps its instances and their state."
    )
    record: Path | None = Field(
        default=None, description="Add each call, event and count of bytes to this file."
    )
    webhook: Annotated[str, AfterValidator(_web_address)] | None = Field(
        default=None, description="Post each event to this URL."
    )


@dataclass(frozen=True)
class Config:
    """What a controller is started with. Port 0 in an address picks a free port."""

    state: Path
    network: Network = field(default_factory=Network)
    settings: Settings = field(default_factory=Settings)
    listen: Address = ("127.0.0.1", 8080)
    openflow: Address = ("127.0.0.1", 6653)
    operation: Operation = field(default_factory=Operation)
    access: Access = field(default_factory=Access)
    #: Whether switches may connect to the old port as well, if that is free.
    old_port_too: bool = False
    #: Loads the network again for a reload, and is told of one that differs. Both may block.
    read_network: Callable[[], Network] | None = None
    on_network: Callable[[Network], object] | None = None


def parse_address(text: str, flag: str) -> Address:
    """Split HOST:PORT. A port alone is on loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536):
        raise SluiceError(f"{flag}: expected HOST:PORT such as 127.0.0.1:8080, not {quote(text)}")
    return host.strip("[]") or "127.0.0.1", int(port)


def spell(address: Address) -> str:
    """An address as HOST:PORT."""
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
