"""A report and its files."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from d2d_bench.reports import tables
from d2d_bench.reports.results import FORMAT, VERSION, Failure, Results, Run
from d2d_bench.support.encodings import printable
from d2d_bench.support.table_formats import to_csv, to_latex
from d2d_gym import Config
from d2d_gym.support.archive import checked_header
from d2d_gym.support.atomic import FilePath, write_text


class Report(Results):
    """`report["mine"].gap_closed` is a policy's headline figure, and `print(report)` shows the tables."""

    def __repr__(self) -> str:
        return printable(tables.markdown(self))


def load_report(path: FilePath) -> Report:
    """Read a `results.json`, or the folder that holds one."""
    file = Path(path, "results.json") if Path(path).is_dir() else Path(path)
    content = checked_header(file.read_text("utf-8", errors="replace"), FORMAT, VERSION, file)
    try:
        if content["version"] == 1:
            _upgrade(content)
        content["runs"] = {name: [Run(**run) for run in runs] for name, runs in content["runs"].items()}
        content["failures"] = {name: Failure(**failure) for name, failure in content["failures"].items()}
        return Report(**{field.name: content[field.name] for field in dataclasses.fields(Report)})
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged: {type(error).__name__}: {error}") from None


def _upgrade(content: dict[str, Any]) -> None:
    """Version 1 knew only the paper's objective on one cell, with no floor and no caps."""
    content.update(config=Config().to_dict() | content["config"], dynamics=None, baselines=["auction", "greedy"])
    for runs in content["runs"].values():
        for run in runs:
            totals = run["per_cell"]["total_utility"]
            run["per_cell"].update(objective=totals, outage_share=[0.0] * len(totals), silent_share=[0.0] * len(totals))


def save_report(report: Report, folder: FilePath) -> None:
    """Write `results.json`, `cells.csv`, `table.md`, `table.tex` and two plots."""
    from d2d_bench.reports import plots  # Matplotlib is slow to import

    out = Path(folder)
    write_text(out / "results.json", report.to_json())
    columns = [name for name in report.runs["auction"][0].per_cell if name != "assignment"]
    write_text(
        out / "cells.csv", to_csv(["policy", "run", "seed", *columns, "assignment"], _cell_rows(report, columns))
    )
    write_text(out / "table.md", tables.markdown(report))
    write_text(out / "table.tex", "\n".join(map(to_latex, (tables.standing(report), tables.radio(report)))))
    plots.save_plots(report, out)


def _cell_rows(report: Report, columns: list[str]) -> Iterator[list[object]]:
    for name in report.rows:
        for index, run in enumerate(report.runs[name]):
            for cell, seed in enumerate(report.seeds):
                values = {column: listed[cell] for column, listed in run.per_cell.items()}
                slots = (values["assignment"] or []) if report.dynamics else [values["assignment"]]
                assignment = ", ".join(" ".join(map(str, slot)) for slot in slots)
                yield [name, index, seed, *map(values.get, columns), assignment]
