"""The one place that says what a UE is worth under a config, and what it is worth when silent. Not public."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config, MissingObjective
from d2d_gym.kernels import objective as stages
from d2d_gym.kernels.game import find_lifetimes
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.kernels.radio import Radio, bare_radio
from d2d_gym.kernels.workspace import RATE, ROWS, TERM
from d2d_gym.scoring import probes
from d2d_gym.scoring.functions import Function, stage_address
from d2d_gym.support.arrays import Floats

_USUAL_RATE = 10.0
_functions: dict[str, Function] = {}  # machine code is never freed, so neither are these
_warned = set[Function]()


class Objective(NamedTuple):
    """What is known of a config's objective. Arrays are of the K cellular UEs and then the D pairs."""

    address: int  # of its stage
    unit: float  # a tenth of what a UE with a usual rate is worth
    no_data: Floats  # the terms at a rate of 0; a cellular UE's may be NaN, as it always sends
    rate_weights: Floats | None  # if a term is its `no_data` + this × the rate, but for any outage
    fields: frozenset[str]  # of the UE that it reads
    rise: str = ""  # how a newcomer to a channel can raise a term, which rules a proof out
    outage_cost: float = 0.0

    @property
    def is_sum_rate(self) -> bool:
        """Whether it is a multiple of the sum rate, but for a constant and any outage."""
        return self.rate_weights is not None and bool(np.ptp(self.rate_weights) < 1e-12 * self.rate_weights[-1])


@functools.lru_cache(maxsize=64)
def objective_of(config: Config) -> Objective:
    """Compile or load a config's objective, and find out what it is like."""
    radio = bare_radio(config)
    if isinstance(config.objective, MissingObjective):
        raise ObjectiveError(config.objective.complaint)
    return _named(config, radio) if isinstance(config.objective, str) else _probed(_function_of(config), radio)


@functools.lru_cache(maxsize=16)
def radio_of(config: Config) -> Radio:
    """Return the kernels' view of a config."""
    radio, objective = bare_radio(config), objective_of(config)
    silent = objective.no_data[config.num_channels :].copy()
    return radio._replace(
        idle_h=_idle_h(radio),
        terms_address=objective.address,
        is_utility=config.objective == "utility" and not radio.min_cellular_rate,
        outage_cost=objective.outage_cost,
        silent=silent if silent.any() else radio.silent,
    )


def reward_scale(config: Config) -> float:
    """Return ten units of the objective, which makes rewards about 1."""
    return _USUAL_RATE * objective_of(config).unit


def pair_weights(config: Config) -> Floats | None:
    """Return the pairs' weights, if at the config's power levels the objective is a weighted sum of their rates."""
    weights = objective_of(config).rate_weights
    if weights is None and isinstance(config.objective, str) and config.fixed_power_w and not any(config.power_caps_w):
        return np.ones(config.num_pairs)  # our terms are the rate × a function of the power, and there is one power
    return None if weights is None else weights[config.num_channels :]


def terms_of_rates(config: Config, rates: Floats) -> Floats:
    """Return the pairs' terms at mean `rates[..., pair]`, for an objective that can be over the episode."""
    results, pairs = np.zeros((2, ROWS, rates.size)), np.arange(2 * rates.size).reshape(2, -1) % config.num_pairs
    results[1, RATE] = rates.ravel()
    stages.apply_at(objective_of(config).address, results, pairs, results[0, 0], (1, 2, rates.size, RATE, TERM), 0.0)
    if np.isnan(results[1, TERM]).any():
        raise ObjectiveError
    return np.reshape(results[1, TERM], rates.shape)


def _idle_h(radio: Radio) -> float:
    find_lifetimes(radio, lifetime_h := np.zeros(1))
    return float(lifetime_h[0])


def _named(config: Config, radio: Radio) -> Objective:
    """Return one of our three. Their unit is the term of a rate of 1 at no transmit power."""
    stage, unit, reads = {
        "utility": (stages.utilities, _idle_h(radio), {"rate", "lifetime_h"}),
        "sum_rate": (stages.rates, 1.0, {"rate"}),
        "energy_efficiency": (stages.efficiencies, 1 / config.circuit_power_w, {"rate", "power_w"}),
    }[str(config.objective)]
    outage_cost = config.outage_penalty * unit * (radio.min_cellular_rate > 0)
    no_data = np.repeat([0.0 - outage_cost, 0.0], [config.num_channels, config.num_pairs])
    weights = np.ones(len(no_data)) if reads == {"rate"} else None
    return Objective(stage_address(stage), unit, no_data, weights, frozenset(reads), outage_cost=outage_cost)


def _function_of(config: Config) -> Function:
    assert callable(config.objective)
    if (key := config._objective_key) not in _functions:
        function = Function(config.objective)
        if not function.obstacle and config.replace()._objective_key != key:
            raise ObjectiveError(
                f"The objective {function.name}, or a value that it reads, has changed since this config was made. "
                "Make the config again. Values that vary are safest as the fields of a frozen dataclass."
            )
        _functions[key] = function
    return _functions[key]


def _probed(function: Function, radio: Radio) -> Objective:
    """Return a user's function. Its unit follows from its terms, so that its scale does not matter."""
    channels, pairs, silence = radio.num_channels, radio.num_pairs, probes.at_rate(radio, 0.0, sharers=0)
    for pair in range(pairs):
        function(silence.ue(1, pair))
    chains, address = probes.chains(radio, function), function.address
    fields = probes.fields_read(function, chains, terms := chains.terms(function))
    if function.obstacle and function not in _warned:
        _warned.add(function)
        warnings.warn(
            f"The objective {function.name} runs in Python, which is about 100 times slower, because it cannot be "
            f"compiled: {function.obstacle.strip()}. Plain Python on numbers, with math or NumPy, can be.",
            stacklevel=2,
        )
    terms = terms if function.address == address else chains.terms(function)
    no_data, low, usual = (
        x.terms(function) for x in (silence, *map(functools.partial(probes.at_rate, radio), (1, 10)))
    )
    base = np.stack([0 * usual[0], no_data[1]])
    gains = terms - np.stack([base[row][chains.index[row]] for row in range(2)])
    weights = (usual - base) / _USUAL_RATE
    sizes = [abs(weights[1, :pairs]).mean(), abs(usual - low)[0, :channels].mean() / (_USUAL_RATE - 1)]
    spread = abs(np.diff(np.where(chains.exists, terms, np.nan)))
    unit = np.nanmax([0.0, *sizes]) or np.nanmax([0.0, *spread.ravel(), *abs(gains[1].ravel())]) / _USUAL_RATE or 0.1
    linear = probes.is_linear(chains, gains, weights, abs(terms) + abs(gains)) and (weights >= 0).all()
    if not radio.cellular_ues:
        weights[0] = weights[1, 0]
    by_ue = [np.concatenate([rows[0, :channels], rows[1, :pairs]]) for rows in (no_data, weights)]
    rise = probes.first_rise(chains, terms)
    return Objective(function.address, float(f"{unit:.12g}"), by_ue[0], by_ue[1] if linear else None, fields, rise)
