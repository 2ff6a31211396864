"""The hindsight bound on an episode's objective.

For any prices λ ≥ 0, an episode's objective is at most Σ λ × charge + Σ over slots of (objective − λ × charge spent),
as no pair spends more than it has. With free switches, each slot of that sum can be bounded on its own.

A pair whose charge ends within a slot adds a share of (term − λ × drain) and interferes in full. If that difference is
positive, sending in full is worth no less; if not, silence is, as it only helps the others. So it is enough that the
solver may silence any pair, even where the config has no cap of 0. That needs terms that are linear in the rate. Under
any other function such a slot counts as a whole one, and each pair gets the charge for that on top of its own.

With payloads a pair's term is μ × rate, for any prices μ ≥ 0. A pair that delivers its payload B has sent at least B,
so a policy that delivers just the set S reaches at most that sum + Σ over S of (reward − μ × B). Each set may take the
prices that suit it best, and the bound is the highest over the sets.
"""

import itertools

import numpy as np

from d2d_baselines._optimal import optimal, why_no_proof
from d2d_baselines.slots.duals import Plans
from d2d_gym import Config, Dynamics, Trace, solve_batch
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import checked_trace, objective_of, payload_of

_MOST_PAIRS_FOR_SETS, _MOST_SETS = 12, 8
_INSISTENCE = 30.0  # what a set's prices assume that its payloads are worth, in delivery rewards


def hindsight_bound(trace: Trace, dynamics: Dynamics | None = None, *, work_limit: float = 1e6) -> float:
    """Return an objective that no policy passes on this episode, even one that knows every slot in advance.

    For prices λ ≥ 0 on drain and μ ≥ 0 on rate, a policy that delivers the set S of payloads of size B reaches at most

        Σ λ × charge + Σ over slots of max(cellular rates + Σ μ × rate − Σ λ × drain) + Σ over S of (reward − μ × B)

    Without payloads the pairs' own terms stand for μ × rate. The bound holds for the config's power levels, and
    continuous power may pass it. There is none for an objective over the episode, or for one that allows no proof.

    Args:
        trace: The episode, such as `env.unwrapped.trace`.
        dynamics: The env's dynamics, which say what the payloads are. Without them there are none.
        work_limit: That of `optimal`, for each slot. Where it is reached, the result is a looser bound.
    """
    charge, config = checked_trace(trace).charge, trace.config
    if not isinstance(dynamics, Dynamics | None):
        raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
    checks.number("work_limit", work_limit, 0.0)
    if why := why_no_bound(config, dynamics or Dynamics()):
        raise ValueError(f"There is no hindsight bound, because {why}")
    payload = payload_of(config, dynamics or Dynamics())
    if charge is None and payload == np.inf:
        return sum(optimal(cell, work_limit=work_limit).upper_bound for cell in trace.cells)
    if 0 not in config.power_caps_w:
        trace = trace.replace(power_caps_w=(*config.power_caps_w, 0))
    charge = np.full(config.num_pairs, np.inf) if charge is None else charge
    is_linear = isinstance(config.objective, str) or objective_of(config).rate_weights is not None
    plans = Plans(
        trace.cells, charge, charge if is_linear else charge + np.minimum(charge, _most_drain(trace)), payload
    )
    if dynamics is None or payload == np.inf:
        return plans.bound(plans.prices(), work_limit)
    return _over_sets(plans, config.num_pairs, payload, dynamics.delivery_reward, work_limit)


def why_no_bound(config: Config, dynamics: Dynamics) -> str:
    """Return why there is no hindsight bound under these settings, or "" if there is one."""
    over_episode = dynamics.objective_over == "episode"
    return "the objective is over the whole episode, not a sum over slots." if over_episode else why_no_proof(config)


def _most_drain(trace: Trace) -> Floats:
    """Return each pair's drain at its highest power, which it sends when all pairs share its channel."""
    config = trace.config
    crowds = np.repeat(np.arange(-1, config.num_channels), config.num_pairs).reshape(-1, config.num_pairs)
    cells = trace.replace(objective="sum_rate").cells
    lifetimes_h = np.array([solve_batch(cell, crowds).lifetime_h[:, config.num_channels :] for cell in cells])
    return np.asarray(lifetimes_h.max(axis=(0, 1)) / lifetimes_h.min(axis=(0, 1)))


def _over_sets(plans: Plans, pairs: int, payload: float, reward: float, work_limit: float) -> float:
    """Price the payloads as if they could be split, and then, in turn, the set whose bound is still the highest."""
    prices = plans.prices(np.full(pairs, reward))
    slots, surplus = plans.bound(prices, work_limit), reward - prices.rate * payload
    if pairs > _MOST_PAIRS_FOR_SETS or (surplus > 1e-6 * reward).all():  # then no payload was split
        return slots + float(np.maximum(surplus, 0.0).sum())
    sets = np.array(list(itertools.product((0.0, 1.0), repeat=pairs)))
    bounds, priced = slots + sets @ surplus, set[int]()
    while (highest := int(bounds.argmax())) not in priced and len(priced) < _MOST_SETS:
        priced.add(highest)
        prices = plans.prices(_INSISTENCE * reward * sets[highest])
        bounds = np.minimum(bounds, plans.bound(prices, work_limit) + sets @ (reward - prices.rate * payload))
    return float(bounds.max())
