"""`d2d-gym speed`."""

from typing import Annotated

import typer

from d2d_bench.cli import console
from d2d_bench.speed import benchmark, links
from d2d_bench.support.table_formats import Table


def speed(quick: Annotated[bool, typer.Option("--quick", help="Fewer rounds, and no start-up times.")] = False) -> None:
    """Measure the simulator against CartPole, in one run. Keep the machine otherwise idle."""
    with console.progress() as progress:
        figures = benchmark.throughput(1 if quick else 41, progress)
        figures += links.search_against_fplinq(1 if quick else 20, progress)
        progress("memory", 0, 1)
        figures += benchmark.memory(10_000 if quick else 1_000_000)
        if not quick:
            progress("start-up", 0, 1)
            figures += benchmark.start_up()
    console.show(Table([f"on {benchmark.DEFAULT_ID} unless named", "measured", "ratio"], list(map(list, figures))))
