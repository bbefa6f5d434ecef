"""A progress bar, on a terminal only."""

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console

T = TypeVar("T")


def with_progress(title: str, items: Iterable[T], total: int | None = None) -> Iterable[T]:
    """The items, with a bar on standard error that goes away when they end."""
    from rich.progress import track  # most commands have no use for it

    console = Console(stderr=True)
    return track(
        items, title, total, console=console, transient=True, disable=not console.is_terminal
    )
