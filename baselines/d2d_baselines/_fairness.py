"""The paper's fairness extension: the auction, repeated, with a penalty on what each pair has had so far."""

import numpy as np

from d2d_baselines._auction import auction
from d2d_gym import Cell, Outcome, solve
from d2d_gym.support import checks
from d2d_gym.toolkit import checked_cell, fresh_seed


def fair_auction(cell: Cell, weight: float, *, rounds: int = 50, seed: int = 0) -> list[Outcome[float]]:
    """Auction the cell's placement `rounds` times, each under fresh fading, and return each round's outcome.

    A pair's penalty is `weight` × its cumulative term of the objective, by default its utility. Any shadowing is
    drawn afresh with the fading.
    """
    positions = checked_cell(cell).positions
    if positions is None:
        raise ValueError("cell must have positions, to draw fresh fading on")
    weight = checks.number("weight", weight, 0.0, 1e100)
    cumulative, outcomes = np.zeros(cell.config.num_pairs), []
    generator = np.random.default_rng(checks.seed(seed))
    for _ in range(checks.integer("rounds", rounds, 1)):
        faded = Cell.from_positions(**positions._asdict(), config=cell.config, seed=fresh_seed(generator))
        outcomes.append(solve(faded, auction(faded, penalty=weight * cumulative)))
        cumulative += outcomes[-1].term[cell.config.num_channels :]
    return outcomes
