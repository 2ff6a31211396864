"""The reports of a sweep, with their table and figure."""

import contextlib
import dataclasses
import math
import numbers
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d2d_bench.reports import tables
from d2d_bench.reports.metrics import GAP_FLOOR, OTHER_RULES, Metric
from d2d_bench.reports.report import Report
from d2d_bench.support.estimates import UNKNOWN, Estimate
from d2d_bench.support.messages import printable
from d2d_bench.support.table_formats import Table, to_csv, to_markdown, to_paragraph
from d2d_gym.support import checks
from d2d_gym.support.disk import FilePath, write_text

# The endings of settings' names, the longer ones first.
_UNITS = {
    "_dbm_hz": "dBm/Hz",
    "_m_s": "m/s",
    "_bits": "bit",
    "_hz": "Hz",
    "_db": "dB",
    "_ah": "A·h",
    "_m": "m",
    "_w": "W",
    "_v": "V",
    "_s": "s",
}
# For a metric whose label names another row at each value.
_MIXED_LABELS = {"lead": "lead over the best reference", "share_of_optimum": "share of best known"}
# For a setting, another that takes its place unless it is None.
_RULED_BY = {"max_power_w": "fixed_power_w", "speed_m_s": "fading_correlation", "carrier_hz": "fading_correlation"}


class Sweep(dict[Any, Report]):
    """A dict from each value of a setting to its `Report`. It prints as a table, and a notebook shows its figure.

    Args:
        name: The setting. It gives the x axis its label and unit.
        metric: What is shown, by its name in `Report.estimate`, or several of them.
    """

    def __init__(self, name: str, metric: str | Sequence[str] = "objective") -> None:
        super().__init__()
        self.name, self.metric = name, metric

    def save(self, folder: FilePath, metric: str | Sequence[str] | None = None) -> None:
        """Write `sweep.csv`, with every metric of every policy at each value, and draw `sweep.pdf` and `sweep.png`.

        Args:
            folder: Where the files go.
            metric: What to draw in place of the sweep's own `metric`. Several get a panel each.
        """
        # Matplotlib is slow to import.
        from d2d_bench.support.charts import Curve, Panel, looks_of, save_panels

        points = [value if _is_number(value) else text for value, text in names_of(self).items()]
        write_text(Path(folder, "sweep.csv"), self._csv(points))
        metrics = listed(metric or self.metric)
        looks = looks_of(self._policies().values())
        other_rules = {name for report in self.values() for name in report.other_rules}
        labels = {name: name + OTHER_RULES if name in other_rules else name for name in looks}
        panels = []
        for key in metrics:
            shown, series = self._series(key)
            curves = [
                Curve(labels[name], points, shown.factor * np.array(y), looks[name]) for name, y in series.items()
            ]
            floor = GAP_FLOOR if key == "gap_closed" else -math.inf
            panels.append(Panel(_label_of(self.name), shown.heading, curves, log_x=_is_geometric(points), floor=floor))
        warnings = [note for report in self.values() for key in metrics for note in _warnings_of(report, key)]
        notes = [*self._along_notes(), *tables.on_figures(*self.values()), *dict.fromkeys(warnings)]
        save_panels(panels, Path(folder, "sweep"), notes)

    def _csv(self, points: list[Any]) -> str:
        """Return a line for each value, policy and metric. The settings that change along the sweep come last."""
        along = self._along()
        lines = []
        for index, (point, report) in enumerate(zip(points, self.values(), strict=True)):
            others = [_number_or_text(texts[index]) for texts in along.values()]
            of_metric = {key: _notes_of(report, key) for key in ("lead", "total_utility")}
            for policy, row in report.rows.items():
                of_row = tables.row_notes(report, policy)
                for key, estimate in row.estimates.items():
                    if not math.isnan(estimate.value):
                        figures = ["" if math.isnan(number) else number for number in estimate]
                        note = " ".join(dict.fromkeys([*of_row, *of_metric.get(key, ())]))
                        lines.append([point, policy, key, *figures, note, *others])
        return to_csv([self.name, "policy", "metric", "mean", "low_95", "high_95", "note", *along], lines)

    def _other_settings(self) -> dict[str, list[str]]:
        """Return the text of each changed setting at each value, but not of the swept one or of its dataclass."""
        names = dict.fromkeys(name for report in self.values() for name in report.settings)
        swept = (self.name, self.name.partition(".")[0])
        return {x: [report.settings.get(x, "") for report in self.values()] for x in names if x not in swept}

    def _along(self) -> dict[str, list[str]]:
        """Return the other settings that differ between the values."""
        return {name: texts for name, texts in self._other_settings().items() if len(set(texts)) > 1}

    def _along_notes(self) -> list[str]:
        values = ", ".join(names_of(self).values())
        return [
            f"{name} changes along with {self.name}: it is {', '.join(texts)} at {values}."
            for name, texts in self._along().items()
        ]

    def _tables(self) -> list[tuple[str, Table]]:
        """Return a title and a table for each metric, with a row for each policy and a column for each value."""
        found = []
        for shown, series in map(self._series, listed(self.metric)):
            rows = [[name, *(tables.plus_minus(x, shown.spec, shown.factor) for x in y)] for name, y in series.items()]
            title = f"{shown.heading} against {' and '.join([self.name, *self._along()])}"
            found.append((title, Table(["policy", *names_of(self).values()], rows)))
        return found

    def _notes(self) -> list[str]:
        """Return what was played, what limits the numbers' meaning, and why any point is missing."""
        first, names = next(iter(self.values())), names_of(self)
        counts = " or ".join(dict.fromkeys(str(len(report.seeds)) for report in self.values()))
        lines = [f"{first.env_id}, {counts} {first.noun}s a value. ± is the longer side of a 95% interval."]
        fixed = {name: texts[0] for name, texts in self._other_settings().items() if len(set(texts)) == 1}
        lines += [*tables.settings_notes(fixed), *self._along_notes()]
        places: dict[str, list[str]] = {}
        for value, report in self.items():
            of_metrics = [note for key in listed(self.metric) for note in _notes_of(report, key)]
            for note in dict.fromkeys([*tables.caveats(report), *of_metrics]):
                places.setdefault(note, []).append(names[value])
        for note, at in places.items():
            lines.append(note if len(at) == len(self) else f"At {self.name}={', '.join(at)}: {note}")
        lines += self._flat_stretches()
        return lines + [gap for value, report in self.items() for gap in gaps(self.name, names[value], report)]

    def _flat_stretches(self) -> list[str]:
        """Return a sentence for each set of values among which no row's objective or shown metric moves."""
        keys, alike = dict.fromkeys(["objective", *listed(self.metric)]), dict[str, list[str]]()
        for value, text in names_of(self).items():
            means = [row.estimates.get(key, UNKNOWN).value for row in self[value].rows.values() for key in keys]
            alike.setdefault(" ".join(f"{mean:.12g}" for mean in means), []).append(text)
        first, other = next(iter(self.values())), _RULED_BY.get(self.name, "")
        ruling = (first.config | (first.dynamics or {})).get(other)
        cause = ""
        if ruling is not None:
            cause = f" {other}={ruling} takes its place: sweep that along with it, or set it to None."
        return [
            f"{self.name} changed nothing: every policy has the same {' and '.join(keys)} at {', '.join(texts)}."
            + cause
            for texts in alike.values()
            if len(texts) > 1
        ]

    def _policies(self) -> dict[str, str]:
        """Return the name of each row's line. If any value has only a "best known", the optima join its line."""
        names = dict.fromkeys(name for report in self.values() for name in report.rows)
        return {name: "best known" if name == "optimum" and "best known" in names else name for name in names}

    def _series(self, metric: str) -> tuple[Metric, dict[str, list[Estimate]]]:
        """Return how a metric is shown, and each policy's estimates of it, the highest first. A gap is NaN."""
        series: dict[str, list[Estimate]] = {}
        known: dict[str, Report] = {}
        lines = self._policies()
        for index, report in enumerate(self.values()):
            for name, row in report.rows.items():
                defined = {key: estimate for key, estimate in row.estimates.items() if not math.isnan(estimate.value)}
                known |= dict.fromkeys(defined, report)
                if metric in defined:
                    series.setdefault(lines[name], [UNKNOWN] * len(self))[index] = defined[metric]
        shown = known[checks.choice("metric", metric, known)].metric(metric)
        if len({report.metric(metric).unit for report in self.values()}) > 1:  # as when the objective itself is swept
            shown = Metric(metric)
        elif len({report.metric(metric).label for report in self.values()}) > 1:
            shown = shown._replace(label=_MIXED_LABELS.get(metric, metric))
            if metric == "lead" and not all(report._all_references_played for report in self.values()):
                shown = shown._replace(label="lead over the references shown")
        return shown, dict(sorted(series.items(), key=lambda item: -np.nanmean([x.value for x in item[1]])))

    def __repr__(self) -> str:
        if not self:
            return "{}"
        parts = [f"{to_paragraph(title)}\n{to_markdown(table)}" for title, table in self._tables()]
        return printable("\n".join([*parts, *map(to_paragraph, self._notes())]))

    def _repr_png_(self) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            self.save(folder)
            return Path(folder, "sweep.png").read_bytes()


def _warnings_of(report: Report, metric: str) -> list[str]:
    """Return what keeps a reader from taking a metric for more than it is."""
    if metric == "lead":
        return tables.lead_notes(report)
    return tables.utility_notes(report) if metric == "total_utility" else []


def _notes_of(report: Report, metric: str) -> list[str]:
    rival = [f"The lead is over {report.best_baseline}."] if metric == "lead" else []
    return rival + _warnings_of(report, metric)


def _number_or_text(text: str) -> float | str:
    """Return a setting's text as a number if it is one, as CSV would put an apostrophe before a text's minus sign."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def listed(metric: str | Sequence[str]) -> list[str]:
    """Return one metric or several as a list."""
    names = list(metric) if isinstance(metric, list | tuple) else [metric]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"metric must be a name or a list of names, got {metric!r}")
    return list(map(str, names))


def gaps(name: str, value: str, report: Report) -> list[str]:
    """Return a sentence for each policy that could not play a value."""
    return [f"At {name}={value}, {row} failed on seed {x.seed}: {x.message}" for row, x in report.failures.items()]


def names_of(values: Iterable[Any]) -> dict[Any, str]:
    """Return a name for each value. Those that would share one, as lambdas do, are numbered."""
    texts = {value: _text_of(value) for value in values}
    twins = {value: [other for other in texts if texts[other] == text] for value, text in texts.items()}
    return {x: f"{text} #{twins[x].index(x) + 1}" if len(twins[x]) > 1 else text for x, text in texts.items()}


def _text_of(value: Any) -> str:
    """Return a function's name, a dataclass with the fields that are changed, or a value without rounding noise."""
    if hasattr(value, "__name__"):
        return str(value.__name__)
    if dataclasses.is_dataclass(value):
        own: dict[Any, Any] = {field: getattr(value, field.name) for field in dataclasses.fields(value) if field.repr}
        changed = [f"{field.name}={_text_of(x)}" for field, x in own.items() if not np.array_equal(x, field.default)]
        return f"{type(value).__name__}({', '.join(changed)})"
    if isinstance(value, tuple):
        entries = ", ".join(map(_text_of, value))
        return f"({entries},)" if len(value) == 1 else f"({entries})"
    return str(float(f"{value:.12g}")) if isinstance(value, float) else re.sub(" at 0x[0-9a-fA-F]+", "", str(value))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _label_of(name: str) -> str:
    words = name.rpartition(".")[2]
    ending = next((ending for ending in _UNITS if words.endswith(ending)), "")
    spelt = {"num": "number of", "d2d": "D2D", "snr": "SNR", "enb": "eNB"}
    words = " ".join(spelt.get(word, word) for word in words.removesuffix(ending).split("_"))
    return f"{words} ({_UNITS[ending]})" if ending else words


def _is_geometric(points: list[Any]) -> bool:
    """Tell whether values that span a factor of ten or more lie more evenly on a logarithmic scale."""
    if len(points) < 3 or not all(_is_number(x) and x > 0 for x in points) or max(points) < 10 * min(points):
        return False
    linear, log = (np.diff(x).max() / np.ptp(x) for x in (np.sort(points), np.log(np.sort(points))))
    return bool(log < linear)
