"""Arguments and options that several commands take."""

import functools
import inspect
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from algorithms.settings import BUILT_IN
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

#: The fields that a command line gives otherwise than Python does: their types and metavars.
_AS_TYPED: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(BUILT_IN, (str, "POLICY")),
    "params": (list[str] | None, "NAME=VALUE"),
    "events": (Path | None, "FILE"),
    "failing": (str | None, "KIND,..."),
}


def flags_from(argument: str, model: type[Model], panel: str) -> Callable[[Command], Command]:
    """Give a command one flag per field of `model`, and pass them to it as one `argument`."""
    hints, flags = get_type_hints(model), []
    for name, field in model.model_fields.items():
        hint, metavar = _AS_TYPED.get(name, (hints[name], None))
        option = typer.Option(
            _flag(name),
            metavar=metavar,
            help=field.description,
            rich_help_panel=panel,
            callback=_if_given,
        )
        default = None if isinstance(field.default, dict | tuple) else field.default
        kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[hint, option]
        flags.append(inspect.Parameter(name, kind, default=default, annotation=annotation))

    def build(**values: Any) -> Model:
        with naming_flags():
            return model.parse({name: v for name, v in values.items() if v is not None})

    return functools.partial(_inject, argument, build, flags)


@contextmanager
def naming_flags(fields: Container[str] | None = None) -> Iterator[None]:
    """Have an error in a model's fields name their flags: in any, or only in these `fields`."""
    try:
        yield
    except InputError as error:
        named = [(str(p.location[0]) if p.location else "", p.message) for p in error.problems]
        if fields is not None and not all(field in fields for field, _ in named):
            raise
        raise SluiceError("; ".join(f"{_flag(f)}: {message}" for f, message in named)) from None


def _if_given(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    """None for a flag that was left out, so that a model knows which of its fields were set."""
    source = context.get_parameter_source(parameter.name or "")
    return value if source and source.name != "DEFAULT" else None


def _flag(field: str) -> str:
    return "--param" if field == "params" else f"--{field.replace('_', '-')}"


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
