"""Learning curves, from the `run.json` of training runs."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from d2d_bench.reports.metrics import objective_metric
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.support.disk import FilePath
from d2d_gym.toolkit import IDS

Runs = FilePath | Iterable[FilePath]
_X_LABELS = {"steps": "environment steps", "seconds": "training time (s)"}
_MARGIN = 0.15  # below the lowest trained score or reference, as a share of their range
# Runs that agree in these fields of their plans were validated on the same episodes.
_SHARED = ("env_id", "id_settings", "settings", "objective", "validation_cells", "cells")


def plot_learning_curves(runs: Runs | Mapping[str, Runs], out: FilePath, *, against: str = "steps") -> None:
    """Draw the validation scores of training runs in one figure, with their references as lines.

    Runs of one name are seeds of one learner. Its line is their mean, and its band reaches from the lowest seed's score
    to the highest. Each run is interpolated linearly between its validations, and the line ends with the shortest run.
    If an untrained policy, at 0 steps, lies so low that it would flatten the rest, the y axis leaves it out and a note
    gives its score. The CSV has every point.

    Args:
        runs: Folders of runs, or their `run.json` files, or a dict from each name to its runs. Without a dict, a
            run is named by its recipe or algorithm, and a run of `Validation` by its path. All runs must have been
            validated on the same episodes.
        out: The figure's path, with no ending. It is written as `.pdf` and `.png`, and its points as `.csv`.
        against: The x axis, "steps" of the env or "seconds" of training.
    """
    # Matplotlib is slow to import.
    from d2d_bench.support.charts import Curve, Level, Panel, looks_of, save_panels, save_points

    x_label = _X_LABELS[checks.choice("against", against, _X_LABELS)]
    learners, references, plan = _read(runs)
    looks = looks_of([*learners, *references])
    curves = [
        Curve(f"{name} ({len(seeds)} seeds)" if len(seeds) > 1 else name, *_over_seeds(seeds, against), looks[name])
        for name, seeds in learners.items()
    ]
    levels = [Level(name, references[name], looks[name]) for name in sorted(references, key=lambda n: -references[n])]
    y_label = "validation objective" if "id_settings" in plan else "validation return"
    if entry := IDS.get(plan["env_id"]):
        shown = objective_metric(entry.settings | plan["settings"], slotted=entry.slotted)
        y_label = shown._replace(label="validation objective").heading
    floor, notes = _without_the_untrained(learners, references)
    panels = [Panel(x_label, y_label, curves, levels, floor=floor)]
    path = Path(out)
    stem = path.with_suffix("") if path.suffix in (".pdf", ".png", ".csv") else path
    save_panels(panels, stem, notes)
    save_points(panels, stem, ("lowest", "highest"))


def _read(runs: Runs | Mapping[str, Runs]) -> tuple[dict[str, list[Any]], dict[str, float], dict[str, Any]]:
    """Return the curves of each learner's seeds, the references of all runs, and the first run's plan."""
    from d2d_agents.toolkit import read_record

    learners: dict[str, list[Any]] = {}
    references: dict[str, float] = {}
    first = None
    for name, group in runs.items() if isinstance(runs, Mapping) else [("", runs)]:
        for run in [group] if isinstance(group, str | os.PathLike) else group:
            record = read_record(Path(run, "run.json") if Path(run).is_dir() else Path(run))
            first_run, plan = first = first or (run, record["plan"])
            for field in _SHARED:
                if (own := record["plan"].get(field)) != plan.get(field):
                    raise ValueError(
                        f"Runs in one figure must be validated on the same episodes, but {run} has {field}={own!r} "
                        f"and {first_run} has {plan.get(field)!r}"
                    )
            if not record["curve"]:
                raise ValueError(f"{run} has not been validated yet")
            learners.setdefault(name or record["plan"]["recipe"] or str(run), []).append(record["curve"])
            references = record["references"] | references
    if first is None:
        raise ValueError("runs must hold at least one folder or run.json")
    return learners, references, first[1]


def _without_the_untrained(learners: dict[str, list[Any]], references: dict[str, float]) -> tuple[float, list[str]]:
    """Return where the y axis is to end, and a note with the mean scores of the untrained policies below that."""
    trained: list[float] = []
    untrained: dict[str, list[float]] = {}
    for name, seeds in learners.items():
        for point in itertools.chain.from_iterable(seeds):
            (trained if point["steps"] else untrained.setdefault(name, [])).append(point["objective"])
    shown = [*trained, *references.values()]
    lowest, span = min(shown), max(shown) - min(shown)
    far_below = any(min(scores) < lowest - span for scores in untrained.values())  # it would take half of the figure
    if not trained or not span or not far_below:
        return -math.inf, []
    floor = lowest - _MARGIN * span
    cut = [f"{name} {np.mean(scores):.5g}" for name, scores in untrained.items() if min(scores) < floor]
    return floor, [f"The axis leaves out the untrained scores: {', '.join(cut)}."]


def _over_seeds(seeds: list[Any], against: str) -> tuple[list[float], Floats]:
    """Return the places of all validations up to the end of the shortest run, and the scores there."""
    curves = [np.array([(point[against], point["objective"]) for point in curve], float).T for curve in seeds]
    places = np.unique(np.concatenate([x for x, _ in curves]))
    places = places[places <= min(x[-1] for x, _ in curves)]
    scores = np.array([np.interp(places, x, y) for x, y in curves])
    return places.tolist(), np.column_stack([scores.mean(0), scores.min(0), scores.max(0)])
