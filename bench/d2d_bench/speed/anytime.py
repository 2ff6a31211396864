"""Quality against CPU time, of local search and of the agent with `fast=True`.

Run it as `python -m d2d_bench.speed.anytime --out FOLDER`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from d2d_baselines import local_search, optimal
from d2d_bench import Report, evaluate
from d2d_bench.support.charts import Curve, Panel, looks_of, save_panels
from d2d_bench.support.estimates import Estimate, ratio_of


class Budgets(NamedTuple):
    """The budgets to try on one id."""

    cells: int
    search_kicks: tuple[int, ...]
    agent_passes_and_kicks: tuple[tuple[int, int], ...]
    exact: bool


_INTERVAL = "{:.1f} [{:.1f}, {:.1f}]"
BUDGETS = {
    "D2DAuctionDense-v0": Budgets(
        cells=500,
        search_kicks=(0, 4, 14, 40, 100),
        agent_passes_and_kicks=((1, 0), (1, 6), (1, 14), (1, 40), (1, 80)),
        exact=True,
    ),
    "D2DAuctionLarge-v0": Budgets(
        cells=100,
        search_kicks=(0, 30, 100, 300, 1000),
        agent_passes_and_kicks=((1, 0), (2, 14), (3, 100), (5, 600)),
        exact=False,
    ),
}


def measure(env_id: str, budgets: Budgets) -> Panel:
    """Return each method's curve on the first drops of an id's suite, and print the figures."""
    import d2d_agents

    fast = partial(d2d_agents.load(env_id).assign, fast=True)

    def run(method: Callable[..., Any], **options: int) -> Report:
        return evaluate({"it": partial(method, **options)}, env_id, budgets.cells, references=False)

    def lead(report: Report, other: Report, row: str) -> Estimate:
        """Return the paired lead over a row, in % of the gap between the auction and the best known."""
        top, base = (report.per_cell(name, "objective") for name in (str(report.ceiling), "auction"))
        return ratio_of(100 * (report.per_cell("it", "objective") - other.per_cell(row, "objective")), top - base)

    methods = {"local_search": [run(local_search, kicks=kicks) for kicks in budgets.search_kicks]}
    methods["agent"] = [run(fast, passes=passes, kicks=kicks) for passes, kicks in budgets.agent_passes_and_kicks]
    if budgets.exact:
        methods["optimal"] = [run(optimal)]
    default, times_ms = run(fast), list(map(_time_ms, methods["local_search"]))
    rival = as_long_as(_time_ms(default), lambda kicks: run(local_search, kicks=kicks), times_ms, budgets.search_kicks)
    print(f"{env_id}: CPU time a drop, and gap closed in %")
    for name, reports in (methods | {"agent, fast=True": [default], "local_search in that time": [rival]}).items():
        for report in reports:
            print(f"  {name:32}{_time_ms(report):8.1f} ms  {_INTERVAL.format(*lead(report, report, 'auction'))}")
    print(f"  The agent's lead over the search that takes its time: {_INTERVAL.format(*lead(default, rival, 'it'))}")
    curves = [
        Curve(name, list(map(_time_ms, methods[name])), [lead(x, x, "auction") for x in methods[name]], look)
        for name, look in looks_of(methods).items()
    ]
    return Panel(f"CPU time a drop of {env_id} (ms)", "gap closed (%)", curves, log_x=True)


def as_long_as(time_ms: float, search: Callable[[int], Report], times_ms: list[float], kicks: Sequence[int]) -> Report:
    """Return the report of a `search` with enough perturbations to take at least `time_ms` for each drop.

    The first guess is interpolated from the `times_ms` that were measured for the numbers of perturbations in `kicks`.
    """
    enough = np.interp(time_ms, times_ms, kicks)
    while (taken_ms := _time_ms(report := search(math.ceil(enough)))) < time_ms:
        enough = 1.05 * (enough + 1) * time_ms / taken_ms
    return report


def _time_ms(report: Report) -> float:
    return 1e3 * float(report.per_cell("it", "seconds").mean())


def main(out: Annotated[Path, typer.Option(help="The folder for anytime.png and anytime.pdf.")]) -> None:
    """Print and plot quality against CPU time on Dense and Large."""
    save_panels([measure(*each) for each in BUDGETS.items()], out / "anytime")


if __name__ == "__main__":
    typer.run(main)
