"""Arguments and options that several commands take."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from netmodel.errors import InputError, SluiceError, quote
from netmodel.fields import Model

DEFAULT_STATE = Path(".sluice")
DEFAULT_URL = "http://127.0.0.1:8080"

NETWORK_HELP = "A network file, or an example: mesh, geant, fattree."

NetworkArgument = Annotated[str, typer.Argument(metavar="NETWORK", help=NETWORK_HELP)]
StateOption = Annotated[
    Path, typer.Option(metavar="DIR", envvar="SLUICE_STATE", help="The folder for run-time state.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]


def parse_address(text: str, flag: str) -> tuple[str, int]:
    """Split HOST:PORT. A port alone is on loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536):
        raise SluiceError(f"{flag}: expected HOST:PORT such as 127.0.0.1:8080, not {quote(text)}")
    return host.strip("[]") or "127.0.0.1", int(port)


def flags_from(
    argument: str, model: type[Model], panel: str
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command one flag per field of `model`, and pass them to it as one `argument`."""
    hints = get_type_hints(model)
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=field.default,
            annotation=Annotated[
                hints[name],
                typer.Option(
                    *([f"--{name.replace('_', '-')}"] if field.default is False else []),
                    help=field.description,
                    rich_help_panel=panel,
                ),
            ],
        )
        for name, field in model.model_fields.items()
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            given = {name: values.pop(name) for name in model.model_fields}
            try:
                values[argument] = model.parse(given)
            except InputError as error:
                named = (f"--{p.field.replace('_', '-')}: {p.message}" for p in error.problems)
                raise SluiceError("; ".join(named)) from None
            command(**values)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
        run.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in own + flags}
        return run

    return decorate
