"""`sluice convert`: any network as a file of YAML or GraphML."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from netmodel.errors import SluiceError
from netmodel.files.text import collecting_notices
from sluice.cli.options import NetworkArgument
from sluice.networks import load_network


def convert(
    network: NetworkArgument,
    output: Annotated[
        Path | None,
        typer.Argument(
            metavar="[OUTPUT]", help="A .yaml or .graphml file. Without it, YAML is printed."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace OUTPUT if it exists.")] = False,
) -> None:
    """Write any network as YAML or GraphML."""
    from netmodel.files.export import as_graphml, as_yaml

    writers = {".yaml": as_yaml, ".yml": as_yaml, ".graphml": as_graphml}
    if (write := writers.get(output.suffix.lower()) if output else as_yaml) is None:
        raise SluiceError(f"{output}: the name must end in .yaml or .graphml")
    if output and output.exists() and not force:
        raise SluiceError(f"{output} exists; --force replaces it")
    with collecting_notices() as notices:
        text = write(load_network(network))
    for message in notices:
        print(f"notice: {message}", file=sys.stderr)
    if output:
        output.write_text(text, encoding="utf-8")
    else:
        typer.echo(text.encode(), nl=False)
