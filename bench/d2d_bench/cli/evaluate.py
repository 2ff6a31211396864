"""`d2d-gym evaluate`, and `d2d-gym optima`, which makes its stored reference."""

import dataclasses
import importlib.util
import statistics
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_baselines import BASELINES, SLOT_BASELINES
from d2d_bench.cli import console, options, own_cells
from d2d_bench.evaluation import comparison
from d2d_bench.evaluation.entry import Entry, load
from d2d_bench.evaluation.optima import regenerate
from d2d_bench.evaluation.policies import is_cell_agent
from d2d_bench.evaluation.suite import Suite, check_fit
from d2d_bench.reports import tables

POLICY_HELP = (
    "POLICY or NAME=POLICY, then any ,OPTION=VALUE. "
    f"A policy is a baseline ({', '.join(BASELINES | SLOT_BASELINES)}), agent, a training folder, a model file or "
    f"module:name. Options: {', '.join(options.ENTRY_OPTIONS)}."
)
Episodes = Annotated[
    int | None, typer.Option(help="How many, from the first. By default all 1000 cells, or 200 episodes of slots.")
]


def evaluate(
    policies: Annotated[list[str] | None, typer.Argument(help=POLICY_HELP, show_default=False)] = None,
    env: options.EnvId = options.DEFAULT_ID,
    episodes: Episodes = None,
    out: Annotated[Path | None, typer.Option(help="A folder for tables, data and plots; it allows resuming.")] = None,
    changes: options.Changes = None,
    config: options.ConfigFile = None,
    cells: own_cells.CellFiles = None,
    traces: own_cells.TraceFiles = None,
    unit: own_cells.Unit = None,
    decimal: own_cells.Decimal = None,
    bound: Annotated[bool, typer.Option(help="Find the optimum, or the hindsight bound of slots.")] = True,
    fast: Annotated[bool, typer.Option("--fast", help="Let agents place pairs in a few passes, then climb.")] = False,
    jobs: options.Jobs = 1,
    ray: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")] = None,
) -> None:
    """Compare policies with the baselines and the optimum or bound. With none: the shipped agents."""
    settings = options.settings(config, changes)
    check_fit(env, settings, cells, traces)
    own: dict[str, Any] = {
        "cells": own_cells.read(cells, env, settings, unit, decimal),
        "traces": own_cells.read_traces(traces, env, settings, unit, decimal),
    }
    chosen = options.policies(policies or _default_policies(Suite.of(env, episodes, settings, **own)))
    with (
        console.progress() as progress,
        warnings.catch_warnings(action="ignore", category=comparison.PolicyFailedWarning),
    ):
        report = comparison.evaluate(
            _sped_up(chosen, env) if fast else chosen,
            env,
            episodes,
            settings=settings,
            **own,
            bound=bound,
            out=out,
            jobs=jobs,
            ray=ray,
            on_progress=progress,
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
    policies: Annotated[
        list[str] | None,
        typer.Argument(help="Policies to improve the stored optima with, in place of solving.", show_default=False),
    ] = None,
    env: options.EnvId = options.DEFAULT_ID,
    episodes: Episodes = None,
    jobs: options.Jobs = -1,
) -> None:
    """Find the optima or the hindsight bounds of an id's suite again, in the form in which they are shipped."""
    suite = Suite.of(env, episodes)
    entries = [entry for group in options.policies(policies or []).values() for entry in group]
    with console.progress() as progress:
        records = regenerate(suite, out, jobs, progress, entries)
    bound = statistics.fmean(record["upper_bound"] for record in records)
    best = statistics.fmean(record["metrics"]["objective"] for record in records)
    proven = f"proved {sum(record['proven'] for record in records)} of {len(records)} cells; mean objective {best:.7g},"
    print(f"{env}: {f'{len(records)} episodes,' if suite.dynamics else proven} mean bound {bound:.7g}")


def _default_policies(suite: Suite) -> list[str]:
    config, names = suite.config, []
    if not suite.dynamics:
        names = ["local_search", "myopic", "random"]
        if config.num_pairs <= config.num_channels:
            names.append("matching")
        if config.objective == "sum_rate" and config.fixed_power_w is not None and config.power_caps_w:
            names.append("wmmse")
    if all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib", "safetensors", "tensorboard"))):
        return options.shipped_agents(suite.env_id) if suite.dynamics else [*names, "agent"]
    console.note("To see the shipped agent too, install the 'agents' extra: pip install '.[agents]' in a clone.")
    return names


def _sped_up(rows: dict[str, list[Entry]], env_id: str) -> dict[str, list[Entry]]:
    """Apply `--fast` to the rows of agents, and say so in their names."""
    agents = [name for name, group in rows.items() if all(is_cell_agent(load(one.source, env_id)) for one in group)]
    if not agents:
        raise ValueError("--fast goes only with an agent of d2d_agents for one cell, and no policy is one")
    sped_up = {f"{name} fast": [dataclasses.replace(entry, fast=True) for entry in rows[name]] for name in agents}
    return {name: group for name, group in rows.items() if name not in agents} | sped_up
