"""`d2d-gym evaluate`, and `d2d-gym optima`, which makes its stored reference."""

import importlib.util
import warnings
from pathlib import Path
from typing import Annotated

import typer

from d2d_baselines import BASELINES
from d2d_bench.cli import console, options, own_cells
from d2d_bench.evaluation import comparison
from d2d_bench.evaluation.optima import regenerate
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports import tables

POLICY_HELP = (
    f"POLICY or NAME=POLICY, then any ,OPTION=VALUE. A policy is a baseline ({', '.join(BASELINES)}), agent, a "
    "training folder, a model file or module:name. Options: action_mode, observation, takes, vec_normalize, samples."
)
Episodes = Annotated[int | None, typer.Option(help="How many cells, from the first. By default all 1000.")]


def evaluate(
    policies: Annotated[list[str] | None, typer.Argument(help=POLICY_HELP, show_default=False)] = None,
    env: options.EnvId = options.DEFAULT_ID,
    episodes: Episodes = None,
    out: Annotated[Path | None, typer.Option(help="A folder for tables, data and plots; it allows resuming.")] = None,
    changes: options.Changes = None,
    config: options.ConfigFile = None,
    cells: own_cells.CellFiles = None,
    unit: own_cells.Unit = None,
    decimal: own_cells.Decimal = None,
    jobs: options.Jobs = 1,
    ray: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")] = None,
) -> None:
    """Compare policies with the auction, greedy and the optimum. With none: the shipped agent and the baselines."""
    settings = options.settings(config, changes)
    given = own_cells.read(cells, env, settings, unit, decimal)
    chosen = options.policies(policies or _default_policies(Suite.of(env, episodes, settings, given)))
    with (
        console.progress() as progress,
        warnings.catch_warnings(action="ignore", category=comparison.PolicyFailedWarning),
    ):
        report = comparison.evaluate(
            chosen, env, episodes, settings=settings, cells=given, out=out, jobs=jobs, ray=ray, on_progress=progress
        )
    print(tables.title(report))
    console.show(tables.standing(report))
    console.show(tables.radio(report))
    print(*tables.notes(report), sep="\n")
    if out is not None:
        console.note(f"Wrote tables, data and plots to {out}")
    if report.failures:
        raise typer.Exit(1)


def optima(
    out: Annotated[Path, typer.Option(help="The folder to write to.")],
    env: options.EnvId = options.DEFAULT_ID,
    episodes: Episodes = None,
    jobs: options.Jobs = -1,
) -> None:
    """Solve an id's evaluation suite again, in the form in which its optima are shipped."""
    with console.progress() as progress:
        records = regenerate(Suite.of(env, episodes), out, jobs, progress)
    print(f"{env}: proved {sum(record['proven'] for record in records)} of {len(records)} cells")


def _default_policies(suite: Suite) -> list[str]:
    names = ["local_search", "myopic", "random"]
    if suite.config.num_pairs <= suite.config.num_channels:
        names.append("matching")
    if all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib", "safetensors", "tensorboard"))):
        return [*names, "agent"]
    console.note("To see the shipped agent too, install the 'agents' extra: pip install '.[agents]' in a clone.")
    return names
