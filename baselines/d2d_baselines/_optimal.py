"""The best assignment, with a proof."""

import dataclasses
import math
import warnings

from numpy.typing import ArrayLike

from d2d_baselines._local_search import first_assignment, local_search, priced
from d2d_baselines.exact.incumbent import Budget
from d2d_baselines.exact.on_off import OnOffSolver, is_on_off
from d2d_baselines.exact.solver import Solver
from d2d_gym import Cell, Config, solve
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell, objective_of

_FIRST_KICKS, _EARLY_KICKS = 4, 20  # before the relaxation, and in all before branching
_KICKS_WITH_NO_PROOF = 1000
_MOST_PAIRS_TO_PROVE, _MOST_SPARSE_PAIRS_TO_PROVE = 40, 100  # sparse: no caps, and at most two pairs for each channel
_PROOF_WORK, _SPARSE_PROOF_WORK, _SEARCH_WORK = 30e6, 12e6, 1e6
_LINKS_WORK = 0.2e6  # with no cellular UEs, where packages are large and suites are long, or with no proof


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """The best assignment found, and how much better any other can be.

    Attributes:
        assignment: A choice for each pair, shape (D,).
        total_utility: The paper's utility of that assignment, Σ rate × lifetime, in bit/s/Hz × h.
        upper_bound: No assignment has a higher objective than this. It is infinite for a function that allows no proof.
        proven: Whether the objective and the bound agree to 1e-8 of their size.
        bound_is_approximate: Whether `tolerance_w` stops the games too far from their equilibria for the bound to be
            sure. Nothing is then called proven.
        objective: The objective of the assignment, net of any `drain_price`. By default it is the total utility.
    """

    assignment: Ints
    total_utility: float
    upper_bound: float
    proven: bool
    bound_is_approximate: bool
    objective: float = math.nan

    def __post_init__(self) -> None:
        if math.isnan(self.objective):
            vars(self).update(objective=self.total_utility)


def optimal(
    cell: Cell,
    time_limit_s: float | None = None,
    *,
    work_limit: float | None = None,
    drain_price: ArrayLike | None = None,
) -> Optimum:
    """Find the best choice of channels and levels and prove it, or at a limit return the best so far.

    Without a limit, a proof for many pairs on few channels can take hours. A proof needs terms that never rise when
    another pair joins the channel. If probing shows that your own objective's can, this warns, and only searches.

    Args:
        cell: The drop.
        time_limit_s: A limit by the clock, in seconds.
        work_limit: A limit on counted work, in units of roughly a microsecond. Its result does not depend on the
            machine's load.
        drain_price: As for `local_search`.

    Returns:
        The best assignment, never worse than the start of `local_search`, and a bound on all others.
    """
    cell = priced(cell, drain_price)
    for name, limit in (("time_limit_s", time_limit_s), ("work_limit", work_limit)):
        if limit is not None:
            checks.number(name, limit, 0.0)
    if why := why_no_proof(cell.config):
        warnings.warn(f"Nothing is proven or bounded, because {why}", stacklevel=2)
    return _solve(cell, first_assignment(cell), time_limit_s, work_limit)


def _solve(cell: Cell, start: Ints, time_limit_s: float | None, work_limit: float | None) -> Optimum:
    solver = (OnOffSolver if is_on_off(cell) else Solver)(cell, start, Budget(time_limit_s, work_limit))
    solver.kick(range(_FIRST_KICKS), share=0.2)
    provable, limited = not why_no_proof(cell.config), (time_limit_s, work_limit) != (None, None)
    if provable:
        solver.prove(range(_FIRST_KICKS, _EARLY_KICKS))
    else:
        solver.bound = math.inf
    if not solver.closed() and (limited or not provable):
        solver.kick(range(_EARLY_KICKS, 2**62 if limited else _KICKS_WITH_NO_PROOF), share=1.0)
    best, closed, loose = solve(cell, solver.best.assignment), solver.closed(), is_loose(cell.config)
    bound = best.objective if closed else solver.bound + (best.objective - solver.best.objective)
    return Optimum(best.assignment, best.total_utility, bound, closed and not loose, loose, best.objective)


def why_no_proof(config: Config) -> str:
    """Return why the objective allows no proof and no bound, or "" if it does."""
    rise = objective_of(config).rise
    return rise and f"{rise}. A proof needs terms that never rise when a newcomer joins the channel."


def best_known(cell: Cell) -> Optimum:
    """Run `optimal` with a repeatable limit: a generous one where a proof is in reach, and a short one elsewhere."""
    config = checked_cell(cell).config
    if not config.cellular_ues or why_no_proof(config):
        return _solve(cell, local_search(cell), None, _LINKS_WORK)  # a limit so short may not last for the search
    if not is_loose(config):
        if config.num_pairs <= _MOST_PAIRS_TO_PROVE:
            return optimal(cell, work_limit=_PROOF_WORK)
        if config.num_pairs <= min(_MOST_SPARSE_PAIRS_TO_PROVE, 2 * config.num_channels) and not config.power_caps_w:
            return optimal(cell, work_limit=_SPARSE_PROOF_WORK)
    return optimal(cell, work_limit=_SEARCH_WORK)


def is_loose(config: Config) -> bool:
    """Return whether games stop too early for a proof: above 1e-6 W at the default circuit power."""
    return config.fixed_power_w is None and config.tolerance_w > 2.000001e-5 * config.circuit_power_w
