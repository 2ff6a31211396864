"""The hindsight bound on an episode's objective.

For any prices λ ≥ 0, an episode's objective is at most Σ λ × charge + Σ over slots of (objective − λ × charge spent),
as no pair spends more than it has. With free switches, each slot of that sum can be bounded on its own.

A pair whose charge ends within a slot adds a share of (term − λ × drain) and interferes in full. If that difference is
positive, sending for the whole slot is worth no less. Otherwise silence is worth no less, as it only helps the other
pairs. So it is enough that the solver may silence any pair, even where the config has no cap of 0. This argument needs
terms that are linear in the rate. Under any other objective a partial slot counts as a whole slot, and each pair gets
the charge for one more slot on top of its own charge.

With payloads a pair's term is μ × rate, for any prices μ ≥ 0. A pair that delivers its payload B has sent at least B,
so a policy that delivers just the set S reaches at most that sum + Σ over S of (reward − μ × B). Each set may take the
prices that suit it best, and the bound is the highest over the sets.
"""

import itertools
from typing import NamedTuple

import numpy as np

from d2d_baselines._local_search import first_assignment, improve
from d2d_baselines._optimal import optimal, why_no_proof
from d2d_baselines.exact.incumbent import RELATIVE_GAP
from d2d_baselines.exact.relaxation import new_highs
from d2d_baselines.slots.priced import price_unit
from d2d_gym import Cell, Config, Dynamics, Trace, solve, solve_batch
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import checked_trace, features, features_of, objective_of, payload_of, unsupported, with_pair_state

# The bound is on the true gains and lets switches be free, so reports and switch costs only lower what it bounds.
SUPPORTS = (features.CHARGE, features.SWITCH_COSTS, features.LATE_REPORTS, features.REPORT_ERRORS, features.PAYLOADS)
_MOST_PAIRS_FOR_SETS = 12  # with more pairs, the 2^D sets of delivered payloads are too many to list
_MOST_SETS = 8  # how many of those sets get prices of their own
_INSISTENCE = 30.0  # what a set's prices assume that its payloads are worth, in delivery rewards
_ROUNDS = 16  # of the cutting-plane method that finds the prices
_DAMPING = 0.5  # the weight of a round's old prices in the next round's prices


def hindsight_bound(trace: Trace, dynamics: Dynamics | None = None, *, work_limit: float = 1e6) -> float:
    """Return an objective that no policy passes on this episode, even one that knows every slot in advance.

    For prices λ ≥ 0 on drain and μ ≥ 0 on rate, a policy that delivers the set S of payloads of size B reaches at most

        Σ λ × charge + Σ over slots of max(cellular rates + Σ μ × rate − Σ λ × drain) + Σ over S of (reward − μ × B)

    Without payloads the pairs' own terms stand for μ × rate. The bound holds for the config's power levels, and
    continuous power may pass it. There is none for packets, for an objective over the episode, or for an objective
    that allows no proof.

    Args:
        trace: The episode, such as `env.unwrapped.trace`.
        dynamics: The env's dynamics, which say what the payloads are. Without `dynamics` there are no payloads.
        work_limit: The `work_limit` of `optimal` for each slot, in units of roughly a microsecond. Where the limit is
            reached, the result is a looser bound.
    """
    charge, config = checked_trace(trace).charge, trace.config
    if not isinstance(dynamics, Dynamics | None):
        raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
    checks.number("work_limit", work_limit, 0.0)
    if dynamics is None and trace.arrivals is not None:
        dynamics = Dynamics(arrival_rate=0)
    if why := why_no_bound(config, dynamics or Dynamics()):
        raise ValueError(f"There is no hindsight bound, because {why}")
    payload = payload_of(config, dynamics or Dynamics())
    if charge is None and payload == np.inf:
        return sum(optimal(cell, work_limit=work_limit).upper_bound for cell in trace.cells)
    if 0 not in config.power_caps_w:
        trace = trace.replace(power_caps_w=(*config.power_caps_w, 0))
    charge = np.full(config.num_pairs, np.inf) if charge is None else charge
    is_linear = isinstance(config.objective, str) or objective_of(config).rate_weights is not None
    allowance = charge if is_linear else charge + np.minimum(charge, _most_drain(trace))
    plans = Plans(trace.cells, charge, allowance, payload)
    if dynamics is None or payload == np.inf:
        return plans.bound(plans.prices(), work_limit)
    return _over_sets(plans, config.num_pairs, payload, dynamics.delivery_reward, work_limit)


def why_no_bound(config: Config, dynamics: Dynamics) -> str:
    """Return why there is no hindsight bound under these settings, or "" if there is one."""
    lacking = unsupported("the bound", SUPPORTS, features_of(dynamics))
    return f"{lacking}." if lacking else why_no_proof(config)


def _most_drain(trace: Trace) -> Floats:
    """Return each pair's drain at its highest power, which it sends when all pairs share its channel."""
    config = trace.config
    crowds = np.repeat(np.arange(-1, config.num_channels), config.num_pairs).reshape(-1, config.num_pairs)
    cells = trace.replace(objective="sum_rate").cells
    lifetimes_h = np.array([solve_batch(cell, crowds).lifetime_h[:, config.num_channels :] for cell in cells])
    return np.asarray(lifetimes_h.max(axis=(0, 1)) / lifetimes_h.min(axis=(0, 1)))


def _over_sets(plans: "Plans", pairs: int, payload: float, reward: float, work_limit: float) -> float:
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


class Multipliers(NamedTuple):
    """Each pair's prices, in units of the objective."""

    drain: Floats
    rate: Floats  # 1 without payloads


class Plans:
    """Choices for each of some slots, and the linear programme that mixes them to reach most on a given charge.

    Its rows are each pair's charge, each slot, and any payloads. Its first columns are the delivered shares of the
    payloads.
    """

    def __init__(self, cells: list[Cell], charge: Floats, allowance: Floats, payload: float) -> None:
        """Take each pair's starting `charge`, and its `allowance`: the most drain that all slots together may count."""
        self._allowance = allowance
        self._cells = cells
        self._charge = charge
        self._unit = price_unit(cells[0].config)
        self._payloads = np.arange(len(charge) if payload < np.inf else 0, dtype=np.int32)
        self._latest = [first_assignment(cell) for cell in cells]
        self._known: set[tuple[int, bytes]] = set()
        self._lp = new_highs()
        first = len(charge) + len(cells)  # the row of the first payload
        upper = np.r_[allowance, np.ones(len(cells)), np.zeros(len(self._payloads))]
        nothing = np.empty(0, np.int32)
        lower = np.full(len(upper), -np.inf)
        lower[len(charge) : first] = 1.0
        self._lp.addRows(len(upper), lower, upper, 0, nothing, nothing, np.empty(0))
        self._payload_rows = first + self._payloads
        for row in self._payload_rows:
            self._lp.addCol(0.0, 0.0, 1.0, 1, np.array([row]), np.array([payload]))
        for slot in range(len(cells)):
            self._add(slot, np.full(len(charge), -1))

    def prices(self, rewards: Floats | None = None) -> Multipliers:
        """Find the prices by cutting planes, where each payload is worth its entry of `rewards` and may be split."""
        if rewards is not None:
            self._lp.changeColsCost(len(rewards), self._payloads, -rewards / self._unit)
        prices = best = np.array([np.where(np.isfinite(self._charge), self._unit, 0.0), np.ones(len(self._charge))])
        for number in range(_ROUNDS):
            for slot, cell in enumerate(self._priced(Multipliers(*prices))):
                num_kicks = 1 if 2 * number >= _ROUNDS else 0  # only the later rounds perturb
                kicks = range(number, number + num_kicks)
                self._latest[slot] = improve(cell, self._latest[slot], kicks)
                self._add(slot, self._latest[slot])
            best = np.array(self._duals())
            prices = best + _DAMPING * (prices - best)
        return Multipliers(*best)

    def bound(self, prices: Multipliers, work_limit: float) -> float:
        """Return what the charge is worth at these prices, plus the exact solver's bound on each slot."""
        priced = prices.drain > 0
        parts = [optimal(cell, work_limit=work_limit).upper_bound for cell in self._priced(prices)]
        parts.append(float(prices.drain[priced] @ self._allowance[priced]))
        # At high prices the parts nearly cancel, but the solver's error in each part does not, so it is added.
        return sum(parts) + RELATIVE_GAP * sum(map(abs, parts))

    def _priced(self, prices: Multipliers) -> list[Cell]:
        return [with_pair_state(x, price=prices.drain, weight=prices.rate, charge=self._charge) for x in self._cells]

    def _duals(self) -> Multipliers:
        """Return the prices that give the lowest bound, as far as the choices so far tell."""
        self._lp.run()
        duals, pairs = self._unit * np.maximum(-np.array(self._lp.getSolution().row_dual), 0.0), len(self._charge)
        rate = duals[self._payload_rows] if len(self._payloads) else np.ones(pairs)
        return Multipliers(drain=np.where(np.isfinite(self._charge), duals[:pairs], 0.0), rate=rate)

    def _add(self, slot: int, choices: Ints) -> None:
        if (slot, choices.tobytes()) in self._known:
            return
        self._known.add((slot, choices.tobytes()))
        cell, pairs = self._cells[slot], len(choices)
        free, dear = (
            solve(with_pair_state(cell, price=price, charge=self._charge), choices) for price in (0, self._unit)
        )
        spent, sent = (free.term - dear.term)[-pairs:] / self._unit, free.term[-pairs:][self._payloads]
        rows = np.array([*range(pairs), pairs + slot, *self._payload_rows], np.int32)
        entries = np.concatenate([spent, [1.0], -sent])
        self._lp.addCol((sent.sum() - free.objective) / self._unit, 0.0, np.inf, len(rows), rows, entries)
