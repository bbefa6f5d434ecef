"""`sluice check`: what Sluice understands of a file."""

import json
import re
import stat
from pathlib import Path
from typing import Annotated, Any

import typer

from netmodel.demand import check_parts, endpoints_of, resolve
from netmodel.errors import InputError, SluiceError, unknown
from netmodel.fields import is_host_address
from netmodel.files.columns import column_for
from netmodel.files.edge_lists import header_of
from netmodel.files.network import UNKNOWN, format_named, format_of
from netmodel.files.requests import holds_requests, read_requests
from netmodel.files.table import NO_HEADER, recognised
from netmodel.files.text import START_BYTES, collecting_notices, notice, reading, start_of
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import Arrival
from sluice.cli.options import JsonOption
from sluice.networks import SCRIPT, file_in, is_file, load_network

_SECTIONS = ("switches", "links", "hosts", "servers", "functions")
_NETWORK_KEYS = re.compile(
    rf'"({"|".join([*Network.model_fields, "nodes"])})\s*"\s*:', re.IGNORECASE
)
#: Columns that links have, and requests do not.
_OF_LINKS = re.compile(r"link|edge|weight|cost|metric|capacity|length|distance", re.IGNORECASE)
_CHIEF_FIELDS = "source", "destinations", "mbps", "chain"
_NOR_REQUESTS = "nor is it a request file, whose header or keys are such as source and destinations"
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


def _is_network(name: str, requests_expected: bool) -> bool:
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
        kind = format_of(text.encode()) or format_named(file)
        if kind == "json":
            return bool(_NETWORK_KEYS.search(text))
        if kind == "edges":
            return _lists_links(start_of(start), requests_expected)
        return bool(kind)


def _lists_links(text: str, requests_expected: bool) -> bool:
    """Whether a table is an edge list rather than a request file. Both list pairs of names."""
    header = header_of(text)
    fields = {c.field: name for name in header if (c := column_for(name, Arrival, tell=False))}
    if requests_expected and "source" in fields:
        return False
    if not header and recognised(re.split(r"[\s,;|]+", text[:4096]), Arrival) > 1:
        return False
    if "source" not in fields:
        return True
    others = fields.keys() - {"source", "destinations", "id"}
    if not others:
        notice("read as a list of links, since no column has the rate of a request (mbps)")
        return True
    if others != {"mbps"}:
        return False
    # Two names and a rate could be either.
    if any(map(_OF_LINKS.match, header)):
        notice("read as a list of links; give --network to check it as requests")
        return True
    notice(f"read as requests; if it lists links, add ,speed={fields['mbps']} to its name")
    return False


def _report(name: str, spec: str | None) -> dict[str, Any]:
    if _is_network(name, bool(spec)):
        if spec:
            raise SluiceError(f"{name} is a network, and --network is for request files")
        network = load_network(name)
        sizes = {section: len(getattr(network, section)) for section in _SECTIONS}
        return {"kind": "network", "summary": sizes, "content": network.model_dump()}
    file = Path(name)
    try:
        rows = read_requests(file, Arrival)
    except SluiceError as error:
        if not spec and (NO_HEADER in str(error) or not _is_meant_for_requests(file)):
            raise SluiceError(f"{file}: {UNKNOWN}; {_NOR_REQUESTS}") from None
        raise
    if not rows:
        raise SluiceError(f"{file}: holds no requests")
    if spec:
        _check_names(file, rows, load_network(spec))
    summary: dict[str, float] = {
        "requests": len(rows),
        "multicast": sum(r.multicast for _, r in rows),
        "chains": sum(bool(r.chain) for _, r in rows),
        "mbps": round(sum(r.mbps or 0 for _, r in rows), 3),
    }
    content = [r.model_dump(exclude_defaults=True) for _, r in rows]
    return {"kind": "request", "summary": summary, "content": content}


def _is_meant_for_requests(file: Path) -> bool:
    """Whether a file that cannot be read is meant to hold requests, by the words at its start."""
    with reading(file), file.open("rb") as opened:
        start = opened.read(START_BYTES)
    words = re.findall(r"\w+", start_of(start))
    fields = {c.field for word in words if (c := column_for(word, Arrival, tell=False))}
    return holds_requests(start) or not words or not fields.isdisjoint(_CHIEF_FIELDS)


def _check_names(file: Path, rows: list[tuple[int, Arrival]], network: Network) -> None:
    """Check names against a network. Any host address passes, as the controller learns hosts."""
    network = network.with_hosts()
    ends, aliases = endpoints_of(network)
    links = {(link.a, link.b) for link in network.links}

    def locate(name: str) -> Endpoint:
        if end := ends.get(name) or aliases.get(name):
            return end
        if is_host_address(name):
            return Endpoint(name, "")
        raise LookupError(unknown("host or switch", name, sorted(ends)))

    for line, request in rows:
        try:
            demand = resolve("", request, locate, network.catalogue)
            check_parts(request, demand, network.dpids, links)
        except InputError as error:
            raise SluiceError(f"{file}: line {line}: {error}") from None
