"""Arguments and options that several commands take."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from netmodel.errors import InputError, SluiceError, quote
from netmodel.fields import Model
from netmodel.tokens import TOKEN_VARIABLE, read_token
from sluice.client import DEFAULT_URL, Client

DEFAULT_STATE = Path(".sluice")

Command = Callable[..., None]

NETWORK_HELP = (
    "A file (YAML, GraphML, GML and more); a Mininet script (FILE.py, FILE.py:NAME,ARGS) or shape "
    "(tree,2); an example (mesh, geant, fattree); "
    "or zoo:NAME, sndlib:NAME, waxman:N, ba:N, fattree:K."
)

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


def flags_from(argument: str, model: type[Model], panel: str) -> Callable[[Command], Command]:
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
                    *([_flag(name)] if field.default is False else []),
                    help=field.description,
                    rich_help_panel=panel,
                    callback=_if_given,
                ),
            ],
        )
        for name, field in model.model_fields.items()
    ]

    def build(**values: Any) -> Model:
        try:
            return model.parse({name: v for name, v in values.items() if v is not None})
        except InputError as error:
            named = (f"{_flag(p.field)}: {p.message}" for p in error.problems)
            raise SluiceError("; ".join(named)) from None

    return functools.partial(_inject, argument, build, flags)


def _if_given(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    """None for a flag that was left out, so that a model knows which of its fields were set."""
    source = context.get_parameter_source(parameter.name or "")
    return value if source and source.name != "DEFAULT" else None


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _connect(
    *,
    url: Annotated[
        str, typer.Option("--url", envvar="SLUICE_URL", help="The controller's address.")
    ] = DEFAULT_URL,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"A file with the token (or set {TOKEN_VARIABLE})."),
    ] = None,
    ca: Annotated[
        Path | None,
        typer.Option(
            "--ca", metavar="FILE", envvar="SLUICE_CA", help="The CA to trust for an https URL."
        ),
    ] = None,
) -> Client:
    return Client(url, token=read_token(token_file, "--token-file", TOKEN_VARIABLE), ca=ca)


def with_client(command: Command) -> Command:
    """Give a command the flags that find a controller, and pass it a `client`."""
    return _inject("client", _connect, [*inspect.signature(_connect).parameters.values()], command)


def _inject(
    argument: str, build: Callable[..., Any], flags: list[inspect.Parameter], command: Command
) -> Command:
    """Replace one argument of a command by the flags that it is built from."""

    @functools.wraps(command)
    def run(**values: Any) -> None:
        values[argument] = build(**{flag.name: values.pop(flag.name) for flag in flags})
        command(**values)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
    run.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in own + flags}
    return run
