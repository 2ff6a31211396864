"""The result of a comparison, and its JSON form."""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_bench.support.estimates import Estimate, bootstrap
from d2d_gym.support.arrays import Floats

FORMAT, VERSION = "d2d-gym results", 2
BOUND = "hindsight bound"
TIE = 1e-9  # of the auction's objective
_NO_METRICS = ("assignment", "seconds", "objective", "total_utility")
_UNKNOWN = Estimate(math.nan, math.nan, math.nan)


@dataclasses.dataclass(frozen=True)
class Failure:
    """The first case on which a policy raised or gave no valid assignment."""

    seed: int
    message: str


class Run(NamedTuple):
    """One policy, or one training seed of it, on every cell or episode."""

    per_cell: dict[str, list[Any]]  # the metrics, `assignment` and `seconds`
    rate_p5: float  # over all UEs of all cells; NaN in slots


@dataclasses.dataclass(frozen=True)
class Row:
    """How a policy stands by the objective. With several runs, the counts are means over them."""

    runs: int
    total_utility: Estimate
    difference: Estimate  # from the auction
    share_of_optimum: Estimate
    gap_closed: Estimate
    wins: float
    ties: float
    losses: float
    metrics: dict[str, float]
    seconds: float  # the median CPU time of an allocation or a slot; NaN for a stored optimum
    objective: Estimate = _UNKNOWN
    gain: Estimate = _UNKNOWN  # over the auction, as a share of the auction's objective
    lead: Estimate = _UNKNOWN  # over the best baseline, as such a share too


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """What each policy did on each cell, and the rows that follow from it."""

    env_id: str
    config: dict[str, Any]
    suite: str  # "standard", "changed settings", "own cells" or "own traces"
    seeds: list[int]
    versions: dict[str, str]
    reference: str | None  # the row of shares and gaps: "optimum", "best known" unless all are proven, or `BOUND`
    upper_bounds: list[float]
    proven: list[bool]
    bound_is_approximate: bool
    runs: dict[str, list[Run]]
    failures: dict[str, Failure]
    dynamics: dict[str, Any] | None = None  # None for one cell an episode
    baselines: Sequence[str] = ("auction", "greedy")  # the rows that every report of the id has

    @functools.cached_property
    def best_baseline(self) -> str:
        """The baseline with the highest mean objective, which `Row.lead` refers to."""
        played = [name for name in self.baselines if name in self.runs]
        return max(played, key=lambda name: self.per_cell(name, "objective").mean())

    @functools.cached_property
    def rows(self) -> dict[str, Row]:
        """Every policy's row, the best first."""
        rows = {name: self._row(name) for name in self.runs}
        return dict(sorted(rows.items(), key=lambda item: (-item[1].objective.value, item[0] != self.reference)))

    def __getitem__(self, name: str) -> Row:
        if name in self.failures:
            raise KeyError(f"{name!r} failed on seed {self.failures[name].seed}: {self.failures[name].message}")
        return self.rows[name]

    def per_cell(self, name: str, metric: str = "total_utility") -> Floats:
        """Return a policy's metric as [run, cell or episode]. The hindsight bound has only an "objective"."""
        return np.array([run.per_cell[metric] for run in self.runs[name]], dtype=float)

    def to_json(self) -> str:
        """Return everything, with the rows for readers that do not want to compute them."""
        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return json.dumps(_plain({"format": FORMAT, "version": VERSION, "rows": self.rows, **content}), allow_nan=False)

    def _row(self, name: str) -> Row:
        def series(row: str | None, metric: str = "objective") -> Floats:
            known = row is not None and metric in self.runs[row][0].per_cell
            return self.per_cell(str(row), metric) if known else np.full(len(self.seeds), math.nan)

        rows = (name, "auction", self.reference, self.best_baseline)
        own, auction, top, rival, utility = np.broadcast_arrays(*map(series, rows), series(name, "total_utility"))
        lead, margin = own - auction, TIE * abs(auction)
        samples = np.array([own, utility, lead, own - rival, auction, top, top - auction])
        objective, total, difference, share, gap, gain, ahead = bootstrap(_statistics, samples)
        verdicts = lead > margin, abs(lead) <= margin, lead < -margin
        wins, ties, losses = (float(verdict.sum(1).mean()) for verdict in verdicts)
        names = [key for key in self.runs[name][0].per_cell if key not in _NO_METRICS]
        metrics = {key: float(self.per_cell(name, key).mean()) for key in names}
        if not self.dynamics:
            metrics["rate_p5"] = float(np.mean([run.rate_p5 for run in self.runs[name]]))
        seconds = float(np.median(self.per_cell(name, "seconds")))
        return Row(
            len(own), total, difference, share, gap, wins, ties, losses, metrics, seconds, objective, gain, ahead
        )


def _statistics(means: Floats) -> Floats:
    """Penalties can make an objective negative, and then a share of it means nothing."""
    own, utility, lead, over_rival, auction, top, gap = means
    share = np.where(top > 0, own / top, math.nan)
    return np.array([own, utility, lead, share, lead / gap, lead / abs(auction), over_rival / abs(auction)])


def _plain(value: Any) -> Any:
    if isinstance(value, Row | Failure):
        value = vars(value)
    elif isinstance(value, Estimate | Run):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and math.isnan(value) else value
