"""The result of a comparison, and its JSON form."""

import dataclasses
import functools
import json
import math
from typing import Any, NamedTuple

import numpy as np

from d2d_bench.support.estimates import Estimate, bootstrap
from d2d_gym.support.arrays import Floats

FORMAT, VERSION = "d2d-gym results", 1
TIE = 1e-9  # of the auction's total utility


@dataclasses.dataclass(frozen=True)
class Failure:
    """The first cell on which a policy raised or gave no valid assignment."""

    seed: int
    message: str


class Run(NamedTuple):
    """One policy, or one training seed of it, on every cell."""

    per_cell: dict[str, list[Any]]  # the metrics, `assignment` and `seconds`
    rate_p5: float  # over all UEs of all cells


@dataclasses.dataclass(frozen=True)
class Row:
    """How a policy stands. With several runs, the counts are means over them."""

    runs: int
    total_utility: Estimate
    difference: Estimate  # from the auction
    share_of_optimum: Estimate
    gap_closed: Estimate
    wins: float
    ties: float
    losses: float
    metrics: dict[str, float]
    seconds: float  # the median time of an allocation; NaN for a stored optimum


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """What each policy did on each cell, and the rows that follow from it."""

    env_id: str
    config: dict[str, Any]
    suite: str  # "standard", "changed settings" or "own cells"
    seeds: list[int]
    versions: dict[str, str]
    reference: str  # the row that shares and gaps refer to: "optimum", or "best known" unless all are proven
    upper_bounds: list[float]
    proven: list[bool]
    bound_is_approximate: bool
    runs: dict[str, list[Run]]
    failures: dict[str, Failure]

    @functools.cached_property
    def rows(self) -> dict[str, Row]:
        """Every policy's row, the best first."""
        rows = {name: self._row(name) for name in self.runs}
        return dict(sorted(rows.items(), key=lambda item: (-item[1].total_utility.value, item[0] != self.reference)))

    def __getitem__(self, name: str) -> Row:
        if name in self.failures:
            raise KeyError(f"{name!r} failed on seed {self.failures[name].seed}: {self.failures[name].message}")
        return self.rows[name]

    def per_cell(self, name: str, metric: str = "total_utility") -> Floats:
        """Return a policy's metric as [run, cell]."""
        return np.array([run.per_cell[metric] for run in self.runs[name]], dtype=float)

    def to_json(self) -> str:
        """Return everything, with the rows for readers that do not want to compute them."""
        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return json.dumps(_plain({"format": FORMAT, "version": VERSION, "rows": self.rows, **content}), allow_nan=False)

    def _row(self, name: str) -> Row:
        own, auction, optimum = np.broadcast_arrays(*map(self.per_cell, (name, "auction", self.reference)))
        lead = own - auction
        estimates = bootstrap(
            lambda mean: np.array([mean[0], mean[1], mean[0] / mean[2], mean[1] / mean[3]]),
            np.array([own, lead, optimum, optimum - auction]),
        )
        verdicts = lead > TIE * auction, abs(lead) <= TIE * auction, lead < -TIE * auction
        wins, ties, losses = (float(verdict.sum(1).mean()) for verdict in verdicts)
        names = [key for key in self.runs[name][0].per_cell if key not in ("assignment", "seconds", "total_utility")]
        metrics = {key: float(self.per_cell(name, key).mean()) for key in names}
        metrics["rate_p5"] = float(np.mean([run.rate_p5 for run in self.runs[name]]))
        total, difference, share, gap = estimates
        seconds = float(np.median(self.per_cell(name, "seconds")))
        return Row(len(own), total, difference, share, gap, wins, ties, losses, metrics, seconds)


def _plain(value: Any) -> Any:
    if isinstance(value, Row | Failure):
        value = vars(value)
    elif isinstance(value, Estimate | Run):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and math.isnan(value) else value
