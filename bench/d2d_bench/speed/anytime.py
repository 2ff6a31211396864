"""Quality against CPU time, of local search and of the agent with `fast=True`.

Run it as `python -m d2d_bench.speed.anytime --out FOLDER`.
"""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

from d2d_baselines import auction, local_search, optimal
from d2d_bench.evaluation.optima import stored_optima
from d2d_bench.evaluation.suite import Suite
from d2d_bench.support.chart_style import looks_of
from d2d_bench.support.estimates import Estimate, ratio_of
from d2d_bench.support.line_charts import Curve, Panel, save_panels
from d2d_gym import Cell, solve
from d2d_gym.support.arrays import Floats, Ints


class Budgets(NamedTuple):
    """The budgets to try on one id."""

    cells: int
    search_kicks: tuple[int, ...]
    agent_passes_and_kicks: tuple[tuple[int, int], ...]
    exact: bool


BUDGETS = {
    "D2DAuctionDense-v0": Budgets(500, (0, 4, 14, 40, 100), ((1, 0), (1, 6), (1, 14), (1, 40), (1, 80)), exact=True),
    "D2DAuctionLarge-v0": Budgets(100, (0, 30, 100, 300, 1000), ((1, 0), (2, 14), (3, 100), (5, 600)), exact=False),
}


class Point(NamedTuple):
    """A method at one budget."""

    name: str
    time_ms: float
    objectives: Floats


class Race:
    """Times methods on the first drops of an id's suite."""

    def __init__(self, env_id: str, cells: int) -> None:
        suite = Suite.of(env_id, cells)
        self._cells = [suite.case(seed) for seed in suite.seeds]
        optima = stored_optima(suite)
        if optima is None:
            raise ValueError(f"The shipped optima of {env_id} do not fit its cells")
        self._best = self._objectives([record["assignment"] for record in optima])
        self.auction = self.run("auction", auction)

    def _objectives(self, assignments: list[Ints]) -> Floats:
        return np.array([solve(*case).objective for case in zip(self._cells, assignments, strict=True)])

    def run(self, name: str, method: Callable[[Cell], Ints]) -> Point:
        """Measure a method, after one call that loads and compiles what it needs."""
        method(self._cells[0])
        started = time.process_time()
        assignments = [method(cell) for cell in self._cells]
        return Point(name, 1e3 * (time.process_time() - started) / len(self._cells), self._objectives(assignments))

    def search(self, kicks: int) -> Point:
        """Measure local search."""
        return self.run(f"local_search, kicks={kicks}", functools.partial(local_search, kicks=kicks))

    def search_as_long_as(self, point: Point, searches: list[Point], kicks: tuple[int, ...]) -> Point:
        """Measure local search with enough kicks to take no less time than another method."""
        enough = np.interp(point.time_ms, [search.time_ms for search in searches], kicks)
        while (rival := self.search(math.ceil(enough))).time_ms < point.time_ms:
            enough = 1.05 * (enough + 1) * point.time_ms / rival.time_ms
        return rival

    def lead(self, point: Point, other: Point) -> Estimate:
        """Return one method's paired lead over another, in % of the gap between the auction and the best known."""
        return ratio_of(100 * (point.objectives - other.objectives), self._best - self.auction.objectives)

    def show(self, point: Point, other: Point) -> str:
        """Return that lead as text."""
        return "{:.1f} [{:.1f}, {:.1f}]".format(*self.lead(point, other))


def measure(race: Race, env_id: str) -> dict[str, list[Point]]:
    """Return each method's curve, and print the figures."""
    import d2d_agents

    agent, budgets = d2d_agents.load(env_id), BUDGETS[env_id]
    searches = [race.search(kicks) for kicks in budgets.search_kicks]
    agents = [
        race.run(f"agent, {passes=}, {kicks=}", functools.partial(agent.assign, fast=True, passes=passes, kicks=kicks))
        for passes, kicks in budgets.agent_passes_and_kicks
    ]
    curves = {"local_search": searches, "agent": agents}
    if budgets.exact:
        curves["optimal"] = [race.run("optimal", lambda cell: optimal(cell).assignment)]

    default = race.run("agent, fast=True", functools.partial(agent.assign, fast=True))
    rival = race.search_as_long_as(default, searches, budgets.search_kicks)
    print(f"{env_id}: CPU time a drop, and gap closed in %")
    for point in [*(point for curve in curves.values() for point in curve), default, rival]:
        print(f"  {point.name:32}{point.time_ms:8.1f} ms  {race.show(point, race.auction)}")
    print(f"  The agent's lead over the search that takes its time: {race.show(default, rival)}")
    return curves


def main(out: Annotated[Path, typer.Option(help="The folder for anytime.png and anytime.pdf.")]) -> None:
    """Print and plot quality against CPU time on Dense and Large."""
    panels = []
    for env_id, budgets in BUDGETS.items():
        race = Race(env_id, budgets.cells)
        methods = measure(race, env_id)
        curves = [
            Curve(name, [point.time_ms for point in points], [race.lead(point, race.auction) for point in points], look)
            for points, (name, look) in zip(methods.values(), looks_of(methods).items(), strict=True)
        ]
        panels.append(Panel(f"CPU time a drop of {env_id} (ms)", "gap closed (%)", curves, log_x=True))
    save_panels(panels, out / "anytime")


if __name__ == "__main__":
    typer.run(main)
