"""A paired comparison of policies on the same cells, or on the same episodes of slots."""

import contextlib
import importlib.metadata
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from d2d_baselines import SLOT_BASELINES
from d2d_baselines.toolkit import is_loose
from d2d_bench.evaluation.entry import CannotPlayError
from d2d_bench.evaluation.journal import Journal
from d2d_bench.evaluation.optima import find_optima
from d2d_bench.evaluation.policies import Player, prepare
from d2d_bench.evaluation.runner import Runner
from d2d_bench.evaluation.scoring import run_of
from d2d_bench.evaluation.suite import Suite
from d2d_bench.evaluation.trial import Trial
from d2d_bench.reports.report import Report, save_report
from d2d_bench.reports.results import BOUND, Failure, Run
from d2d_bench.support.process_pool import workers
from d2d_gym.support.atomic import FilePath
from d2d_gym.toolkit import CellSource, TraceSource

_CEILINGS = ("optimum", "best known", BOUND)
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
    traces: TraceSource | None = None,
    bound: bool = True,
    out: FilePath | None = None,
    jobs: int = 1,
    ray: str | None = None,
    on_progress: Callable[[str, int, int], None] = lambda name, done, total: None,
) -> Report:
    """Compare policies on the first `episodes` of an id's suite.

    For an id of one cell, the auction, greedy and the optimum are always there. For an id of slots, all references and
    the hindsight bound are. `bound=False` leaves out the optimum or the bound, and with it gap closed.

    `policies` maps each row's name to a policy, an `Entry`, or a list of them for several training seeds. `settings`
    change the id's, and `cells` or `traces` replace its episodes. With `out`, the report is saved there and an
    interrupted call goes on where it stopped. `jobs` counts local processes; `ray` is a cluster to use instead.
    """
    suite = Suite.of(env_id, episodes, settings, cells, traces)
    if not isinstance(bound, bool):
        raise TypeError(f"bound must be True or False, got {bound!r}")
    baselines = list(dict.fromkeys(["auction", *(SLOT_BASELINES if suite.dynamics else ["greedy"])]))
    players = _prepare_all(policies, baselines, suite)
    runs, failures = {}, {}
    with (
        workers(jobs, ray, ordered=False) as starmap,
        contextlib.closing(Journal(None if out is None else Path(out), suite)) as journal,
    ):
        runner = Runner(suite, journal, starmap, jobs == 1 and ray is None, on_progress)
        optima, reference = find_optima(runner) if bound else [], None
        if optima:
            reference = BOUND if suite.dynamics else _CEILINGS[not all(record["proven"] for record in optima)]
            runs[reference] = [run_of(optima)]
        for name, group in players.items():
            result = group if isinstance(group, Failure) else _run_group(runner, name, group)
            if not isinstance(result, Failure):
                runs[name] = result
                continue
            if name == "auction":
                raise ValueError(
                    f"The auction, which all rows refer to, failed on seed {result.seed}: {result.message}"
                )
            failures[name] = result
            warnings.warn(f"{name} failed on seed {result.seed}: {result.message}", PolicyFailedWarning, stacklevel=2)
        report = Report(
            env_id=env_id,
            config=suite.config.to_dict() | {"path_loss": _name_of(suite.config.path_loss)},
            dynamics=suite.dynamics.to_dict() if suite.dynamics else None,
            suite=suite.kind,
            seeds=list(suite.seeds),
            versions=_versions(),
            reference=reference,
            baselines=baselines,
            upper_bounds=[record["upper_bound"] for record in optima],
            proven=[record["proven"] for record in optima],
            bound_is_approximate=is_loose(suite.config),
            runs=runs,
            failures=failures,
        )
        if out is not None:
            save_report(report, out)
        if not failures:
            journal.discard()
    return report


def _prepare_all(policies: Any, baselines: list[str], suite: Suite) -> dict[str, list[Player] | Failure]:
    if not isinstance(policies, Mapping):
        listed = list(policies) if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
        if not all(isinstance(name, str) for name in listed):
            raise TypeError("policies must be names, or a dict from a name to each policy: {'mine': model}")
        policies = {name: name for name in listed}
    players: dict[str, list[Player] | Failure] = {}
    kept = baselines if suite.dynamics else ["auction"]
    for name, given in ({name: name for name in baselines} | dict(policies)).items():
        group = list(given) if isinstance(given, list | tuple) else [given]
        if not isinstance(name, str) or not name.isprintable() or not name or not group:
            raise ValueError(f"Each row needs a printable name and at least one policy, got {name!r}: {given!r}")
        if name in _CEILINGS or (name in kept and [getattr(one, "source", one) for one in group] != [name]):
            raise ValueError(f"The name {name!r} is kept for the reference row. Choose another.")
        try:
            players[name] = [prepare(entry, suite) for entry in group]
        except CannotPlayError as error:
            players[name] = Failure(suite.seeds[0], str(error))
    return players


def _run_group(runner: Runner, name: str, group: list[Player]) -> list[Run] | Failure:
    runs = []
    for index, player in enumerate(group):
        label = name if len(group) == 1 else f"{name} {index + 1}/{len(group)}"
        records = runner.run(label, Trial(player), player.identity)
        if isinstance(records, Failure):
            return records
        runs.append(run_of(records))
    return runs


def _name_of(function: object) -> str | None:
    return None if function is None else getattr(function, "__qualname__", type(function).__name__)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
