"""The paper's fairness extension: the auction, repeated, with a penalty on what each pair has had so far."""

import numpy as np

from d2d_baselines._auction import auction
from d2d_gym import Cell, Outcome, solve
from d2d_gym.support import checks
from d2d_gym.toolkit import checked_cell, fresh_seed


def fair_auction(cell: Cell, weight: float, *, rounds: int = 50, seed: int = 0) -> list[Outcome[float]]:
    """Auction one placement again and again, with a penalty on what each pair has had so far.

    Args:
        cell: A drop with positions. Each round draws its fading and any shadowing afresh.
        weight: A pair's penalty is this × the sum of its terms of the objective, by default its utilities, in the
            earlier rounds. 0 gives the plain auction.
        rounds: How many auctions to hold.
        seed: The seed of the fading.

    Returns:
        Each round's outcome.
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
