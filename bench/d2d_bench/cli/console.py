"""What the command prints. Results go to standard output, and all else to standard error."""

import contextlib
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator

import rich.box
import rich.table
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from d2d_bench.support.table_formats import Table

MISTAKE, INTERRUPTED = 2, 130
_GAP = 2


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
    headings = list(map(_folded, table.header))
    columns = zip(headings, *table.rows, strict=True)
    widths = [max(map(cell_len, [*heading.splitlines(), *cells])) for heading, *cells in columns]
    groups = [[0]]
    for index in range(1, len(widths)):
        if len(groups[-1]) > 1 and sum(widths[i] + _GAP for i in [*groups[-1], index]) > Console().width:
            groups.append([0])
        groups[-1].append(index)
    for group in groups:
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for i in group:
            grid.add_column(Text(headings[i]), justify="left" if i < table.text_columns else "right", width=widths[i])
        for row in table.rows:
            grid.add_row(*(Text(row[i]) for i in group))
        Console(width=sum(widths[i] + 3 for i in group) + 2).print(grid)


def _folded(heading: str) -> str:
    """Break a heading once, where its longer line becomes shortest."""
    ways = [f"{heading[: gap.start()]}\n{heading[gap.end() :]}" for gap in re.finditer(" ", heading)]
    return min([heading, *ways], key=lambda way: max(map(len, way.splitlines()), default=0))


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
