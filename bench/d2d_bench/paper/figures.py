"""Each figure as data: panels of curves with 95% bands."""

import functools
import math
from collections.abc import Callable, Iterator

from d2d_bench.paper.experiments import FITTED, FIXED, Experiments, Sweep, trio
from d2d_bench.support.chart_style import DASHED, DOTTED, PLAIN_LOOKS, SOLID, Look, looks_of
from d2d_bench.support.estimates import Estimate
from d2d_bench.support.line_charts import Curve, Level, Panel
from d2d_gym import Cell, Config, power_trace

_PER_UE = {
    "data": ("data_bits", "expected data per UE (Gbit)", 1e-9),
    "rate": ("rate", "rate per UE (bit/s/Hz)", 1.0),
    "lifetime": ("lifetime_h", "battery lifetime (h)", 1.0),
}
PAPER_RATIOS = {"data_bits": 2.5, "rate": 2.0, "lifetime_h": 1.25}
_LOOKS = dict(
    zip(("auction", "greedy", FIXED), looks_of(("auction", "greedy", "fixed_power_auction")).values(), strict=True)
)

Figures = Iterator[tuple[str, list[Panel]]]


def _mean(sweep: Sweep, key: tuple[str, str], factor: float = 1.0) -> list[Estimate]:
    return sweep.estimate(lambda means: factor * means[key])


def _curves(sweep: Sweep, metric: str, factor: float = 1.0, suffix: str = "") -> list[Curve]:
    """Return a metric's curve for each algorithm. That of the cellular UEs is solid, with full markers."""
    change = {"dashes": SOLID, "hollow": False} if "cellular" in suffix else {}
    return [
        Curve(name + suffix, sweep.points, _mean(sweep, (name, metric), factor), look._replace(**change))  # type: ignore[arg-type]
        for name, look in _LOOKS.items()
        if (name, metric) in sweep.samples
    ]


def _per_ue(sweep: Sweep, x_label: str, quantity: str) -> list[Panel]:
    metric, y_label, factor = _PER_UE[quantity]
    curves = _curves(sweep, f"d2d_{metric}", factor, ", D2D") + _curves(
        sweep, f"cellular_{metric}", factor, ", cellular"
    )
    return [Panel(x_label, y_label, curves)]


def _convergence(_: Experiments, base: Config) -> Figures:
    powers_mw = 1e3 * power_trace(Cell.sample(trio(base), seed=1), [0, 0], 0)
    curves = [
        Curve(label, range(len(powers)), [(power, math.nan, math.nan) for power in powers], look)
        for label, powers, look in zip(("cellular UE", "pair 0", "pair 1"), powers_mw.T, PLAIN_LOOKS, strict=True)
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


def _one_for_each(sweeps: dict[str, Sweep], view: Callable[[Sweep], list[Estimate]]) -> list[Curve]:
    return [Curve(name, s.points, view(s), look) for (name, s), look in zip(sweeps.items(), PLAIN_LOOKS, strict=False)]


def _loss(experiments: Experiments, _: Config) -> Figures:
    sweeps = {f"{count} pairs": experiments.loss(count) for count in (6, 18)}
    panels = []
    for quantity, (metric, *_rest) in _PER_UE.items():
        levels = [
            Level("the paper", PAPER_RATIOS[metric], Look("black", dashes=DASHED)),
            Level("our default", FITTED.extra_loss_db, Look("0.4", dashes=DOTTED), upright=True),
        ]
        curves = _one_for_each(sweeps, functools.partial(_ratio, metric=metric))
        panels.append(Panel("extra_loss_db (dB)", f"{quantity}: D2D / cellular", curves, levels))
    yield "loss_ratios", panels


def _change(sweep: Sweep, metric: str) -> list[Estimate]:
    return sweep.estimate(lambda m: 100 * (m["auction", metric] / m["auction", metric][0] - 1))


def _fairness(experiments: Experiments, base: Config) -> Figures:
    sweeps = {
        f"{k} × {d}": experiments.fairness(base.replace(num_channels=k, num_pairs=d)) for k, d in ((30, 18), (10, 20))
    }
    views: dict[str, Callable[[Sweep], list[Estimate]]] = {
        "Jain's index of the pairs' utility": lambda sweep: _mean(sweep, ("auction", "jain_index")),
        "change in Jain's index (%)": lambda sweep: _change(sweep, "jain_index"),
        "change in total utility (%)": lambda sweep: _change(sweep, "total_utility"),
    }
    yield "fairness", [Panel("penalty weight", y, _one_for_each(sweeps, view), log_x=True) for y, view in views.items()]


FIGURES: dict[str, Callable[[Experiments, Config], Figures]] = {
    "convergence": _convergence,
    "pairs": _pairs,
    "channels": _channels,
    "distance": _distance,
    "loss": _loss,
    "fairness": _fairness,
}
