"""What the tables of a report show."""

import math

import numpy as np

from d2d_bench.reports.results import Results, Row
from d2d_bench.support.estimates import Estimate
from d2d_bench.support.table_formats import Table, escape_markdown, to_markdown

# The heading, the factor and the format of each metric.
_METRICS = {
    "sum_rate": ("sum rate (bit/s/Hz)", 1, ".1f"),
    "total_power_w": ("power (W)", 1, ".3f"),
    "cellular_data_bits": ("cellular data (Gbit)", 1e-9, ".0f"),
    "d2d_data_bits": ("D2D data (Gbit)", 1e-9, ".0f"),
    "cellular_lifetime_h": ("cellular life (h)", 1, ".1f"),
    "d2d_lifetime_h": ("D2D life (h)", 1, ".1f"),
    "jain_index": ("Jain's index", 1, ".3f"),
    "rate_p5": ("5th pct. rate", 1, ".2f"),
}
_NOTHING = "–"


def interval(estimate: Estimate, spec: str, factor: float = 1.0, unit: str = "") -> str:
    """Return "value [low, high]", without an interval that is undefined or a single point."""
    value, low, high = (format(factor * x, spec) for x in estimate)
    if math.isnan(estimate.value):
        return _NOTHING
    return f"{value}{unit}" + (
        "" if math.isnan(estimate.low + estimate.high) or estimate.low == estimate.high else f" [{low}, {high}]"
    )


def duration(seconds: float) -> str:
    """Return a time in ms, to about two digits."""
    return _NOTHING if math.isnan(seconds) else format(seconds * 1e3, ".2g" if seconds < 0.0099 else ",.0f")


def gap_closed(row: Row) -> str:
    """Return the headline figure, with a decimal where one matters."""
    return interval(row.gap_closed, ".1f" if row.gap_closed.value > -1 else ".0f", 100, "%")


def standing(report: Results) -> Table:
    """Return how each policy stands against the auction and the optimum."""
    header = [
        "policy",
        "total utility",
        "minus auction",
        f"share of {report.reference}",
        "gap closed",
        "win/tie/loss",
        "time (ms)",
    ]
    rows = [
        [
            _label(name, row),
            f"{row.total_utility.value:.0f}" if row.total_utility.value > 100 else f"{row.total_utility.value:.3g}",
            interval(row.difference, "+.0f" if row.total_utility.value > 1000 else "+.3g"),
            f"{row.share_of_optimum.value:.2%}",
            gap_closed(row),
            f"{row.wins:.0f}/{row.ties:.0f}/{row.losses:.0f}",
            duration(row.seconds),
        ]
        for name, row in report.rows.items()
    ]
    return Table(header, rows)


def radio(report: Results) -> Table:
    """Return the paper's metrics and the two measures of fairness."""
    rows = [
        [_label(name, row), *(format(factor * row.metrics[key], spec) for key, (_, factor, spec) in _METRICS.items())]
        for name, row in report.rows.items()
    ]
    return Table(["policy", *(heading for heading, _, _ in _METRICS.values())], rows)


def title(report: Results) -> str:
    """Return which cells were used."""
    name = {"standard": report.env_id, "own cells": "Own cells"}.get(
        report.suite, f"{report.env_id} with {report.suite}"
    )
    count = f"{len(report.seeds)} cell" + "s" * (len(report.seeds) > 1)
    return f"{name}: {count}, {report.config['num_channels']} channels × {report.config['num_pairs']} pairs"


def notes(report: Results) -> list[str]:
    """Return what a reader of the tables has to know."""
    lines = [f"Gap closed = (policy - auction) / ({report.reference} - auction).", "Brackets: paired 95% intervals."]
    if not all(report.proven):
        slack = np.mean(report.upper_bounds) / report[report.reference].total_utility.value - 1
        bound = "approximate upper bound" if report.bound_is_approximate else "upper bound"
        proven = f"{sum(report.proven)} of {len(report.proven)} optima are proven."
        lines.append(f"{proven} The {bound} lies {slack:.2%} above the best known.")
    return lines + [
        f"{name} failed on seed {failure.seed}: {failure.message}" for name, failure in report.failures.items()
    ]


def markdown(report: Results) -> str:
    """Return the whole report."""
    tables = map(to_markdown, (standing(report), radio(report)))
    return "\n".join([f"{title(report)}\n", *tables, *(f"{escape_markdown(note)}\n" for note in notes(report))])


def _label(name: str, row: Row) -> str:
    return name if row.runs == 1 else f"{name} ({row.runs} seeds)"
