"""What the command prints. Results go to standard output, and all else to standard error."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator

import rich.box
import rich.table
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from d2d_bench.support.table_formats import Table

MISTAKE, INTERRUPTED = 2, 130


def note(message: str) -> None:
    """Tell the user something beside the results."""
    print(message, file=sys.stderr)


def fail(message: str) -> int:
    """Report a mistake on one line, and return the exit status for it."""
    note(f"d2d-gym: {' '.join(message.split())}")
    return MISTAKE


def show(table: Table) -> None:
    """Print a table. Headings wrap, figures are never cut, and columns beyond the terminal's width go on below."""
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = [max(map(len, [*heading.split(), *cells])) for heading, *cells in columns]
    room = Console().width if sys.stdout.isatty() else math.inf
    groups = [[0]]
    for index in range(1, len(columns)):
        if len(groups[-1]) > 1 and sum(widths[i] + 2 for i in [*groups[-1], index]) > room:
            groups.append([0])
        groups[-1].append(index)
    for group in groups:
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for i in group:
            grid.add_column(
                Text(table.header[i]), justify="left" if i < table.text_columns else "right", width=widths[i]
            )
        for row in table.rows:
            grid.add_row(*(Text(row[i]) for i in group))
        Console(width=sum(widths[i] + 3 for i in group) + 2).print(grid)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Provide a function that shows a task's name, and how much of its total is done. Logs get a line for each task."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task, shown = bar.add_task("starting", total=None), ""

        def update(name: str, done: int, total: int) -> None:
            nonlocal shown
            if name != shown and not console.is_terminal:
                note(f"{name}: {done}/{total}")
            if done < bar.tasks[0].completed or total != bar.tasks[0].total:
                bar.reset(task, total=total)
            shown = name
            bar.update(task, description=name, completed=done)

        yield update
