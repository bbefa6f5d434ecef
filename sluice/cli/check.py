"""`sluice check`: what Sluice understands of a file."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from netmodel.errors import SluiceError, unknown
from netmodel.fields import is_host_address
from netmodel.files.requests import read_requests
from netmodel.files.text import collecting_notices, read_text, reading
from netmodel.network import Network
from netmodel.request import Arrival
from sluice.cli.options import JsonOption

_SECTIONS = ("switches", "links", "hosts", "servers", "functions")
_NETWORK = re.compile(
    rf"""(^|[{{,])[^\S\n]*["']?({"|".join(_SECTIONS)}|duplex)\s*["']?\s*:|<graphml|^\s*graph\s*\[""",
    re.IGNORECASE | re.MULTILINE,
)


def check(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A network or a request file.")],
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
    print(f"{file} is a valid {report['kind']} file ({counts})")
    for message in notices:
        print(f"notice: {message}")


def _report(file: Path, spec: str | None) -> dict[str, Any]:
    from netmodel.files.network import read_network
    from sluice.networks import load_network

    with reading(file):
        if file.exists() and not file.is_file():
            raise ValueError("not a regular file")
        is_network = file.suffix.lower() in (".gml", ".graphml", ".yaml", ".yml") or (
            _NETWORK.search(read_text(file)[:100_000])
        )
    if is_network:
        if spec:
            raise SluiceError(f"{file} is a network, and --network is for request files")
        network = read_network(file)
        sizes = {section: len(getattr(network, section)) for section in _SECTIONS}
        return {"kind": "network", "summary": sizes, "content": network.model_dump()}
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
