"""What the commands for requests have in common."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from netmodel.errors import SluiceError, quote
from netmodel.files.values import normalise
from netmodel.labels import read_labels
from netmodel.ports import read_ports
from sluice.client import ApiError

IdArgument = Annotated[str, typer.Argument(metavar="ID", help="The request's id.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Decide, but change nothing.")]
SwitchesOption = Annotated[
    bool, typer.Option("--protect-switches", help="Book a backup that shares no switch either.")
]
PathOption = Annotated[
    list[str] | None, typer.Option(metavar="SWITCH,...", help="The switches to follow exactly.")
]
ApartOption = Annotated[
    list[str] | None, typer.Option(metavar="ID,...", help="Requests to share no link with.")
]
AvoidOption = Annotated[
    list[str] | None, typer.Option(metavar="SWITCH,...", help="Switches to stay off.")
]
AvoidLinkOption = Annotated[
    list[str] | None, typer.Option(metavar="SWITCH,SWITCH", help="A link to stay off. Repeatable.")
]
LabelOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="A label of your own, to find it by. Repeatable."),
]
SelectorOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME[=VALUE]", help="Those with this label. If repeated, with all."),
]

#: The exit status of a rejection, distinct from errors (1) and misuse (2).
REJECTED = 3


def _amount(meaning: str, field: str, expected: str, metavar: str) -> Any:
    def parse(text: str) -> float:
        with suppress(ValueError):
            return float(text)
        with suppress(ValueError):
            return float(normalise(text, float, (field,)))
        raise typer.BadParameter(f"expected {expected}, not {quote(text)}")

    return typer.Option(help=meaning, parser=parse, metavar=metavar)


def rate(meaning: str) -> Any:
    """An option in Mbit/s, which may have a unit."""
    return _amount(meaning, "mbps", "Mbit/s, or a rate such as 200k", "RATE")


def size(meaning: str) -> Any:
    """An option in megabytes, which may have a unit."""
    return _amount(meaning, "megabytes", "megabytes, or a size such as 2GB", "SIZE")


def ports(end: str) -> Any:
    """An option that is a port or a range of them."""
    meaning = f"Match this {end} port, or a range such as 5000-5100."
    return typer.Option(help=meaning, parser=read_ports, metavar="PORTS")


def instant(when: str = "When to start") -> Any:
    """An option that is a time, which may count from now."""

    def parse(text: str) -> str:
        if text.startswith("+"):
            with suppress(ValueError):
                wait_s = float(normalise(text, float, ("start_s",)))
                return str(round(time.time() + wait_s, 3))
            raise typer.BadParameter(f"expected a wait such as +90 or +2h, not {quote(text)}")
        return text

    meaning = f"{when}: a Unix time, 2030-01-31T09:00:00Z, or from now, as +90 or +2h."
    return typer.Option(help=meaning, parser=parse, metavar="TIME")


def names(options: list[str] | None) -> list[str]:
    """Split each value of a repeatable option at its commas."""
    return [name.strip() for given in options or () for name in given.split(",")]


def avoided(switches: list[str] | None, links: list[str] | None) -> dict[str, Any] | None:
    """The field `avoid`, if anything is given for it."""
    parts = {"switches": names(switches), "links": [names([link]) for link in links or ()]}
    return {kind: some for kind, some in parts.items() if some} or None


def labels(pairs: list[str] | None) -> dict[str, str]:
    """The labels that `--label` gives."""
    try:
        return read_labels(pairs or ())
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--label") from None


@contextmanager
def by_line(path: Path, numbered: Sequence[tuple[int, object]]) -> Iterator[None]:
    """Restates the controller's complaint about one of a file's requests, with its line."""
    try:
        yield
    except ApiError as error:
        if found := re.match(r"requests\[(\d+)\]\.(.*)", str(error), re.DOTALL):
            line, _ = numbered[int(found[1])]
            raise SluiceError(f"{path}: line {line}: {found[2]}") from None
        raise
