"""Tables and progress in the terminal."""

from collections.abc import Iterable
from typing import TypeVar

import rich.box
import rich.console
import rich.progress
import rich.table
from rich.text import Text

from mrsbench.reports.pages import Table

T = TypeVar("T")


def print_table(table: Table) -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, collapse_padding=True)
    for index, column in enumerate(table.columns):
        shown.add_column(Text(column), justify="right" if index and table.numeric else "left")
    for row in table.rows:
        shown.add_row(*map(Text, row))
    rich.console.Console().print(shown)


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    console = rich.console.Console(stderr=True)
    return rich.progress.track(
        items, description, total, console=console, transient=True, disable=not console.is_terminal
    )
