"""A report and its files."""

import dataclasses
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from d2d_baselines.toolkit import Note, task_of
from d2d_bench.reports import tables
from d2d_bench.reports.faults import ceiling_fault
from d2d_bench.reports.results import PLANS, Failure, Results, Row, Run, columns_against
from d2d_bench.support.estimates import Estimate
from d2d_bench.support.messages import printable
from d2d_bench.support.table_formats import to_csv
from d2d_gym import Config
from d2d_gym.support import checks
from d2d_gym.support.archive import checked_header
from d2d_gym.support.disk import FilePath, write_text
from d2d_gym.toolkit import IDS

FORMAT = "d2d-gym results"
VERSION = 5


class Report(Results):
    """The result of `evaluate`. `report["mine"]` is a policy's `Row`, and `print(report)` shows the tables.

    Attributes:
        env_id: The id that was played.
        config: The `Config` as a dict, with a function by its name and fingerprint. It is empty on a user's id.
        dynamics: The `Dynamics` as a dict, or None unless the id is a slotted id of d2d-gym.
        settings: The user's changes to the id, as text.
        suite: "standard", "changed settings", "own cells" or "own traces".
        seeds: Each episode's seed, or its index among the user's own drops or traces.
        versions: The versions of Python and of the packages that matter.
        baseline: The row that all others are paired with.
        references: The names of all the id's references, whether or not they played.
        baselines: The rows that are the id's references or, if there is no such row, the baseline.
        reference: An older name of `ceiling`, which is the row of the optimum or the bound, or None.
        upper_bounds: For each episode, an objective that no choice among the id's levels passes, or infinity.
        proven: For each episode, whether its optimum is proven. If any policy passed a proven optimum, all are False.
        bound_is_approximate: Whether `tolerance_w` is too wide for `upper_bounds` to be exact.
        columns: The figures and metrics of the first table. It has no percentages of an objective that is not
            positive for the baseline, is over the episode or gives a silent pair anything but 0.
        usual_columns: The `columns` for a baseline whose objective is positive.
        details: The metrics of the second table, or None for all.
        other_rules: The rows that play under other rules, and so have no share or gap.
        caveats: What limits the meaning of the numbers: each has a `text`, and the `rows` that it concerns, which are
            empty if it concerns the whole table. Every format of the tables shows the caveats.
        runs: For each row and training seed, what happened in each episode. `per_cell` and `rates` read it.
        failures: For each policy that failed, the seed and the message.
        sources: For each row and training seed, what the policy was: its "source" (the name or the path that was
            given, or "module:name" of an object), the "options" of its `Entry`, and the SHA-256 "checksum" of its
            weights, or None if it shows none. It is empty for files before version 5.
        command: The `d2d-gym` command that made the report, or None.
        knows: On a slotted id, what each row knows, as the column of that name has it.
        delays: With packets, how many of each row's packets had a delay of 0, 1, 2 and more slots, in all episodes.
    """

    def against(self, name: str) -> Self:
        """Return the same results with another baseline. Nothing is played again, and this report is unchanged.

        Args:
            name: The row that all others are to be paired with. It cannot be the optimum or the bound.
        """
        checks.choice("name", name, [row for row in self.runs if row != self.ceiling])
        return dataclasses.replace(
            self,
            baseline=name,
            baselines=[row for row in self.baselines if row in self.references or row != self.baseline] or [name],
            columns=columns_against(self.runs[name], self.usual_columns or self.columns),
        )

    def __repr__(self) -> str:
        return printable(tables.markdown(self))

    def _repr_markdown_(self) -> str:
        return tables.markdown(self)

    def to_json(self) -> str:
        """Return the whole report as JSON, with its rows and notes added so that a reader need not compute them."""
        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        derived = {"format": FORMAT, "version": VERSION, "rows": self.rows, "notes": tables.notes(self)}
        return json.dumps(_plain(derived | content), allow_nan=False)


def load_report(path: FilePath) -> Report:
    """Read a report that any version saved. Its intervals are computed afresh. No user's module is imported.

    Args:
        path: A `results.json`, or the folder that holds one.
    """
    file = Path(path, "results.json") if Path(path).is_dir() else Path(path)
    content = checked_header(file.read_text("utf-8", errors="replace"), FORMAT, VERSION, file)
    try:
        if content["version"] < 3:
            _upgrade_to_3(content)
        if content["version"] < 5:
            _upgrade_to_5(content)
        content["upper_bounds"] = [math.inf if bound is None else bound for bound in content["upper_bounds"]]
        content["caveats"] = [Note(**note) for note in content.get("caveats", ())]
        content["runs"] = {name: list(map(_run_of, runs)) for name, runs in content["runs"].items()}
        content["failures"] = {name: Failure(**failure) for name, failure in content["failures"].items()}
        report = Report(**{field.name: content[field.name] for field in dataclasses.fields(Report)})
        if content["version"] < 5 and (fault := ceiling_fault(report)):  # those releases did not check
            return dataclasses.replace(report, caveats=[fault, *report.caveats])
        return report
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged: {type(error).__name__}: {error}") from None


def save_report(report: Report, folder: FilePath) -> None:
    """Write `results.json`, `cells.csv`, `table.md`, `table.tex` and the plots.

    Args:
        report: What `evaluate` or `load_report` returned.
        folder: Where to write. It is made if need be, and files of those names are replaced.
    """
    from d2d_bench.reports import plots  # Matplotlib is slow to import

    out = Path(folder)
    write_text(out / "results.json", report.to_json())
    names = dict.fromkeys(name for runs in report.runs.values() for run in runs for name in run.per_cell)
    order = dict.fromkeys([*report.runs[report.baseline][0].per_cell, *names])
    columns = sorted(order, key=lambda name: name in PLANS)
    header = ["policy", "run", "seed", *map(report._column, columns), "note"]
    write_text(out / "cells.csv", to_csv(header, _case_rows(report, columns)))
    write_text(out / "table.md", tables.markdown(report))
    write_text(out / "table.tex", tables.latex(report))
    plots.save_plots(report, out)


def _upgrade_to_3(content: dict[str, Any]) -> None:
    if content["version"] == 1:  # it knew only the paper's objective on one-shot ids, with no floor and no caps
        content.update(dynamics=None, baselines=["auction", "greedy"])
        for run in (run for runs in content["runs"].values() for run in runs):
            totals = run["per_cell"]["total_utility"]
            run["per_cell"].update(objective=totals, outage_share=[0.0] * len(totals), silent_share=[0.0] * len(totals))
    config = content["config"] = Config().to_dict() | content["config"]
    shaping = {name: config[name] for name in ("min_cellular_rate", "power_caps_w")}
    task = task_of(checks.choice("env_id", content["env_id"], IDS), shaping | (content["dynamics"] or {}))
    other_rules = [name for name in content["runs"] if name == "fixed_power_auction" and not config["fixed_power_w"]]
    content.update(baseline="auction", settings={}, columns=task.columns, details=task.details, other_rules=other_rules)


def _upgrade_to_5(content: dict[str, Any]) -> None:
    """Add the fields of version 5. Earlier files do not list their id's references, so today's references stand in."""
    references = task_of(content["env_id"]).references if content["env_id"] in IDS else ()
    content.update(
        usual_columns=content["columns"],
        references=list(references),
        sources={},
        command=None,
        knows={},
        delays={},
    )


def _run_of(stored: dict[str, Any]) -> Run:
    return Run(**stored | {"rate_p5": math.nan} if stored["rate_p5"] is None else stored)


def _case_rows(report: Report, columns: list[str]) -> Iterator[list[object]]:
    for name in report.rows:
        note = " ".join([*tables.row_notes(report, name), *tables.utility_notes(report)])
        for index, run in enumerate(report.runs[name]):
            for case, seed in enumerate(report.seeds):
                values = (run.per_cell[column][case] if column in run.per_cell else None for column in columns)
                yield [name, index, seed, *(_spelled(x) if isinstance(x, list) else x for x in values), note]


def _spelled(plan: Any) -> str:
    """Put spaces between pairs, and commas between slots."""
    if not isinstance(plan, list):
        return "inf" if plan is None else str(plan)
    return (", " if any(isinstance(entry, list) for entry in plan) else " ").join(map(_spelled, plan))


def _plain(value: Any) -> Any:
    if isinstance(value, Row | Failure):
        value = vars(value)
    elif isinstance(value, Estimate | Note | Run):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
