"""The quantitative claims of the paper's simulation section, each with its test."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from d2d_bench.paper.experiments import AS_PRINTED, DISTANCES, FITTED, FIXED, Experiments, Samples, Series
from d2d_bench.paper.figures import LABELS, PAPER_RATIOS
from d2d_bench.reports.tables import interval
from d2d_bench.support.estimates import Estimate, mean_of
from d2d_bench.support.table_formats import Table, to_csv, to_markdown
from d2d_gym import Config
from d2d_gym.support.arrays import Floats
from d2d_gym.support.disk import write_text

TOLERANCE = 0.2  # the share by which our number may differ from the paper's
RULE = (
    f'A number holds if ours is within {TOLERANCE:.0%} of it. "> 0" holds if our whole 95% interval is above 0. '
    "A dash means that the curves do not cross."
)


class Claim(NamedTuple):
    """A statement, the paper's number for it (None: "above 0") and how we measure it."""

    text: str
    paper: float | None
    sweep: Callable[[Experiments, Config], Samples]
    statistic: Callable[[Series], Floats]

    def estimate(self, series: Series) -> Estimate:
        """Return the statistic of the means over the drops, with Student's interval on the jackknife's error."""
        count = next(iter(series.values())).shape[-1]
        means = {key: values.mean(-1, keepdims=True) for key, values in series.items()}
        all_but_one = {key: (count * means[key] - values) / (count - 1) for key, values in series.items()}
        with np.errstate(divide="ignore", invalid="ignore"):  # where curves do not cross
            value, spread = self.statistic(means).item(), mean_of((count - 1) * self.statistic(all_but_one).ravel())
        margin = spread.high - spread.value
        return Estimate(value, value - margin, value + margin)

    def holds(self, ours: Estimate) -> bool:
        """Tell by `RULE` whether our estimate bears out the claim."""
        return ours.low > 0 if self.paper is None else abs(ours.value - self.paper) <= TOLERANCE * self.paper


def _least_rise(curve: Floats) -> Floats:
    return np.asarray(np.diff(curve, axis=0).min(0))


def _growth(curve: Floats) -> Floats:
    return np.asarray(100 * (curve[-1] / curve[0] - 1))


def _lead(m: Series, first: str = "auction", second: str = "greedy", metric: str = "sum_rate") -> Floats:
    return m[first, metric] - m[second, metric]


def _d2d_advantage(metric: str, points: slice, m: Series) -> Floats:
    d2d, cellular = (m["auction", f"{kind}_{metric}"][points].mean(0) for kind in ("d2d", "cellular"))
    return np.asarray(100 * (d2d / cellular - 1))


def _sum_rate_rise(algorithm: str, m: Series) -> Floats:
    return _least_rise(m[algorithm, "sum_rate"])


def _crossing(algorithm: str, metric: str, m: Series) -> Floats:
    """Return the distance where the D2D curve falls to the cellular curve; NaN if it starts below or stays above."""
    lead = m[algorithm, f"d2d_{metric}"] - m[algorithm, f"cellular_{metric}"]
    after = (lead <= 0).argmax(0)[None]
    above, below = np.take_along_axis(lead, after - 1, 0), np.take_along_axis(lead, after, 0)
    distances = np.array(DISTANCES)
    crossing = distances[after - 1] + (distances[after] - distances[after - 1]) * above / (above - below)
    return np.where(after > 0, crossing, math.nan)


_PAIRS = Experiments.pairs
_CHANNELS = Experiments.channels
_DISTANCE = Experiments.distance
_D2D_DATA = ("auction", "d2d_data_bits")
_CELLULAR_DATA = ("auction", "cellular_data_bits")
_POWER = "total_power_w"

CLAIMS = (
    Claim("Iterations to converge, three UEs (mean)", 6, Experiments.convergence, lambda m: m["game", "rounds"]),
    *(
        Claim(f"Sum rate rises with D, {label} (least step)", None, _PAIRS, functools.partial(_sum_rate_rise, name))
        for name, label in LABELS.items()
    ),
    Claim("Auction's sum rate above greedy's (least lead)", None, _PAIRS, lambda m: _lead(m).min(0)),
    Claim("That lead grows with D (least step)", None, _PAIRS, lambda m: _least_rise(_lead(m))),
    Claim("That lead at D = 6 (%)", 10, _PAIRS, lambda m: 100 * _lead(m)[0] / m["greedy", "sum_rate"][0]),
    Claim(
        "Fixed power has the higher sum rate (least lead)", None, _PAIRS, lambda m: _lead(m, FIXED, "auction").min(0)
    ),
    Claim("Fixed power uses more power (least, W)", None, _PAIRS, lambda m: _lead(m, FIXED, "auction", _POWER).min(0)),
    Claim("System power rises with D (least step, W)", None, _PAIRS, lambda m: _least_rise(m["auction", _POWER])),
    Claim("Auction's power / greedy's", 1, _PAIRS, lambda m: m["auction", _POWER].sum(0) / m["greedy", _POWER].sum(0)),
    *(
        Claim(
            f"D2D {metric.partition('_')[0]} above cellular, {where} (%)",
            100 * (ratio - 1),
            _PAIRS,
            functools.partial(_d2d_advantage, metric, points),
        )
        for where, points in (("D = 6", slice(1)), ("all D", slice(None)))
        for metric, ratio in PAPER_RATIOS.items()
    ),
    Claim("D2D data stays level: D = 30 / D = 6", 1, _PAIRS, lambda m: m[_D2D_DATA][-1] / m[_D2D_DATA][0]),
    Claim("Cellular data falls from D = 6 to 30 (%)", None, _PAIRS, lambda m: -_growth(m[_CELLULAR_DATA])),
    Claim("D2D data rises from K = 5 to 30 (%)", None, _CHANNELS, lambda m: _growth(m[_D2D_DATA])),
    Claim("Cellular data rises from K = 5 to 30 (%)", None, _CHANNELS, lambda m: _growth(m[_CELLULAR_DATA])),
    Claim(
        "Cellular data rises more (points)",
        None,
        _CHANNELS,
        lambda m: _growth(m[_CELLULAR_DATA]) - _growth(m[_D2D_DATA]),
    ),
    Claim(
        "D2D data lost per 0.1 radius (steepest, %)",
        40,
        _DISTANCE,
        lambda m: 100 * (1 - m[_D2D_DATA][1:] / m[_D2D_DATA][:-1]).max(0),
    ),
    Claim("Data curves cross, auction (radii)", 0.8, _DISTANCE, functools.partial(_crossing, "auction", "data_bits")),
    Claim("Data curves cross, greedy (radii)", 0.6, _DISTANCE, functools.partial(_crossing, "greedy", "data_bits")),
    Claim(
        "D2D lifetime lost per 0.1 radius (mean, h)",
        2.5,
        _DISTANCE,
        lambda m: -np.diff(m["auction", "d2d_lifetime_h"], axis=0).mean(0),
    ),
    Claim("Lifetime curves cross (radii)", 0.8, _DISTANCE, functools.partial(_crossing, "auction", "lifetime_h")),
)


def check_claims(experiments: Experiments, out: Path) -> Table:
    """Test every claim under Table I as printed and under our default, and write `claims.md` and `claims.csv`."""
    table = Table(["claim", "paper", "as printed", "holds", "default", "holds"], [])
    rows = []
    for claim in CLAIMS:
        line = [claim.text, "> 0" if claim.paper is None else f"{claim.paper:g}"]
        for name, base in (("as printed", AS_PRINTED), ("default", FITTED)):
            ours = claim.estimate(claim.sweep(experiments, base).series)
            rows.append([*line[:2], name, *ours, claim.holds(ours)])
            line += [
                interval(ours, ".0f" if abs(ours.value) > 50 else ".1f" if abs(ours.value) > 5 else ".2f"),
                "yes" if claim.holds(ours) else "no",
            ]
        table.rows.append(line)
    write_text(out / "claims.md", f"{to_markdown(table)}\n{RULE}\n")
    write_text(out / "claims.csv", to_csv(["claim", "paper", "setting", "ours", "low_95", "high_95", "holds"], rows))
    return table
