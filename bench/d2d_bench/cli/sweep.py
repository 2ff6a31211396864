"""`d2d-gym sweep`."""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_baselines.toolkit import check_fit, task_of
from d2d_bench.cli import console, options
from d2d_bench.cli.evaluate import sped_up
from d2d_bench.evaluation import sweeps
from d2d_bench.evaluation.comparison import PolicyFailedWarning

_SETTING_HELP = "A setting and its values, such as num_pairs=5,10,20. A value that is a list stands in brackets."
_METRIC_HELP = "What to show, such as gap_closed or sum_rate. Repeatable."


def sweep(
    setting: Annotated[str, typer.Argument(metavar="NAME=VALUES", help=_SETTING_HELP)],
    policies: options.Policies = None,
    env: options.EnvId = options.DEFAULT_ID,
    episodes: options.Episodes = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the figure and all data; it allows resuming.")] = None,
    metric: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=_METRIC_HELP, show_default="objective")
    ] = None,
    along: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUES", help="A setting that changes with it. Repeatable.")
    ] = None,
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
    jobs: options.Jobs = 1,
    ray: options.Ray = None,
) -> None:
    """Evaluate policies at each value of a setting, and draw a metric against it. The id's references are included."""
    settings = options.settings(config, changes, env)
    check_fit(env, settings, cells, traces)
    chosen = options.policies(policies or [])
    with console.progress() as progress, warnings.catch_warnings(action="ignore", category=PolicyFailedWarning):
        reports = sweeps.sweep(
            sped_up(chosen, task_of(env)) if fast else chosen,
            env,
            *_values(setting, env),
            episodes,
            along=dict(_values(other, env) for other in along or ()),
            metric=metric or "objective",
            settings=settings,
            cells=lambda changed: options.own_gains(env, changed, cells, None, unit, decimal)["cells"],
            traces=lambda changed: options.own_gains(env, changed, None, traces, unit, decimal)["traces"],
            bound=bound,
            baseline=baseline,
            references=references,
            out=out,
            jobs=jobs,
            ray=ray,
            on_progress=progress,
        )
    for title, table in reports._tables():
        console.tell([title])
        console.show(table)
    console.tell(reports._notes())
    if out is not None:
        console.note(f"Wrote sweep.csv, sweep.pdf, sweep.png and each value's report to {out}")
    if any(report.failures for report in reports.values()):
        raise typer.Exit(1)


def _values(text: str, env_id: str) -> tuple[str, list[Any]]:
    """Parse a setting's values, each as `--set` would."""
    name, equals, listed = (part.strip() for part in text.partition("="))
    values = re.split(r",(?![^\[(]*[\])])", listed)
    if not equals or not all(map(str.strip, values)):
        raise ValueError(f"A sweep takes NAME=VALUE,VALUE,..., such as num_pairs=5,10,20; got {text!r}")
    return name, [options.settings(None, [f"{name}={value}"], env_id)[name] for value in values]
