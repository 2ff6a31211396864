"""The result of a comparison, and the figures that follow from it."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_baselines.toolkit import Note, unused
from d2d_bench.reports.metrics import FIGURES, METRICS, SLOT_METRICS, Metric, objective_metric, without_shares
from d2d_bench.support.estimates import UNKNOWN, Estimate, mean_of, quantile_of, ratio_of
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats

BOUND = "hindsight bound"
CEILINGS = ("optimum", "best known", BOUND)
TIE = 1e-9  # scores that differ by no more than this share of the baseline's objective are a tie
PLANS = ("assignment", "cap_w")
_OWN_COLUMNS = (*FIGURES, "return", "policy", "run", "seed", "note")


@dataclasses.dataclass(frozen=True)
class Failure:
    """The first case on which a policy raised or gave no valid assignment."""

    seed: int
    message: str


class Run(NamedTuple):
    """One policy, or one training seed of it, on every case."""

    per_cell: dict[str, list[Any]]  # the metrics, `seconds`, `assignment` and any continuous `cap_w`
    rate_p5: float  # over all UEs of all cases
    rates: list[list[float]] | None = None  # [case][UE], the cellular UEs first, to six digits


def columns_against(baseline: Sequence[Run], usual_columns: Sequence[str]) -> list[str]:
    """Return the first table's columns. Percentages of a baseline whose objective is not positive mean nothing."""
    total = sum(score for run in baseline for score in run.per_cell["objective"])
    return list(usual_columns) if total > 0 else without_shares(usual_columns)


@dataclasses.dataclass(frozen=True)
class Row:
    """How a policy stands. Each figure is a ratio of means over the episodes, with a paired 95% interval.

    Attributes:
        runs: How many training seeds make the row. With several, the counts below are means over them.
        objective: The mean score: the id's objective, or on a user's id the return.
        total_utility: The mean of Σ rate × lifetime over all UEs, in bit/s/Hz × h. It leaves out switch costs, empty
            batteries and penalties, so it can rank rows otherwise than `objective`, by which tables rank them.
        difference: objective − baseline.
        gain: (objective − baseline) / `|baseline|`.
        lead: (objective − the objective of `Report.best_baseline`) / `|baseline|`.
        share_of_optimum: objective / (optimum or bound). It is NaN if the optimum or bound is not positive, and for a
            policy that plays under other rules.
        gap_closed: (objective − baseline) / (optimum or bound − baseline). It is NaN under other rules, and where
            the baseline leaves no gap.
        wins: On how many episodes the policy is above the baseline.
        ties: On how many episodes it differs from the baseline by at most 1e-9 of the baseline's objective.
        losses: On how many episodes it is below the baseline.
        metrics: The mean of each number in the env's last `info`.
        seconds: The median CPU time of a drop, of a slot or of an episode of a user's id. NaN for a stored optimum.
        estimates: All these figures and metrics by name, with their intervals. It adds "share_of_baseline", the mean
            over the episodes of objective / baseline. A metric with a figure's name gets `info_` before it.
    """

    runs: int
    total_utility: Estimate
    difference: Estimate
    share_of_optimum: Estimate
    gap_closed: Estimate
    wins: float
    ties: float
    losses: float
    metrics: dict[str, float]
    seconds: float
    objective: Estimate = UNKNOWN
    gain: Estimate = UNKNOWN
    lead: Estimate = UNKNOWN
    estimates: dict[str, Estimate] = dataclasses.field(default_factory=dict, repr=False)


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """What each policy did on each case. `Report` describes the fields."""

    env_id: str
    config: dict[str, Any]
    suite: str
    seeds: list[int]
    versions: dict[str, str]
    reference: str | None
    upper_bounds: list[float]
    proven: list[bool]
    bound_is_approximate: bool
    runs: dict[str, list[Run]]
    failures: dict[str, Failure]
    dynamics: dict[str, Any] | None = None
    baselines: Sequence[str] = ("auction", "greedy")
    baseline: str = "auction"
    settings: dict[str, str] = dataclasses.field(default_factory=dict)
    columns: Sequence[str] = ("difference", "gap_closed")
    details: Sequence[str] | None = None
    other_rules: Sequence[str] = ()
    caveats: Sequence[Note] = ()
    usual_columns: Sequence[str] = ()
    references: Sequence[str] = ()
    sources: dict[str, list[dict[str, Any]]] = dataclasses.field(default_factory=dict)
    command: str | None = None
    knows: dict[str, str] = dataclasses.field(default_factory=dict)
    delays: dict[str, list[int]] = dataclasses.field(default_factory=dict)

    @property
    def ceiling(self) -> str | None:
        """The name of the row that shares and gaps refer to, or None if there is no such row.

        It is "optimum" if all optima are proven, "best known" if some are not, or else "hindsight bound".
        """
        return self.reference

    @property
    def _has_shares(self) -> bool:
        """Whether percentages of the objective mean anything."""
        return any(key in FIGURES and key not in ("difference", "gap_closed") for key in self.columns)

    @functools.cached_property
    def _has_gap(self) -> bool:
        """Whether there is a ceiling above the baseline."""
        top, base = (self.per_cell(name, "objective").mean() for name in (self.ceiling or self.baseline, self.baseline))
        return bool(top - base > TIE * abs(base))

    @property
    def _all_references_played(self) -> bool:
        """Whether `best_baseline` is the best of the id's references, and not only of those in this table."""
        return bool(self.references) and all(name in self.baselines and name in self.runs for name in self.references)

    @functools.cached_property
    def best_baseline(self) -> str:
        """The row that `Row.lead` refers to: of the references that played, the one with the highest mean objective.

        If no reference played, it is the baseline.
        """
        played = [name for name in self.baselines if name in self.runs] or [self.baseline]
        return max(played, key=lambda name: self.per_cell(name, "objective").mean())

    @functools.cached_property
    def rows(self) -> dict[str, Row]:
        """Every policy's row: the best first, and those under other rules last."""
        rows = {name: self._row(name) for name in self.runs}
        order = sorted(rows, key=lambda x: (x in self.other_rules, -rows[x].objective.value, x != self.ceiling))
        return {name: rows[name] for name in order}

    @property
    def noun(self) -> str:
        """What one seed plays: a "drop" on a one-shot id, and otherwise an "episode"."""
        return "drop" if self.config and not self.dynamics else "episode"

    def __getitem__(self, name: str) -> Row:
        if name in self.failures:
            raise KeyError(f"{name!r} failed on seed {self.failures[name].seed}: {self.failures[name].message}")
        return self.rows[name]

    def per_cell(self, name: str, metric: str | None = None) -> Floats:
        """Return a policy's metric on every episode.

        Args:
            name: The row. The hindsight bound has only an "objective".
            metric: "objective", "seconds" or a key of `Row.metrics`. On d2d-gym's ids the default is "total_utility",
                with a warning where the table ranks by another objective. On other ids the default is "objective".

        Returns:
            An array of shape (training seeds, episodes), with NaN where an episode lacks the metric.
        """
        if metric is None:
            metric = "total_utility" if self.config else "objective"
            if self.config and (
                self.config["objective"] != "utility" or self.config["min_cellular_rate"] or self.dynamics
            ):
                message = f"per_cell({name!r}) gives total_utility, but the table ranks by the objective."
                warnings.warn(f"{message} Name the metric: per_cell({name!r}, 'objective').", stacklevel=2)
        runs, missing = self.runs[name], [None] * len(self.seeds)
        if not any(metric in run.per_cell for run in runs):
            raise KeyError(f"{name} has no metric {metric!r}. {checks.suggestion(metric, runs[0].per_cell)}")
        return np.array([run.per_cell.get(metric, missing) for run in runs], dtype=float)

    def estimate(self, name: str, metric: str = "objective") -> Estimate:
        """Return a policy's figure or metric with its 95% interval.

        Args:
            name: The row.
            metric: A key of `Row.estimates` in any row. A row that lacks it gives NaN.
        """
        checks.choice("metric", metric, dict.fromkeys(key for row in self.rows.values() for key in row.estimates))
        return self[name].estimates.get(metric, UNKNOWN)

    def metric(self, metric: str) -> Metric:
        """Return the label, the unit and the factor with which a figure or metric is shown.

        Args:
            metric: A key of `Row.estimates`.
        """
        if metric == "objective":
            settings = self.config | (self.dynamics or {})
            return objective_metric(settings, slotted=bool(self.dynamics)) if settings else Metric("return")
        known = SLOT_METRICS if self.dynamics else METRICS
        if metric not in (known if self.config else FIGURES):
            return Metric(self._column(metric))
        names = {"baseline": self.baseline, "ceiling": self.ceiling, "best": self.best_baseline}
        uplink = "V2I" if "d2d_gym.scenarios:Streets" in str(self.config.get("scenario")) else "cellular"
        shown = known[metric]._replace(label=known[metric].label.format(**names, uplink=uplink))
        return shown._replace(unit=self.metric("objective").unit) if metric == "difference" else shown

    def rates(self, name: str) -> dict[str, Floats]:
        """Return the rate of every UE in every episode and training seed of a policy, in bit/s/Hz.

        On a slotted id the rate is the UE's mean over the slots, before what switches and an empty battery take away.

        Args:
            name: The row.

        Returns:
            A flat array under "D2D", and another under "cellular" if there are cellular UEs. The dict is empty for the
            hindsight bound, on a user's id, and for files of versions 1 and 2.
        """
        if any(run.rates is None for run in self.runs[name]):
            return {}
        cellular, d2d = np.split(np.array([run.rates for run in self.runs[name]]), [-self.config["num_pairs"]], axis=-1)
        return {kind: rates.ravel() for kind, rates in (("cellular", cellular), ("D2D", d2d)) if rates.size}

    def _column(self, key: str) -> str:
        """Return the heading for a key of `info`: the key, with `info_` before it if a table has such a column."""
        if key not in _OWN_COLUMNS:
            return key
        return unused(key, {name for runs in self.runs.values() for run in runs for name in run.per_cell})

    def _row(self, name: str) -> Row:
        runs = self.runs[name]
        keys = dict.fromkeys(key for run in runs for key in run.per_cell if key not in (*PLANS, "seconds"))
        samples = {key: self.per_cell(name, key) for key in keys}
        estimates = {key: mean_of(values[:, np.isfinite(values).all(0)]) for key, values in samples.items()}
        if self.config and not math.isnan(low_rate := float(np.mean([run.rate_p5 for run in runs]))):
            interval = quantile_of(np.array([run.rates for run in runs]), 0.05) if self.rates(name) else UNKNOWN
            estimates["rate_p5"] = interval._replace(value=low_rate)
        metrics = {key: value for key, (value, _, _) in estimates.items() if key not in ("objective", "total_utility")}
        estimates = {self._column(key) if key in FIGURES else key: value for key, value in estimates.items()}

        own, base, rival, top = self._paired(name, self.baseline, self.best_baseline, self.ceiling or name)
        ahead, size = own - base, base * np.sign(base.mean())
        comparable = (name in self.other_rules) == (self.baseline in self.other_rules) and (base > 0).all()
        bounded = self.ceiling and name not in self.other_rules
        gapped = bounded and self.baseline not in self.other_rules and self._has_gap
        figures = {
            "difference": mean_of(ahead),
            "gain": ratio_of(ahead, size),
            "lead": ratio_of(own - rival, size),
            "gap_closed": ratio_of(ahead, top - base) if gapped else UNKNOWN,
            "share_of_optimum": ratio_of(own, top) if bounded and top.mean() > 0 else UNKNOWN,
        }
        estimates |= figures | {"share_of_baseline": mean_of(own / base) if comparable else UNKNOWN}
        tie = TIE * abs(base)
        verdicts = {
            "wins": ahead > tie,
            "ties": abs(ahead) <= tie,
            "losses": ahead < -tie,
        }
        fields: dict[str, Any] = figures | {key: float(verdict.sum(-1).mean()) for key, verdict in verdicts.items()}
        fields |= {key: estimates.get(key, UNKNOWN) for key in ("objective", "total_utility")}
        seconds = float(np.median(self.per_cell(name, "seconds")))
        return Row(len(runs), metrics=metrics, seconds=seconds, estimates=estimates, **fields)

    def _paired(self, *names: str) -> list[Floats]:
        """Return the objectives of the rows in `names`, shaped so that they broadcast against each other.

        The last axis holds the cases, which all rows share. Each row has an axis of its own for its training seeds.
        """
        axes = list(dict.fromkeys(names))
        shapes = {name: [-1 if other == name else 1 for other in axes] for name in axes}
        return [self.per_cell(name, "objective").reshape(*shapes[name], len(self.seeds)) for name in names]
