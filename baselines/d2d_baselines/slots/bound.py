"""The hindsight bound on an episode's objective.

For any prices λ ≥ 0, an episode's objective is at most Σ λ × charge + Σ over slots of (objective − λ × charge spent),
as no pair spends more than it has. With free switches, each slot of that sum can be bounded on its own.

A pair whose charge ends within a slot adds a share of (term − λ × drain) and interferes in full. If that difference is
positive, sending in full is worth no less; if not, silence is, as it only helps the others. So it is enough that the
solver may silence any pair, even where the config has no cap of 0.
"""

from d2d_baselines._optimal import optimal
from d2d_baselines.slots.duals import hindsight_prices
from d2d_gym import Trace
from d2d_gym.support import checks
from d2d_gym.toolkit import checked_trace, with_pair_state


def hindsight_bound(trace: Trace, *, work_limit: float = 1e6) -> float:
    """Return an objective that no policy passes on this episode, even one that knows every slot in advance.

    `work_limit` is `optimal`'s, for each slot. Where it is reached, the result is a looser bound.
    """
    charge, caps_w = checked_trace(trace).charge, trace.config.power_caps_w
    checks.number("work_limit", work_limit, 0.0)
    cells, worth = trace.cells, 0.0
    if charge is not None:
        cells = cells if 0 in caps_w else trace.replace(power_caps_w=(*caps_w, 0)).cells
        price = hindsight_prices(cells, charge)
        worth = float(price[price > 0] @ charge[price > 0])
        cells = [with_pair_state(cell, price=price, charge=charge) for cell in cells]
    return worth + sum(optimal(cell, work_limit=work_limit).upper_bound for cell in cells)
