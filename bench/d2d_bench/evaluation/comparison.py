"""A paired comparison of policies on the same cells."""

import contextlib
import importlib.metadata
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from d2d_baselines.toolkit import is_loose
from d2d_bench.evaluation.journal import Journal
from d2d_bench.evaluation.optima import solve_optima, stored_optima
from d2d_bench.evaluation.policies import Player, prepare
from d2d_bench.evaluation.runner import Record, Runner
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.report import Report, save_report
from d2d_bench.reports.results import Failure, Run
from d2d_bench.support.estimates import jain_index
from d2d_bench.support.process_pool import workers
from d2d_gym import Cell, solve
from d2d_gym.support.atomic import FilePath
from d2d_gym.toolkit import CellSource

_ALWAYS = ("auction", "greedy")
_REFERENCES = ("optimum", "best known")
_PACKAGES = ("d2d-gym", "gymnasium", "numpy", "scipy", "numba", "highspy", "torch", "stable-baselines3", "sb3-contrib")


class PolicyFailedWarning(RuntimeWarning):
    """A policy raised, and the report has no row for it."""


def evaluate(
    policies: Mapping[str, Any] | Iterable[str] | str = (),
    env_id: str = "D2DAuction-v0",
    episodes: int | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    cells: CellSource | None = None,
    out: FilePath | None = None,
    jobs: int = 1,
    ray: str | None = None,
    on_progress: Callable[[str, int, int], None] = lambda name, done, total: None,
) -> Report:
    """Compare policies with the auction, greedy and the optimum, on the first `episodes` cells of an id's suite.

    `policies` maps each row's name to a policy, an `Entry`, or a list of them for several training seeds. `settings`
    change the id's config and `cells` replace its cells. With `out`, the report is saved there and an interrupted
    call goes on where it stopped. `jobs` counts local processes; `ray` is the address of a cluster to use instead.
    """
    suite = Suite.of(env_id, episodes, settings, cells)
    players = _prepare_all(policies, suite)
    runs, failures = {}, {}
    with (
        workers(jobs, ray) as starmap,
        contextlib.closing(Journal(None if out is None else Path(out), suite)) as journal,
    ):
        runner = Runner(suite, journal, starmap, jobs == 1 and ray is None, on_progress)
        optima = stored_optima(suite) or solve_optima(runner)
        reference = _REFERENCES[not all(record["proven"] for record in optima)]
        runs[reference] = [_score(suite, optima)]
        for name, group in players.items():
            result = _run_group(runner, name, group)
            if not isinstance(result, Failure):
                runs[name] = result
                continue
            failures[name] = result
            warnings.warn(f"{name} failed on seed {result.seed}: {result.message}", PolicyFailedWarning, stacklevel=2)
        report = Report(
            env_id=env_id,
            config=suite.config.to_dict() | {"path_loss": _name_of(suite.config.path_loss)},
            suite="standard" if suite.is_standard else "changed settings" if cells is None else "own cells",
            seeds=list(suite.seeds),
            versions=_versions(),
            reference=reference,
            upper_bounds=[record["upper_bound"] for record in optima],
            proven=[record["proven"] for record in optima],
            bound_is_approximate=is_loose(suite.config),
            runs=runs,
            failures=failures,
        )
        if out is not None:
            save_report(report, out)
        journal.discard()
    return report


def _prepare_all(policies: Any, suite: Suite) -> dict[str, list[Player]]:
    if not isinstance(policies, Mapping):
        listed = list(policies) if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
        if not all(isinstance(name, str) for name in listed):
            raise TypeError("policies must be names, or a dict from a name to each policy: {'mine': model}")
        policies = {name: name for name in listed}
    players = {}
    for name, given in ({name: name for name in _ALWAYS} | dict(policies)).items():
        group = list(given) if isinstance(given, list | tuple) else [given]
        if not isinstance(name, str) or not name.isprintable() or not name or not group:
            raise ValueError(f"Each row needs a printable name and at least one policy, got {name!r}: {given!r}")
        if name in _REFERENCES or (name == "auction" and [getattr(one, "source", one) for one in group] != ["auction"]):
            raise ValueError(f"The name {name!r} is kept for the reference row. Choose another, or run 'optimal'.")
        players[name] = [prepare(entry, suite) for entry in group]
    return players


def _run_group(runner: Runner, name: str, group: list[Player]) -> list[Run] | Failure:
    runs = []
    for index, player in enumerate(group):
        records = runner.run(name if len(group) == 1 else f"{name} {index + 1}/{len(group)}", player)
        if isinstance(records, Failure):
            return records
        runs.append(_score(runner.suite, records, player.scored_on))
    return runs


def _score(suite: Suite, records: list[Record], adjust: Callable[[Cell], Cell] = lambda cell: cell) -> Run:
    rows, rates = [], []
    for seed, record in zip(suite.seeds, records, strict=True):
        outcome = solve(adjust(suite.cell(seed)), record["assignment"])
        metrics = {name: float(value) for name, value in outcome.metrics().items()}
        extras = {"seconds": record.get("seconds"), "assignment": record["assignment"]}
        rows.append(metrics | {"jain_index": jain_index(outcome.utility)} | extras)
        rates.append(outcome.rate)
    return Run({name: [row[name] for row in rows] for name in rows[0]}, float(np.percentile(rates, 5)))


def _name_of(function: object) -> str | None:
    return None if function is None else getattr(function, "__qualname__", type(function).__name__)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
