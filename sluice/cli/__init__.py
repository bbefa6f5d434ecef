"""The `sluice` command. Commands import the engine and the framework only when they run."""

import sys
from typing import Annotated

import typer

from netmodel.errors import SluiceError
from sluice.cli import (
    agent,
    apply,
    backup,
    check,
    convert,
    demo,
    experiment,
    generate,
    history,
    inspect,
    lab,
    maintenance,
    play,
    requests,
    serve,
    simulate,
    usage,
)
from sluice.cli.options import Command
from sluice.version import VERSION

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sluice {VERSION}")
        raise typer.Exit


@app.callback()
def _sluice(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Decide which requests a network can carry, and make its switches carry exactly those."""


command: Command
for command in (demo.demo, serve.up, serve.controller, lab.lab, agent.agent, backup.restore):
    app.command(rich_help_panel="Run")(command)
app.add_typer(requests.app, name="request", rich_help_panel="Ask a controller")
for command in (
    apply.apply,
    requests.availability,
    history.events,
    inspect.topology,
    inspect.flows,
    inspect.instances,
    inspect.logs,
    inspect.trace,
    inspect.doctor,
    maintenance.drain,
    maintenance.optimize,
    maintenance.reload,
    backup.backup,
):
    app.command(rich_help_panel="Ask a controller")(command)
for command in (
    check.check,
    convert.convert,
    generate.generate,
    simulate.simulate,
    usage.usage,
    experiment.sweep,
    experiment.experiment,
):
    app.command(rich_help_panel="Study")(command)
app.command("exec", rich_help_panel="Lab", context_settings={"ignore_unknown_options": True})(
    lab.exec_
)
app.command(rich_help_panel="Lab")(lab.link)
app.command(rich_help_panel="Lab")(play.play)


def main() -> None:
    """Run the command line, reporting expected failures without a traceback."""
    try:
        app(prog_name="sluice")
    except SluiceError as error:
        sys.exit(f"sluice: {error}")
    except OSError as error:
        sys.exit(
            f"sluice: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}"
        )
