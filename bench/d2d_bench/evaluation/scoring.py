"""What a policy's choices are worth. They are played afresh, so no wrapper or policy has a say in the score."""

import math
from typing import Any

import numpy as np

from d2d_baselines.toolkit import play
from d2d_bench.reports.results import Run
from d2d_bench.support.estimates import jain_index
from d2d_gym import Dynamics, solve
from d2d_gym.support import checks
from d2d_gym.toolkit import checked_assignment

Record = dict[str, Any]  # one policy on one case, as JSON can hold it


def score(case: Any, choices: Any, dynamics: Dynamics | None) -> Record:
    """Return the `assignment` and its `metrics`: of a cell with each UE's `rate`, or of a trace with a row a slot."""
    if dynamics:
        shape, last = (len(case), case.config.num_pairs), case.config.num_choices - 1
        rows = checks.integer_array("choices", choices, shape, 0, last)
        return {"assignment": rows.tolist(), "metrics": play(lambda view: rows[view.slot], case, dynamics)}
    outcome = solve(case, checked_assignment(case, choices, complete=True))
    metrics = {name: float(value) for name, value in outcome.metrics().items()}
    metrics["jain_index"] = jain_index(outcome.utility)
    return {"assignment": outcome.assignment.tolist(), "metrics": metrics, "rate": outcome.rate.tolist()}


def run_of(records: list[Record]) -> Run:
    """Gather one policy's records."""
    per_cell = {name: [record["metrics"][name] for record in records] for name in records[0]["metrics"]}
    per_cell |= {name: [record.get(name) for record in records] for name in ("seconds", "assignment")}
    rates = [record["rate"] for record in records if "rate" in record]
    return Run(per_cell, float(np.percentile(rates, 5)) if rates else math.nan)
