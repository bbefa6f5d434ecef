"""`sluice check`: what Sluice understands of a file."""

import json
import re
import stat
from pathlib import Path
from typing import Annotated, Any

import typer

from netmodel.errors import SluiceError, unknown
from netmodel.fields import is_host_address
from netmodel.files.network import format_of
from netmodel.files.requests import holds_requests, read_requests
from netmodel.files.table import recognised
from netmodel.files.text import START_BYTES, collecting_notices, reading, start_of
from netmodel.network import Network
from netmodel.request import Arrival
from sluice.cli.options import JsonOption
from sluice.networks import SCRIPT, file_in, is_file, load_network

_SECTIONS = ("switches", "links", "hosts", "servers", "functions")
_NETWORK_KEYS = re.compile(
    rf'"({"|".join([*Network.model_fields, "nodes"])})\s*"\s*:', re.IGNORECASE
)
#: With a folder or a suffix, a name is meant as a file even if there is none.
_PATH = re.compile(r"/|\.[A-Za-z]+$")


def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A request file, or any NETWORK.")],
    network: Annotated[
        str | None, typer.Option(help="Check the requests' names against this network.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Validate a network or a request file, and say what was understood."""
    with collecting_notices() as notices:
        try:
            report = _report(file, network)
        except SluiceError as error:
            if not as_json:
                raise
            print(json.dumps({"ok": False, "error": str(error)}))
            raise typer.Exit(1) from None
    if as_json:
        print(json.dumps({"ok": True, **report, "notices": list(notices)}))
        return
    counts = ", ".join(f"{name}: {count}" for name, count in report["summary"].items())
    print(f"{file} is a valid {report['kind']}{' file' if is_file(file) else ''} ({counts})")
    for message in notices:
        print(f"notice: {message}")


def _is_network(name: str) -> bool:
    if SCRIPT.fullmatch(name) or not (is_file(name) or _PATH.search(name)):
        return True
    if file_in(name) not in (name, None):
        return True
    with reading(file := Path(name)):
        if not stat.S_ISREG(file.stat().st_mode):
            raise ValueError("not a regular file")
        with file.open("rb") as opened:
            start = opened.read(START_BYTES)
    if holds_requests(start):
        return False
    # A request may name `switches` and `links` too, but only after the word `avoid`.
    text = start_of(start).lower().partition("avoid")[0].lstrip()
    kind, suffix = format_of(text.encode()), file.suffix.lower()
    if kind == "json":
        return bool(_NETWORK_KEYS.search(text))
    if kind == "edges":  # which a table of requests resembles, but for its header
        words = re.split(r"[\s,;|]+", text[:4096])
        return suffix not in (".csv", ".tsv") and recognised(words, Arrival) < 2
    return bool(kind) or suffix in (".gml", ".graphml", ".yaml", ".yml")


def _report(name: str, spec: str | None) -> dict[str, Any]:
    if _is_network(name):
        if spec:
            raise SluiceError(f"{name} is a network, and --network is for request files")
        network = load_network(name)
        sizes = {section: len(getattr(network, section)) for section in _SECTIONS}
        return {"kind": "network", "summary": sizes, "content": network.model_dump()}
    file = Path(name)
    rows = read_requests(file, Arrival)
    if not rows:
        raise SluiceError(f"{file}: holds no requests")
    if spec:
        _check_names(file, rows, load_network(spec))
    summary: dict[str, float] = {
        "requests": len(rows),
        "multicast": sum(r.multicast for _, r in rows),
        "chains": sum(bool(r.chain) for _, r in rows),
        "mbps": round(sum(r.mbps for _, r in rows), 3),
    }
    content = [r.model_dump(exclude_defaults=True) for _, r in rows]
    return {"kind": "request", "summary": summary, "content": content}


def _check_names(file: Path, rows: list[tuple[int, Arrival]], network: Network) -> None:
    ends = {host.name for host in network.with_hosts().hosts} | set(network.dpids)
    for line, request in rows:
        named = [("source", request.source), *(("destinations", d) for d in request.destinations)]
        for field, name in named:
            if name and name not in ends and not is_host_address(name):
                problem = unknown("host or switch", name, sorted(ends))
                raise SluiceError(f"{file}: line {line}: {field}: {problem}")
        for name in request.chain:
            if name not in network.catalogue:
                problem = unknown("function", name, list(network.catalogue))
                raise SluiceError(f"{file}: line {line}: chain: {problem}")
