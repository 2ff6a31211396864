"""The best assignment, with a proof."""

import dataclasses
import math
import warnings

from numpy.typing import ArrayLike

from d2d_baselines._local_search import first_assignment, improve, local_search, priced
from d2d_baselines._precision import MUCH_SMALLER, magnitude, silent_terms, with_nearer_silence
from d2d_baselines.exact.incumbent import RELATIVE_GAP, Budget, Incumbent
from d2d_baselines.exact.on_off import OnOffSolver, is_on_off
from d2d_baselines.exact.solver import Solver
from d2d_gym import Cell, Config, solve
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell, objective_of

_FIRST_KICKS = 4  # perturbations of local search before the linear relaxation is solved
_EARLY_KICKS = 20  # perturbations before branching, with the first ones counted in
_KICKS_WITH_NO_PROOF = 1000  # perturbations where the objective allows no proof and the caller sets no limit
_MOST_PAIRS_TO_PROVE = 40  # with more pairs, `best_known` tries a proof only on sparse drops
_MOST_SPARSE_PAIRS_TO_PROVE = 100  # sparse: no caps, and at most two pairs for each channel

# The work limits of `best_known`, in units of roughly a microsecond.
_PROOF_WORK = 30e6
_SPARSE_PROOF_WORK = 12e6
_SEARCH_WORK = 1e6  # where a proof is out of reach
_LINKS_WORK = 0.2e6  # with no cellular UEs, where packages are large and suites are long, or with no proof
_SILENCE_MARGIN = 10.0  # the solver's silent terms stay within so many times the magnitude of the best assignment
_MOST_CANCELLATION = 1e4  # terms so much larger than their sum leave too few of its digits
_TOO_FEW_DIGITS = (
    "Nothing is proven, because the objective's terms span too many orders of magnitude for the arithmetic of a proof. "
    "Keep them nearer to their sum: take off any constant, and clip the lowest, as in max(term, -1000)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """The best assignment found, and how much better any other can be.

    Attributes:
        assignment: A choice for each pair, shape (D,).
        total_utility: The paper's utility of that assignment, Σ rate × lifetime, in bit/s/Hz × h.
        upper_bound: No assignment has a higher objective than this. It is infinite for a function that allows no proof.
        proven: Whether the objective and the bound agree to 1e-8 of the sum of the sizes of the UEs' terms. Where the
            terms cancel to under 1e-4 of that sum, nothing is called proven.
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
    another pair joins the channel. If probing shows that the terms of your own objective can rise, `optimal` warns, and
    only searches.

    Args:
        cell: The drop.
        time_limit_s: A limit by the clock, in seconds.
        work_limit: A limit on counted work, in units of roughly a microsecond. The result under this limit does not
            depend on the machine's load.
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
    """Run the solver, and run it again for as long as its result has far smaller terms than its start.

    The solver's tolerances are relative to the terms of its start, so they are too coarse for such a result.
    """
    budget, limited = Budget(time_limit_s, work_limit), (time_limit_s, work_limit) != (None, None)
    best = solve(cell, start)
    if abs(silent_terms(cell)).max(initial=0.0) > magnitude(best):  # a short search then saves a pass
        best = solve(cell, improve(cell, start, range(_FIRST_KICKS)))
    while True:
        size = magnitude(best)
        solver = _run(with_nearer_silence(cell, _SILENCE_MARGIN * size), best.assignment, budget, limited)
        found, bound = solve(cell, solver.best.assignment), solver.upper_bound()
        has_risen, best = found.objective > best.objective, max(best, found, key=lambda outcome: outcome.objective)
        has_shrunk = magnitude(best) < MUCH_SMALLER * size
        # The solver has silenced a pair at less than the true cost of its silence.
        falls_short = solver.closed() and found.objective < bound
        if not (has_risen and (has_shrunk or falls_short) and budget.lasts()):
            break
    proven, loose = solver.closed() and not falls_short, is_loose(cell.config)
    cancels = magnitude(best) > _MOST_CANCELLATION * max(abs(best.objective), objective_of(cell.config).unit)
    if has_shrunk or cancels:
        proven, bound = False, bound + RELATIVE_GAP * max(size, magnitude(best))
    if solver.closed() and not proven and budget.lasts():
        warnings.warn(_TOO_FEW_DIGITS, stacklevel=3)
    return Optimum(
        assignment=best.assignment,
        total_utility=best.total_utility,
        upper_bound=max(bound, best.objective),
        proven=proven and not loose,
        bound_is_approximate=loose,
        objective=best.objective,
    )


def _run(cell: Cell, start: Ints, budget: Budget, limited: bool) -> Incumbent:
    """Search, prove, and spend what is left of a limited budget on more search."""
    solver = (OnOffSolver if is_on_off(cell) else Solver)(cell, start, budget)
    solver.kick(range(_FIRST_KICKS), share=0.2)
    provable = not why_no_proof(cell.config)
    if provable:
        solver.prove(range(_FIRST_KICKS, _EARLY_KICKS))
    else:
        solver.bound = math.inf
    if not solver.closed() and (limited or not provable):
        solver.kick(range(_EARLY_KICKS, 2**62 if limited else _KICKS_WITH_NO_PROOF), share=1.0)
    return solver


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
    """Return whether `tolerance_w` is too wide for a proof: above 1e-6 W at the default circuit power."""
    return config.fixed_power_w is None and config.tolerance_w > 2.000001e-5 * config.circuit_power_w
