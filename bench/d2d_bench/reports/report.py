"""A report and its files."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from d2d_bench.reports import tables
from d2d_bench.reports.results import FORMAT, VERSION, Failure, Results, Run
from d2d_bench.support.table_formats import to_csv, to_latex
from d2d_gym.support.archive import checked_header
from d2d_gym.support.atomic import FilePath, write_text


class Report(Results):
    """`report["mine"].gap_closed` is a policy's headline figure, and `print(report)` shows the tables."""

    def __repr__(self) -> str:
        return tables.markdown(self)


def load_report(path: FilePath) -> Report:
    """Read a `results.json`, or the folder that holds one."""
    file = Path(path, "results.json") if Path(path).is_dir() else Path(path)
    content = checked_header(file.read_text("utf-8", errors="replace"), FORMAT, VERSION, file)
    try:
        content["runs"] = {name: [Run(**run) for run in runs] for name, runs in content["runs"].items()}
        content["failures"] = {name: Failure(**failure) for name, failure in content["failures"].items()}
        return Report(**{field.name: content[field.name] for field in dataclasses.fields(Report)})
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged: {type(error).__name__}: {error}") from None


def save_report(report: Report, folder: FilePath) -> None:
    """Write `results.json`, `cells.csv`, `table.md`, `table.tex` and two plots."""
    from d2d_bench.reports import plots  # Matplotlib is slow to import
    from d2d_bench.support.chart_style import save_chart

    out = Path(folder)
    write_text(out / "results.json", report.to_json())
    columns = [name for name in report.runs[report.reference][0].per_cell if name != "assignment"]
    write_text(
        out / "cells.csv", to_csv(["policy", "run", "seed", *columns, "assignment"], _cell_rows(report, columns))
    )
    write_text(out / "table.md", tables.markdown(report))
    write_text(out / "table.tex", "\n".join(map(to_latex, (tables.standing(report), tables.radio(report)))))
    for plot in (plots.gap_closed, plots.quality_against_time):
        save_chart(plot(report), out / plot.__name__)


def _cell_rows(report: Report, columns: list[str]) -> Iterator[list[object]]:
    for name in report.rows:
        for index, run in enumerate(report.runs[name]):
            for cell, seed in enumerate(report.seeds):
                assignment = " ".join(map(str, run.per_cell["assignment"][cell]))
                yield [name, index, seed, *(run.per_cell[column][cell] for column in columns), assignment]
