"""Prints JSON, and tables whose cells are plain text, never Rich markup."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_PIPE_WIDTH = 240


def print_json(value: Any) -> None:
    """Print an answer as the API gave it."""
    print(json.dumps(value, indent=2, ensure_ascii=False))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows under a title, or nothing if there are none."""
    table = Table(
        title=Text(title, "bold") if title else None, title_justify="left", box=box.SIMPLE_HEAD
    )
    for column in columns:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell_text(value)) for value in row))
    if table.row_count:
        console = Console()
        if not console.is_terminal:
            console.width = _PIPE_WIDTH
        with console.capture() as captured:
            console.print(table)
        print(
            *(line.rstrip() for line in captured.get().splitlines() if line.strip()), "", sep="\n"
        )


def cell_text(value: object) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return "-" if value is None else str(value)
