"""The check that no row passes a ceiling that was proven."""

import dataclasses
import math
import warnings
from typing import TypeVar

import numpy as np

from d2d_baselines.toolkit import Note
from d2d_bench.reports.results import BOUND, Results

R = TypeVar("R", bound=Results)
_ROUNDING = 1e-6  # of a bound


def ceiling_fault(report: Results) -> Note | None:
    """Return the note for a table in which a policy passes an episode's upper bound, or None if no policy does.

    Policies with continuous powers or under other rules may pass it, and any policy may pass an approximate bound.
    """
    bounds = np.array(report.upper_bounds, float)
    if not report.ceiling or report.bound_is_approximate or not np.isfinite(bounds).any():
        return None
    sizes = np.maximum(abs(bounds), np.median(abs(bounds[np.isfinite(bounds)])))  # a single bound can be near 0
    passed = {}
    for name, runs in report.runs.items():
        on_levels = [run.per_cell["objective"] for run in runs if "cap_w" not in run.per_cell]
        if on_levels and name != report.ceiling and name not in report.other_rules:
            above = (np.array(on_levels) > bounds + _ROUNDING * sizes).any(0)
            if above.any():
                passed[name] = np.flatnonzero(above)
    if not passed:
        return None
    episodes = np.unique(np.concatenate(list(passed.values())))
    text = (
        f"Fault: {', '.join(passed)} passed what was proven to be the highest score on the id's power levels, in "
        f"{len(episodes)} of {len(report.seeds)} {report.noun}s, first on seed {report.seeds[episodes[0]]}. So a proof "
        "or a score is wrong: the ceiling is not proven, and shares of it and gap closed cannot be trusted. Check that "
        "the objective never rises when another pair joins a channel, and otherwise report the fault to d2d-gym."
    )
    return Note(text, [report.ceiling, *passed])


def with_ceiling_checked(report: R) -> R:
    """Return the report. If a policy passed a proven ceiling, add a note and withdraw every proof."""
    fault = ceiling_fault(report)
    if fault is None:
        return report
    warnings.warn(fault.text, RuntimeWarning, stacklevel=4)
    ceiling = BOUND if report.ceiling == BOUND else "best known"

    def renamed(name: str) -> str:
        return ceiling if name == report.ceiling else name

    caveats = [note._replace(rows=list(map(renamed, note.rows))) for note in (fault, *report.caveats)]
    return dataclasses.replace(
        report,
        reference=ceiling,
        runs={renamed(name): runs for name, runs in report.runs.items()},
        knows={renamed(name): knows for name, knows in report.knows.items()},
        proven=[False] * len(report.proven),
        upper_bounds=[math.inf] * len(report.upper_bounds),
        caveats=caveats,
    )
