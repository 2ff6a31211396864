"""Each figure as data: panels of curves with 95% bands."""

import math
from collections.abc import Callable, Iterator

from d2d_bench.paper.experiments import FITTED, FIXED, Experiments, Samples, trio_powers_w
from d2d_bench.support.charts import DASHED, DOTTED, PLAIN_LOOKS, SOLID, Curve, Level, Look, Panel, looks_of
from d2d_bench.support.estimates import mean_of, ratio_of
from d2d_gym import Config

_PER_UE = {
    "data": ("data_bits", "expected data per UE (Gbit)", 1e-9),
    "rate": ("rate", "rate per UE (bit/s/Hz)", 1.0),
    "lifetime": ("lifetime_h", "battery lifetime (h)", 1.0),
}
PAPER_RATIOS = {"data_bits": 2.5, "rate": 2.0, "lifetime_h": 1.25}
LABELS = {"auction": "auction", "greedy": "greedy", FIXED: "auction at 50 mW"}

Figures = Iterator[tuple[str, list[Panel]]]


def _curves(samples: Samples, metric: str, factor: float = 1.0, suffix: str = "") -> list[Curve]:
    """Return a metric's curve for each algorithm."""
    return [
        Curve(LABELS[name] + suffix, samples.points, list(map(mean_of, factor * samples.series[name, metric])), look)
        for name, look in looks_of(LABELS).items()
        if (name, metric) in samples.series
    ]


def _per_ue(samples: Samples, x_label: str, quantity: str) -> list[Panel]:
    """Return the curves of both kinds of UE. The cellular UEs' lines are solid, with full markers."""
    metric, y_label, factor = _PER_UE[quantity]
    curves = _curves(samples, f"d2d_{metric}", factor, ", D2D")
    for curve in _curves(samples, f"cellular_{metric}", factor, ", cellular"):
        curves.append(curve._replace(look=curve.look._replace(dashes=SOLID, hollow=False)))
    return [Panel(x_label, y_label, curves)]


def _convergence(_: Experiments, base: Config) -> Figures:
    powers_mw = 1e3 * trio_powers_w(base, seed=1)
    curves = [
        Curve(label, range(len(powers)), [(power, math.nan, math.nan) for power in powers], look)
        for label, powers, look in zip(("cellular UE", "pair 0", "pair 1"), powers_mw.T, PLAIN_LOOKS, strict=True)
    ]
    yield "convergence", [Panel("iteration", "transmit power (mW)", curves)]


def _pairs(experiments: Experiments, base: Config) -> Figures:
    samples, x_label = experiments.pairs(base), "number of D2D pairs"
    yield "pairs_sum_rate", [Panel(x_label, "system sum rate (bit/s/Hz)", _curves(samples, "sum_rate"))]
    yield "pairs_power", [Panel(x_label, "system transmit power (W)", _curves(samples, "total_power_w"))]
    for quantity in _PER_UE:
        yield f"pairs_{quantity}", _per_ue(samples, x_label, quantity)


def _channels(experiments: Experiments, base: Config) -> Figures:
    yield "channels_data", _per_ue(experiments.channels(base), "number of channels (4 pairs)", "data")


def _distance(experiments: Experiments, base: Config) -> Figures:
    samples, x_label = experiments.distance(base), "maximum D2D distance / cell radius"
    for quantity in _PER_UE:
        yield f"distance_{quantity}", _per_ue(samples, x_label, quantity)


def _loss(experiments: Experiments, _: Config) -> Figures:
    default, panels = Level("our default", FITTED.extra_loss_db, Look("0.4", dashes=DOTTED), upright=True), []
    for quantity, (metric, *_rest) in _PER_UE.items():
        curves = []
        for count, look in zip((6, 18), PLAIN_LOOKS, strict=False):
            points, series = experiments.loss(count)
            ratios = map(ratio_of, series["auction", f"d2d_{metric}"], series["auction", f"cellular_{metric}"])
            curves.append(Curve(f"{count} pairs", points, list(ratios), look))
        paper = Level("the paper", PAPER_RATIOS[metric], Look("black", dashes=DASHED))
        panels.append(Panel("extra loss (dB)", f"{quantity}: D2D / cellular", curves, (paper, default)))
    yield "loss_ratios", panels


def _fairness(experiments: Experiments, base: Config) -> Figures:
    y_labels = "Jain's index of the pairs' utility", "change in Jain's index (%)", "change in total utility (%)"
    curves = []
    for (channels, pairs), look in zip(((30, 18), (10, 20)), PLAIN_LOOKS, strict=False):
        points, series = experiments.fairness(base.replace(num_channels=channels, num_pairs=pairs))
        changes = ([ratio_of(100 * (row - rows[0]), rows[0]) for row in rows] for rows in series.values())
        views = list(map(mean_of, series["auction", "jain_index"])), *changes
        curves.append([Curve(f"{channels} × {pairs}", points, y, look) for y in views])
    yield "fairness", [Panel("penalty weight", y, both, log_x=True) for y, *both in zip(y_labels, *curves, strict=True)]


FIGURES: dict[str, Callable[[Experiments, Config], Figures]] = {
    "convergence": _convergence,
    "pairs": _pairs,
    "channels": _channels,
    "distance": _distance,
    "loss": _loss,
    "fairness": _fairness,
}
