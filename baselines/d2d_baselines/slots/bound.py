"""The hindsight bound on an episode's objective."""

import numpy as np

from d2d_baselines._auction import auction
from d2d_baselines._local_search import improve
from d2d_baselines._optimal import optimal
from d2d_gym import Cell, Trace, solve
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import checked_trace, with_stakes


def hindsight_bound(trace: Trace, *, work_limit: float = 1e6) -> float:
    """Return an objective that no policy passes on this episode, even one that knows every slot in advance."""
    charge, config = checked_trace(trace).charge, trace.config
    if charge is None:
        return sum(optimal(cell, work_limit=work_limit).upper_bound for cell in trace.cells)
    if 0 not in config.power_caps_w:
        trace = trace.replace(power_caps_w=(*config.power_caps_w, 0))
    price = _prices(trace.cells, charge)
    cells = (with_stakes(cell, price=price, charge=charge) for cell in trace.cells)
    bounds = sum(optimal(cell, work_limit=work_limit).upper_bound for cell in cells)
    return bounds + float(price @ np.where(np.isinf(charge), 0.0, charge))


def _prices(cells: list[Cell], charge: Floats) -> Floats:
    config = cells[0].config
    price, plans = np.zeros(len(charge)), [auction(cell) for cell in cells]
    step = np.mean([solve(cell, plan).objective for cell, plan in zip(cells, plans, strict=True)]) / len(charge)
    for number in range(30):
        spent = np.zeros(len(charge))
        for slot, cell in enumerate(cells):
            plans[slot] = improve(with_stakes(cell, price=price, charge=charge), plans[slot], range(0))
            power_w = solve(cell, plans[slot]).power_w[config.num_channels :]
            spent += (1 + power_w / config.circuit_power_w) ** config.peukert_exponent * (power_w > 0)
        price = np.maximum(price + abs(step) * 0.9**number * (spent - charge) / len(cells), 0.0)
    return price
