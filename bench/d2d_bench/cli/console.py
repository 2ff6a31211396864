"""What the command prints. Results go to standard output, and all else to standard error."""

import contextlib
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator
from typing import Any

import rich.box
import rich.table
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from d2d_bench.support.messages import OnProgress
from d2d_bench.support.table_formats import Table, folded, split, widths

MISTAKE = 2  # the exit status after a user's mistake
INTERRUPTED = 130  # the exit status after Ctrl-C
_LOG_PAUSE_S = 10.0


def note(message: str) -> None:
    """Tell the user something beside the results."""
    print(message, file=sys.stderr)


def fail(message: str) -> int:
    """Report a mistake on one line, and return the exit status for it."""
    note(f"d2d-gym: {' '.join(message.split())}")
    return MISTAKE


def tell(lines: Iterable[str]) -> None:
    """Print sentences. On a terminal they break between words."""
    for line in lines:
        print(textwrap.fill(line, Console().width, break_long_words=False) if sys.stdout.isatty() else line)


def show(table: Table) -> None:
    """Print a table with headings of at most two lines. Columns beyond the terminal's width go on below."""
    for part in split(table, Console().width):
        grid, sizes = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True), widths(part)
        for i, (heading, width) in enumerate(zip(part.header, sizes, strict=True)):
            justify: Any = "left" if i < part.text_columns else "right"
            grid.add_column(Text("\n".join(folded(heading))), justify=justify, width=width)
        for row in part.rows:
            grid.add_row(*map(Text, row))
        Console(width=sum(sizes) + 3 * len(sizes) + 2).print(grid)


@contextlib.contextmanager
def progress() -> Iterator[OnProgress]:
    """Provide a function that shows a task's name, and how much of its total is done.

    Logs get a line at the end of each task, and a line every ten seconds while a task makes progress.
    """
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=None)
        shown = ("", 0)  # the last name, and how much of it was done
        noted_s = time.monotonic()

        def update(name: str, done: int, total: int) -> None:
            nonlocal shown, noted_s
            due = done == total or name != shown[0] or time.monotonic() - noted_s >= _LOG_PAUSE_S
            if due and done and (name, done) != shown and not console.is_terminal:
                note(f"{name}: {done}/{total}")
                noted_s = time.monotonic()
            if done < bar.tasks[0].completed or total != bar.tasks[0].total:
                bar.reset(task, total=total)
            shown = name, done
            bar.update(task, description=name, completed=done)

        yield update
