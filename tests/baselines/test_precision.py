"""A proof holds for the objective that the user sees, however large the term of a silent pair is."""

import numpy as np
import pytest

from d2d_baselines import hindsight_bound, local_search, optimal
from d2d_gym import Cell, Config, Dynamics, Trace, solve, solve_batch
from tests.helpers import all_assignments, sample


def alpha_fair(alpha):
    return lambda ue: (ue.rate + 1e-3) ** (1 - alpha) / (1 - alpha)


def must_be_served(ue):
    return -1e9 if not ue.cellular and ue.rate < 0.1 else ue.rate


def of_rate(function, rate, cellular):
    return function(type("UE", (), {"rate": rate, "cellular": cellular}))


def plain_objectives(function, cell):
    """Return the objective of every assignment, as Python adds it up from the rates."""
    rates = solve_batch(cell.replace(objective="sum_rate"), all_assignments(cell)).rate.tolist()
    channels = cell.config.num_channels
    return np.array([sum(of_rate(function, rate, ue < channels) for ue, rate in enumerate(row)) for row in rates])


LARGE_SILENT_TERMS = {"alpha 2": alpha_fair(2), "alpha 5": alpha_fair(5), "alpha 10": alpha_fair(10)}
LARGE_SILENT_TERMS["a penalty of 1e9"] = must_be_served


@pytest.mark.parametrize("caps", [(), (0.001, 0)], ids=["no silence", "silence"])
@pytest.mark.parametrize("function", LARGE_SILENT_TERMS.values(), ids=LARGE_SILENT_TERMS)
def test_scores_are_exact_and_the_proven_optimum_is_the_best_assignment(function, caps):
    for seed in range(3):
        # At a fixed power the rates do not depend on the objective.
        cell = sample(2, 4, seed, objective=function, fixed_power_w=0.01, power_caps_w=caps, extra_loss_db=40)
        expected = plain_objectives(function, cell)
        assert solve_batch(cell, all_assignments(cell)).objective == pytest.approx(expected, rel=1e-9, abs=0)
        best = optimal(cell)
        assert best.proven
        assert best.objective == pytest.approx(expected.max(), rel=1e-8, abs=0)
        assert best.upper_bound >= best.objective
        assert solve(cell, local_search(cell)).objective == pytest.approx(expected.max(), rel=0.05, abs=0)


def test_no_rival_passes_the_bound_on_a_crowded_drop():
    function, config = alpha_fair(5), Config(num_channels=5, num_pairs=10)
    for seed in range(3):
        cell = Cell.sample(config.replace(objective=function), seed)
        best, rival = optimal(cell), optimal(cell.replace(objective=lambda ue: max(function(ue), -100.0)))
        assert best.proven
        assert solve(cell, rival.assignment).objective <= best.upper_bound


def test_terms_that_cancel_allow_no_proof_and_the_warning_names_the_cure():
    cell = sample(3, 3, objective=lambda ue: ue.rate + (1e13 if ue.cellular else -1e13))
    with pytest.warns(UserWarning, match="Nothing is proven.*take off any constant"):
        assert not optimal(cell).proven


@pytest.mark.parametrize("function", [alpha_fair(5), must_be_served], ids=["alpha 5", "a penalty of 1e9"])
def test_the_hindsight_bound_is_the_sum_of_the_slots_optima(function):
    config = Config(num_channels=2, num_pairs=3, objective=function, fixed_power_w=0.01, extra_loss_db=40)
    dynamics = Dynamics(num_slots=3)
    for seed in range(2):
        trace = Trace.sample(config, dynamics, seed)
        best = sum(plain_objectives(function, cell).max() for cell in trace.cells)
        assert best <= hindsight_bound(trace, dynamics) <= best + 1e-4 * abs(best)
