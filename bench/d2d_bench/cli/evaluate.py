"""`d2d-gym evaluate`, and `d2d-gym optima`, which makes its stored reference."""

import dataclasses
import importlib.util
import statistics
import warnings
from pathlib import Path
from typing import Annotated

import typer

from d2d_baselines.toolkit import Task, task_of
from d2d_bench.cli import console, options
from d2d_bench.evaluation import comparison
from d2d_bench.evaluation.entry import Entry, is_cell_agent, load, prepare
from d2d_bench.evaluation.optima import regenerate
from d2d_bench.evaluation.runner import allocate
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports import tables
from d2d_bench.reports.results import Failure


def evaluate(
    policies: options.Policies = None,
    env: options.EnvId = options.DEFAULT_ID,
    episodes: options.Episodes = None,
    out: Annotated[Path | None, typer.Option(help="A folder for tables, data and plots; it allows resuming.")] = None,
    changes: options.Changes = None,
    config: options.ConfigFile = None,
    cells: options.CellFiles = None,
    traces: options.TraceFiles = None,
    unit: options.Unit = None,
    decimal: options.Decimal = None,
    bound: options.Bound = True,
    baseline: options.Baseline = None,
    references: options.References = True,
    fast: options.Fast = False,
    brief: Annotated[bool, typer.Option("--brief", help="Print only the first table, without wins and times.")] = False,
    jobs: options.Jobs = 1,
    ray: options.Ray = None,
) -> None:
    """Compare policies with the references and the optimum or bound. If you name none, it takes the shipped agents."""
    settings = options.settings(config, changes, env)
    own = options.own_gains(env, settings, cells, traces, unit, decimal)
    task = task_of(env, settings, **own)
    chosen = options.policies(policies or [name for name in default_policies(task) if _can_play(name, task)])
    with (
        console.progress() as progress,
        warnings.catch_warnings(action="ignore", category=comparison.PolicyFailedWarning),
    ):
        report = comparison.evaluate(
            sped_up(chosen, task) if fast else chosen,
            env,
            episodes,
            settings=settings,
            **own,
            bound=bound,
            baseline=baseline,
            references=references,
            out=out,
            jobs=jobs,
            ray=ray,
            on_progress=progress,
        )
    console.tell([tables.title(report)])
    for table in [tables.standing(report, brief=True, short=True)] if brief else tables.both(report, brief=True):
        console.show(table)
    console.tell(tables.notes(report, brief=brief))
    if out is not None:
        console.note(f"Wrote tables, data and plots to {out}")
    if report.failures:
        raise typer.Exit(1)


def optima(
    out: Annotated[Path, typer.Option(help="The folder to write to.")],
    policies: Annotated[
        list[str] | None,
        typer.Argument(help="Policies to improve the stored optima with, in place of solving.", show_default=False),
    ] = None,
    env: options.EnvId = options.DEFAULT_ID,
    episodes: options.Episodes = None,
    jobs: options.Jobs = -1,
) -> None:
    """Find the optima or the hindsight bounds of an id's suite again, in the form in which they are shipped."""
    suite = Suite.of(env, episodes)
    entries = [entry for group in options.policies(policies or []).values() for entry in group]
    with console.progress() as progress:
        records = regenerate(suite, out, jobs, progress, entries)
    bound = statistics.fmean(record["upper_bound"] for record in records)
    best = statistics.fmean(record["metrics"]["objective"] for record in records)
    proven = f"proved {sum(record['proven'] for record in records)} of {len(records)} drops; mean objective {best:.7g},"
    print(f"{env}: {f'{len(records)} episodes,' if suite.task.ceiling != 'optimum' else proven} mean bound {bound:.7g}")


def default_policies(task: Task) -> list[str]:
    """Return what to compare if the user names nothing."""
    if not task.config:
        return list(task.extras)
    if all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib", "safetensors", "tensorboard"))):
        agents = options.shipped_agents(task.env_id)
        return [*task.extras, *agents[: None if task.slotted else 1]]
    console.note("To see the shipped agent too, install the 'agents' extra: pip install '.[agents]' in a clone.")
    return list(task.extras)


def _can_play(name: str, task: Task) -> bool:
    """Try a default agent on one case of other settings than it was made for, and say so if it is left out."""
    if name in task.extras or (task.kind == "standard" and task.env_id == task.base_id):
        return True
    try:
        tried = allocate(prepare(name, task), Suite(task, ()), 0)
    except ValueError as error:
        tried = Failure(0, str(error))
    if isinstance(tried, Failure):
        console.note(f"{name} is left out, as it cannot play these settings: {tried.message}")
    return not isinstance(tried, Failure)


def sped_up(rows: dict[str, list[Entry]], task: Task) -> dict[str, list[Entry]]:
    """Apply `--fast` to the rows of agents, and say so in their names."""
    agents = [name for name, group in rows.items() if all(is_cell_agent(load(one.source, task)) for one in group)]
    if not agents:
        raise ValueError("--fast goes only with a one-shot agent of d2d_agents, and no policy is one")
    sped_up = {f"{name} fast": [dataclasses.replace(entry, fast=True) for entry in rows[name]] for name in agents}
    return {name: group for name, group in rows.items() if name not in agents} | sped_up
