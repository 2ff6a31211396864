"""The optimum of each cell: shipped for the standard suites, and solved afresh for any other."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from d2d_baselines.toolkit import best_known
from d2d_bench.evaluation.journal import Journal
from d2d_bench.evaluation.policies import Player
from d2d_bench.evaluation.runner import Record, Runner
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import Failure
from d2d_bench.support.process_pool import workers
from d2d_gym import Config, solve
from d2d_gym.support.archive import checked_header, read_npz, write_archive

FORMAT, VERSION = "d2d-gym optima", 1
SHIPPED = Path(__file__).parents[1] / "optima"
_FIELDS = ("assignment", "upper_bound", "proven")


def stored_optima(suite: Suite, folder: Path = SHIPPED) -> list[Record] | None:
    """Return the stored records of a suite, or None unless they are for exactly its cells."""
    path = folder / f"{suite.env_id}.npz"
    if not suite.is_standard or not path.exists():
        return None
    arrays = read_npz(path)
    header = checked_header(arrays["header"], FORMAT, VERSION, path)
    rows = {seed: row for row, seed in enumerate(arrays["seed"].tolist())}
    if Config(**header["config"]) != suite.config or not rows.keys() >= set(suite.seeds):
        return None
    for seed in suite.seeds:
        utility = solve(suite.cell(seed), arrays["assignment"][rows[seed]]).total_utility
        if not math.isclose(utility, arrays["total_utility"][rows[seed]], rel_tol=1e-6):
            return None
    return [{name: arrays[name][rows[seed]].tolist() for name in _FIELDS} for seed in suite.seeds]


def solve_optima(runner: Runner) -> list[Record]:
    """Solve every cell of the runner's suite."""
    records = runner.run("optimum", Player(best_known, "reference"))
    if isinstance(records, Failure):
        raise ValueError(f"The optimum of seed {records.seed} cannot be found: {records.message}")
    return records


def regenerate(suite: Suite, folder: Path, jobs: int, on_progress: Callable[[str, int, int], None]) -> list[Record]:
    """Solve a standard suite and write its file."""
    with workers(jobs) as starmap, contextlib.closing(Journal(folder, suite)) as journal:
        records = solve_optima(Runner(suite, journal, starmap, jobs == 1, on_progress))
        arrays = {name: np.array([record[name] for record in records]) for name in _FIELDS}
        totals = [
            solve(suite.cell(seed), row).total_utility
            for seed, row in zip(suite.seeds, arrays["assignment"], strict=True)
        ]
        arrays |= {
            "assignment": arrays["assignment"].astype(np.int16),
            "seed": np.array(suite.seeds),
            "total_utility": np.array(totals),
        }
        header = {"format": FORMAT, "version": VERSION, "config": suite.config.to_dict()}
        write_archive(folder / f"{suite.env_id}.npz", header, arrays)
        journal.discard()
    return records
