"""What the tables of a report show."""

import math
from collections.abc import Callable

import numpy as np

from d2d_bench.reports.results import BOUND, Results, Row
from d2d_bench.support.estimates import Estimate
from d2d_bench.support.table_formats import Table, to_markdown, to_paragraph

# The heading, the factor and the format of each metric.
_SHARES = {"outage_share": ("cellular outage", 1, ".1%"), "silent_share": ("silent pairs", 1, ".1%")}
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
_SLOT_METRICS = {
    "data_bits": ("data delivered (Mbit)", 1e-6, ".4g"),
    "cellular_data_bits": ("cellular (Mbit)", 1e-6, ".4g"),
    "d2d_data_bits": ("D2D (Mbit)", 1e-6, ".4g"),
    "total_power_w": _METRICS["total_power_w"],
    **_SHARES,
    "switches": ("switches", 1, ".1f"),
    "charge_unused": ("charge unused", 1, ".1%"),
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


def percent(estimate: Estimate, sign: str = "") -> str:
    """Return a share, with a decimal where one matters."""
    return interval(estimate, sign + (".1f" if estimate.value > -1 else ".0f"), 100, "%")


def amount(value: float) -> str:
    """Return an objective, to at least four digits."""
    return format(value, ".0f" if abs(value) >= 999.95 else "#.4g")


def standing(report: Results) -> Table:
    """Return how each policy stands against the auction, the best baseline of slots, and the optimum or bound."""
    spec = "+.0f" if abs(report["auction"].objective.value) > 1000 else "+.3g"
    columns: dict[str, Callable[[Row], str]] = {objective_name(report): lambda row: amount(row.objective.value)}
    if not report.dynamics:
        columns["minus auction"] = lambda row: interval(row.difference, spec)
    if report.dynamics or not report.reference:
        columns["gain over auction"] = lambda row: percent(row.gain, "+")
    if report.dynamics:
        columns[f"lead over {report.best_baseline}"] = lambda row: interval(row.lead, "+.1f", 100)
    elif report.reference:
        columns[f"share of {report.reference}"] = lambda row: _figure(row.share_of_optimum.value, ".2%")
    if report.reference:
        columns["gap closed"] = lambda row: percent(row.gap_closed)
    columns["win/tie/loss"] = lambda row: f"{row.wins:.0f}/{row.ties:.0f}/{row.losses:.0f}"
    columns["time a slot (ms)" if report.dynamics else "time (ms)"] = lambda row: duration(row.seconds)
    rows = [[_label(name, row), *(show(row) for show in columns.values())] for name, row in report.rows.items()]
    return Table(["policy", *columns], rows)


def radio(report: Results) -> Table:
    """Return what each policy's choices do to the UEs."""
    shown = _SLOT_METRICS if report.dynamics else _METRICS | (_SHARES if is_protective(report) else {})
    rows = [
        [_label(name, row), *(format(factor * row.metrics[key], spec) for key, (_, factor, spec) in shown.items())]
        for name, row in report.rows.items()
        if row.metrics
    ]
    return Table(["policy", *(heading for heading, _, _ in shown.values())], rows)


def is_protective(report: Results) -> bool:
    """Return whether there is a floor or a cap, without which nobody is in outage or silent."""
    return bool(report.config["min_cellular_rate"] or report.config["power_caps_w"])


def objective_name(report: Results) -> str:
    """Return "total utility" where that is the objective."""
    papers = report.config["objective"] == "utility" and not report.config["min_cellular_rate"] and not report.dynamics
    return "total utility" if papers else "objective"


def title(report: Results) -> str:
    """Return which cases were used."""
    config, own = report.config, report.suite.startswith("own")
    name = report.suite.capitalize() if own else report.env_id + f" with {report.suite}" * (report.suite != "standard")
    count = _count(len(report.seeds), "episode" if report.dynamics else "cell")
    if report.dynamics and not own:
        count += f" of {_count(report.dynamics['num_slots'], 'slot')}"
    levels = f", {1 + len(config['power_caps_w'])} power levels" * bool(config["power_caps_w"])
    return f"{name}: {count}, {config['num_channels']} channels × {config['num_pairs']} pairs{levels}"


def notes(report: Results) -> list[str]:
    """Return what a reader of the tables has to know."""
    config, lines = report.config, []
    if objective_name(report) == "objective":
        floor = (
            f", with a penalty of {config['outage_penalty']:g} for each cellular UE below "
            f"{config['min_cellular_rate']:g} bit/s/Hz"
        )
        summed = ", summed over the slots" * bool(report.dynamics)
        lines.append(f"Objective: {config['objective']}{floor * bool(config['min_cellular_rate'])}{summed}.")
    if (report.dynamics or config["power_caps_w"]) and not config["min_cellular_rate"]:
        lines.append("Outage is a rate below min_cellular_rate, which is 0 here.")
    if report.reference:
        lines.append(f"Gap closed = (policy - auction) / ({report.reference} - auction).")
    if report.dynamics:
        lines.append(f"The lead is in points of gain, over the best reference: {report.best_baseline}.")
    if "fixed_power_auction" in report.runs and report.reference and config["fixed_power_w"] is None:
        lines.append(f"fixed_power_auction skips the power game, so the {report.reference} does not bound it.")
    lines.append("Brackets: paired 95% intervals. Times: median CPU time.")
    if report.reference == BOUND:
        lines.append(f"The bound {'is approximate, and ' * report.bound_is_approximate}knows all slots in advance.")
    elif not all(report.proven):
        lines.append(proofs(report))
    return lines + [
        f"{name} failed on seed {failure.seed}: {failure.message}" for name, failure in report.failures.items()
    ]


def proofs(report: Results) -> str:
    """Return how far from the optimum the best known values can be."""
    best = report[str(report.reference)].objective.value
    slack = (np.mean(report.upper_bounds) - best) / abs(best)
    bound = "approximate upper bound" if report.bound_is_approximate else "upper bound"
    proven = f"{sum(report.proven)} of {len(report.proven)} optima are proven."
    return f"{proven} The {bound} lies {slack:.2%} above the best known."


def markdown(report: Results) -> str:
    """Return the whole report."""
    tables = map(to_markdown, (standing(report), radio(report)))
    return "\n".join([f"{title(report)}\n", *tables, *map(to_paragraph, notes(report))])


def _figure(value: float, spec: str) -> str:
    return _NOTHING if math.isnan(value) else format(value, spec)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


def _label(name: str, row: Row) -> str:
    return name if row.runs == 1 else f"{name} ({row.runs} seeds)"
