"""Each figure as data: panels of curves with 95% bands."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from d2d_bench.paper.experiments import FITTED, Experiments, Sweep, trio
from d2d_bench.support.chart_style import COLOURS, new_chart, save_chart
from d2d_bench.support.estimates import Estimate
from d2d_bench.support.table_formats import to_csv
from d2d_gym import Cell, Config, power_trace
from d2d_gym.support.atomic import write_text

_PER_UE = {
    "data": ("data_bits", "expected data per UE (Gbit)", 1e-9),
    "rate": ("rate", "rate per UE (bit/s/Hz)", 1.0),
    "lifetime": ("lifetime_h", "battery lifetime (h)", 1.0),
}
PAPER_RATIOS = {"data_bits": 2.5, "rate": 2.0, "lifetime_h": 1.25}


class Curve(NamedTuple):
    """One line."""

    label: str
    x: Sequence[float]
    y: list[Estimate]
    colour: int
    dashed: bool = False


class Panel(NamedTuple):
    """One pair of axes, with the paper's value as a `level` and our default as a `mark`, where there are any."""

    x_label: str
    y_label: str
    curves: list[Curve]
    level: float | None = None
    mark: float | None = None
    log_x: bool = False


Figures = Iterator[tuple[str, list[Panel]]]


def _curves(sweep: Sweep, metric: str, factor: float = 1.0, suffix: str = "") -> list[Curve]:
    """Return a metric's curve for each algorithm."""

    def curve(colour: int, key: tuple[str, str]) -> Curve:
        values = sweep.estimate(lambda means: factor * means[key])
        return Curve(key[0] + suffix, sweep.points, values, colour, dashed="cellular" in suffix)

    return [curve(colour, key) for colour, key in enumerate(key for key in sweep.samples if key[1] == metric)]


def _per_ue(sweep: Sweep, x_label: str, quantity: str) -> list[Panel]:
    metric, y_label, factor = _PER_UE[quantity]
    curves = _curves(sweep, f"d2d_{metric}", factor, ", D2D") + _curves(
        sweep, f"cellular_{metric}", factor, ", cellular"
    )
    return [Panel(x_label, y_label, curves)]


def _convergence(_: Experiments, base: Config) -> Figures:
    powers_mw = 1e3 * power_trace(Cell.sample(trio(base), seed=1), [0, 0], 0)
    curves = [
        Curve(
            label, range(len(powers_mw)), [Estimate(power, math.nan, math.nan) for power in powers_mw[:, index]], index
        )
        for index, label in enumerate(("cellular UE", "pair 0", "pair 1"))
    ]
    yield "convergence", [Panel("iteration", "transmit power (mW)", curves)]


def _pairs(experiments: Experiments, base: Config) -> Figures:
    sweep, x_label = experiments.pairs(base), "number of D2D pairs"
    yield "pairs_sum_rate", [Panel(x_label, "system sum rate (bit/s/Hz)", _curves(sweep, "sum_rate"))]
    yield "pairs_power", [Panel(x_label, "system transmit power (W)", _curves(sweep, "total_power_w"))]
    for quantity in _PER_UE:
        yield f"pairs_{quantity}", _per_ue(sweep, x_label, quantity)


def _channels(experiments: Experiments, base: Config) -> Figures:
    yield "channels_data", _per_ue(experiments.channels(base), "number of channels (4 pairs)", "data")


def _distance(experiments: Experiments, base: Config) -> Figures:
    for quantity in _PER_UE:
        yield (
            f"distance_{quantity}",
            _per_ue(experiments.distance(base), "maximum D2D distance / cell radius", quantity),
        )


def _ratio(sweep: Sweep, metric: str) -> list[Estimate]:
    return sweep.estimate(lambda m: m["auction", f"d2d_{metric}"] / m["auction", f"cellular_{metric}"])


def _loss(experiments: Experiments, _: Config) -> Figures:
    sweeps = {f"{count} pairs": experiments.loss(count) for count in (6, 18)}
    panels = []
    for quantity, (metric, *_rest) in _PER_UE.items():
        curves = [
            Curve(label, sweep.points, _ratio(sweep, metric), i) for i, (label, sweep) in enumerate(sweeps.items())
        ]
        panels.append(
            Panel(
                "extra_loss_db (dB)", f"{quantity}: D2D / cellular", curves, PAPER_RATIOS[metric], FITTED.extra_loss_db
            )
        )
    yield "loss_ratios", panels


def _change(sweep: Sweep, metric: str) -> list[Estimate]:
    return sweep.estimate(lambda m: 100 * (m["auction", metric] / m["auction", metric][0] - 1))


def _fairness(experiments: Experiments, base: Config) -> Figures:
    sweeps = {
        f"{k} × {d}": experiments.fairness(base.replace(num_channels=k, num_pairs=d)) for k, d in ((30, 18), (10, 20))
    }
    views: dict[str, Callable[[Sweep], list[Estimate]]] = {
        "Jain's index of the pairs' utility": lambda sweep: _curves(sweep, "jain_index")[0].y,
        "change in Jain's index (%)": lambda sweep: _change(sweep, "jain_index"),
        "change in total utility (%)": lambda sweep: _change(sweep, "total_utility"),
    }
    yield (
        "fairness",
        [
            Panel(
                "penalty weight",
                y_label,
                [Curve(label, s.points, view(s), i) for i, (label, s) in enumerate(sweeps.items())],
                log_x=True,
            )
            for y_label, view in views.items()
        ],
    )


FIGURES: dict[str, Callable[[Experiments, Config], Figures]] = {
    "convergence": _convergence,
    "pairs": _pairs,
    "channels": _channels,
    "distance": _distance,
    "loss": _loss,
    "fairness": _fairness,
}


def save_figure(panels: list[Panel], stem: Path) -> None:
    """Write a figure as PNG and PDF, and its data as CSV."""
    figure, row = new_chart(len(panels), (6.0, 4.2) if len(panels) == 1 else (4.0, 3.6))
    for axes, panel in zip(row, panels, strict=True):
        for curve in panel.curves:
            value, low, high = zip(*curve.y, strict=True)
            style = "s--" if curve.dashed else "o-"
            axes.plot(curve.x, value, style, color=COLOURS[curve.colour], markersize=4, label=curve.label)
            axes.fill_between(curve.x, low, high, color=COLOURS[curve.colour], alpha=0.2, linewidth=0)
        if panel.level is not None:
            axes.axhline(panel.level, color="black", linestyle="--", linewidth=1, label="the paper")
        if panel.mark is not None:
            axes.axvline(panel.mark, color="0.4", linestyle=":", label="our default")
        if panel.log_x:
            axes.set_xscale("symlog", linthresh=panel.curves[0].x[1])
        elif len(panel.curves[0].x) <= 10:
            axes.set_xticks(panel.curves[0].x)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=2 if len(row) == 1 and len(labels) > 3 else 4, frameon=False
    )
    save_chart(figure, stem, ("png", "pdf"))
    rows = [
        [panel.y_label, curve.label, x, *("" if math.isnan(number) else number for number in y)]
        for panel in panels
        for curve in panel.curves
        for x, y in zip(curve.x, curve.y, strict=True)
    ]
    write_text(
        stem.with_suffix(".csv"), to_csv(["quantity", "curve", panels[0].x_label, "mean", "low_95", "high_95"], rows)
    )
