"""`d2d-gym reproduce` and `d2d-gym speed`, which measure again what the paper and the manual claim."""

from pathlib import Path
from typing import Annotated

import typer

from d2d_bench.cli import console, options
from d2d_bench.speed import benchmark
from d2d_bench.support.process_pool import workers
from d2d_bench.support.table_formats import Table
from d2d_gym.support import checks


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for the figures, their data and the claim table.")],
    figure: Annotated[
        list[str] | None,
        typer.Option(help="Only convergence, pairs, channels, distance, loss, fairness or claims. Repeatable."),
    ] = None,
    realizations: Annotated[int, typer.Option(help="Drops for each point.")] = 1000,
    as_printed: Annotated[bool, typer.Option("--as-printed", help="Draw the figures with no extra loss.")] = False,
    jobs: options.Jobs = -1,
) -> None:
    """Redraw the paper's figures, and test its claims."""
    from d2d_bench.paper import claims, experiments, figures  # Matplotlib is slow to import
    from d2d_bench.support.charts import save_panels, save_points

    known = (*figures.FIGURES, "claims")
    chosen = [checks.choice("--figure", name, known) for name in figure or known]
    checks.integer("--realizations", realizations, 2, 10**6)
    base = experiments.AS_PRINTED if as_printed else experiments.FITTED
    with workers(jobs) as starmap, console.progress() as progress:
        out.mkdir(parents=True, exist_ok=True)
        sweeps = experiments.Experiments(realizations, starmap, progress)
        for name, draw in figures.FIGURES.items():
            for stem, panels in draw(sweeps, base) if name in chosen else ():
                save_panels(panels, out / stem)
                save_points(panels, out / stem)
        table = claims.check_claims(sweeps, out) if "claims" in chosen else None
    if table is not None:
        console.show(table)
        print(claims.RULE)
    console.note(f"Wrote to {out}")


def speed(quick: Annotated[bool, typer.Option("--quick", help="Fewer rounds, and no start-up times.")] = False) -> None:
    """Measure the simulator against CartPole, in one run. Keep the machine otherwise idle."""
    with console.progress() as progress:
        figures = benchmark.throughput(1 if quick else 41, progress)
        figures += benchmark.search_against_fplinq(1 if quick else 20, progress)
        progress("memory", 0, 1)
        figures += benchmark.memory(10_000 if quick else 1_000_000)
        if not quick:
            progress("start-up", 0, 1)
            figures += benchmark.start_up()
    console.show(Table([f"on {benchmark.DEFAULT_ID} unless named", "measured", "ratio"], list(map(list, figures))))
