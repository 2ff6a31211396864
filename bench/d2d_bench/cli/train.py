"""`d2d-gym train`, and `d2d-gym curves` for its runs."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from d2d_bench.cli import console, options
from d2d_bench.reports.learning_curve import plot_learning_curves

_RUNS_HELP = (
    "RUN or NAME=RUN, where RUN is a training folder or its run.json. Runs with the same name are drawn as seeds of "
    "one learner. Without a name, a run is named by its recipe or algorithm."
)


def train(
    env: options.EnvId = options.DEFAULT_ID,
    recipe: Annotated[
        str | None, typer.Option(help="How to learn: docs/agents.md lists the ways. By default the id chooses.")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Env steps to learn from. By default the recipe chooses.")] = None,
    seed: Annotated[int, typer.Option(help="Each seed trains on its own block of env seeds.")] = 0,
    device: Annotated[str, typer.Option(help="A torch device.")] = "cpu",
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. By default runs/ENV-RECIPE-SEED, if it is free.")
    ] = None,
    validation_cells: Annotated[
        int | None, typer.Option(help="How many drops or traces choose the best checkpoint.")
    ] = None,
    changes: options.Changes = None,
    config: options.ConfigFile = None,
    cells: options.CellFiles = None,
    traces: options.TraceFiles = None,
    unit: options.Unit = None,
    decimal: options.Decimal = None,
) -> None:
    """Train an agent. The same command goes on after an interrupt, and a finished run takes more --steps."""
    import d2d_agents
    from d2d_agents.toolkit import Progress

    settings = options.settings(config, changes)
    with console.progress() as progress:

        def show(state: Progress) -> None:
            score = f", validation objective {state.objective:.4g}"
            if state.gap_closed is not None:
                score = f", validation gap closed {state.gap_closed:.1%}"
            elif state.gain is not None:
                score = f", validation {state.gain:+.1%} over {state.baseline}"
            progress(f"training{score}", state.steps, state.total_steps)

        best = d2d_agents.train(
            env,
            out,
            recipe=recipe,
            steps=steps,
            seed=seed,
            device=device,
            validation_cells=validation_cells,
            settings=settings,
            **options.own_gains(env, settings, cells, traces, unit, decimal),
            on_progress=show,
        )
    folder = best.parent
    plot_learning_curves([folder / "run.json"], folder / "learning_curve")
    same_cells = [*(["--config", str(config)] if config else []), *(f"--set={change}" for change in changes or ())]
    hint = f", with --{'cells' if cells else 'traces'} that it has not seen" if cells or traces else ""
    print(f"The best policy is {best}. To score it{hint}:")
    as_typed = next((word.removeprefix("--env=") for word in sys.argv if word.endswith(f":{env}")), env)
    print(shlex.join(["d2d-gym", "evaluate", str(folder), "--env", as_typed, *same_cells]))


def curves(
    runs: Annotated[list[str], typer.Argument(help=_RUNS_HELP, show_default=False)],
    out: Annotated[Path, typer.Option(help="The figure's path; it gets .pdf, .png and .csv.")] = Path("learning_curve"),
    against: Annotated[str, typer.Option(help="The x axis: steps or seconds.")] = "steps",
) -> None:
    """Draw the learning curves of training runs, with a band over seeds and the references as lines."""
    named: dict[str, list[str]] = {}
    for spec in runs:
        name, _, run = ("", "", spec) if Path(spec).exists() or "=" not in spec else spec.partition("=")
        named.setdefault(name, []).append(run)
    plot_learning_curves(named, out, against=against)
    console.note(f"Wrote {out} as PDF, PNG and CSV")
