"""Arguments and options that several commands take."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from netmodel.errors import InputError, SluiceError
from netmodel.fields import Model
from netmodel.tokens import TOKEN_VARIABLE, read_token
from sluice.client import DEFAULT_URL, Client

Command = Callable[..., Any]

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


def flags_of(argument: str, build: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the flags of a function, and pass it what that returns as one `argument`."""
    return functools.partial(
        _inject, argument, build, [*inspect.signature(build).parameters.values()]
    )


def _inject(
    argument: str, build: Callable[..., Any], flags: list[inspect.Parameter], command: Command
) -> Command:
    """Replace one argument of a command by the flags that it is built from."""

    @functools.wraps(command)
    def run(**values: Any) -> Any:
        values[argument] = build(**{flag.name: values.pop(flag.name) for flag in flags})
        return command(**values)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
    run.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in own + flags}
    return run


#: Gives a command the flags that find a controller, and passes it a `client`.
with_client = flags_of("client", _connect)
