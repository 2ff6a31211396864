"""The one place that says what a UE is worth under a config, and what it is worth when silent. Not public."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config, MissingObjective
from d2d_gym.kernels import objective as stages
from d2d_gym.kernels.game import find_lifetimes
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.kernels.radio import Radio, bare_radio
from d2d_gym.kernels.workspace import RATE, ROWS, TERM
from d2d_gym.scoring import probes
from d2d_gym.scoring.functions import Check, Function, stage_address
from d2d_gym.support import plugins
from d2d_gym.support.arrays import Floats

_USUAL_RATE = 10.0  # a typical rate, in bit/s/Hz, at which the size of a term is judged
_FIRST_UES = 50_000  # how many terms of an env's first steps are compared with Python
_LEAST_UES_OF_A_STEP = 200  # each checked step may compare, and uses up, at least this many of those terms
_functions: dict[str, Function] = {}  # users' objectives by key; their machine code is never freed, so they are kept


class Objective(NamedTuple):
    """What is known of a config's objective. Arrays are of the K cellular UEs and then the D pairs."""

    address: int  # of the stage that kernels call for the terms
    unit: float  # a tenth of what a UE with a usual rate is worth
    no_data: Floats  # the terms at a rate of 0; a cellular UE's may be NaN, as it always sends
    rate_weights: Floats | None  # w, if each term is `no_data` + w × rate, outages aside; otherwise None
    find_fields: Callable[[], frozenset[str]]  # this and the next take more probing, which few callers need
    find_rise: Callable[[], str]
    outage_cost: float = 0.0

    @property
    def fields(self) -> frozenset[str]:
        """The fields of a `UE` that the objective reads."""
        return self.find_fields()

    @property
    def rise(self) -> str:
        """How a newcomer to a channel can raise another UE's term, or "" if that cannot happen.

        Such a rise rules out a proof that an assignment is optimal.
        """
        return self.find_rise()

    @property
    def is_sum_rate(self) -> bool:
        """Whether the objective is a multiple of the sum rate, but for a constant and any outage."""
        return self.rate_weights is not None and bool(np.ptp(self.rate_weights) < 1e-12 * self.rate_weights[-1])


def objective_of(config: Config) -> Objective:
    """Compile or load a config's objective, and find out what it is like."""
    return _objective_of(config, config._snapshot and _version_of(config))


def radio_of(config: Config) -> Radio:
    """Return the kernels' view of a config."""
    return _radio_of(config, config._snapshot and _version_of(config))


def _version_of(config: Config) -> object:
    """Return a further cache key for the findings about a user's function, which equal configs cannot always share."""
    if config._snapshot and config._snapshot.is_live:
        return id(config)  # the function may have changed unseen
    return runs_in_python(config)  # findings from a compiled form that proved wrong do not hold


@functools.lru_cache(maxsize=64)
def _objective_of(config: Config, _version: object) -> Objective:
    radio = bare_radio(config)
    if isinstance(config.objective, MissingObjective):
        raise ObjectiveError(config.objective.complaint)
    return _named(config, radio) if isinstance(config.objective, str) else _probed(_function_of(config), radio)


@functools.lru_cache(maxsize=16)
def _radio_of(config: Config, _version: object) -> Radio:
    radio, objective = bare_radio(config), objective_of(config)
    silent = objective.no_data[config.num_channels :].copy()
    return radio._replace(
        idle_h=_idle_h(radio),
        terms_address=objective.address,
        is_utility=config.objective == "utility" and not radio.min_cellular_rate,
        outage_cost=objective.outage_cost,
        silent=silent if silent.any() else radio.silent,
    )


def runs_in_python(config: Config) -> bool:
    """Return whether this process scores by the plain Python form of the config's function.

    Once true, it stays true. If it was false before some work and is true after it, the compiled form proved wrong
    meanwhile, and whatever the compiled form chose or scored should be done again.
    """
    return config._snapshot is not None and bool(_function_of(config).obstacle)


def why_in_python(config: Config) -> str:
    """Return why this process `runs_in_python` the config's function, or "" if it does not."""
    return _function_of(config).obstacle if config._snapshot else ""


def fall_back_to_python(config: Config, reason: str) -> None:
    """Run the config's function in Python from now on, because another process has found the compiled form wrong."""
    function = _function_of(config)
    function.run_in_python(reason)
    function.warn_if_in_python()


@contextlib.contextmanager
def checked_against_python(config: Config, check: Check | None = None) -> Iterator[None]:
    """Within the block, compare each term from a user's compiled function with the term from its plain Python form.

    If they differ, Python's value counts, the function runs in Python from then on, and a warning comes at the end of
    the block. Each term takes some microseconds longer. The built-in objectives are covered by the tests, so they are
    not compared.

    Args:
        config: The config whose objective is checked.
        check: A limit on the number of terms to compare; None for no limit.
    """
    if config._snapshot is None:
        yield
        return
    objective_of(config)  # so that probing, which tries UEs that never occur, stays outside the block
    function = _function_of(config)
    with function.checked(check or Check()):
        yield
    function.warn_if_in_python()


class FirstSteps:
    """Checks a user's function against Python in an env's first steps, at a bounded cost.

    Each step may use only a share of the budget, so that a large vector env is checked at all stages of an episode.

    Attributes:
        ues_left: How many more terms may be compared; 0 or less once the env needs no more checks.
    """

    def __init__(self, config: Config, episode_steps: int) -> None:
        self._config = config
        self._ues_of_a_step = max(_FIRST_UES // episode_steps, _LEAST_UES_OF_A_STEP)
        self.ues_left: float = _FIRST_UES if config._snapshot else 0

    @contextlib.contextmanager
    def checked(self) -> Iterator[None]:
        """Check the step or the reset within the block."""
        check = Check(self._ues_of_a_step)
        with checked_against_python(self._config, check):
            yield
        self.ues_left -= max(self._ues_of_a_step - check.ues_left, _LEAST_UES_OF_A_STEP)


@functools.lru_cache(maxsize=64)
def first_steps_of(config: Config, episode_steps: int) -> FirstSteps:
    """Return the `FirstSteps` that all envs with this config and this number of steps in an episode share."""
    return FirstSteps(config, episode_steps)


def reward_scale(config: Config) -> float:
    """Return the amount of the objective that a reward of 1 stands for: about the term of a UE with a typical rate."""
    return _USUAL_RATE * objective_of(config).unit


def pair_weights(config: Config) -> Floats | None:
    """Return the pairs' weights, if at the config's power levels the objective is a weighted sum of their rates."""
    weights = objective_of(config).rate_weights
    if weights is None and isinstance(config.objective, str) and config.fixed_power_w and not any(config.power_caps_w):
        # A built-in term is the rate × a function of the power, and here all pairs have one power.
        return np.ones(config.num_pairs)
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
    """Return one of the three named objectives. Their unit is the term of a rate of 1 at no transmit power."""
    stage, unit, reads = {
        "utility": (stages.utilities, _idle_h(radio), {"rate", "lifetime_h"}),
        "sum_rate": (stages.rates, 1.0, {"rate"}),
        "energy_efficiency": (stages.efficiencies, 1 / config.circuit_power_w, {"rate", "power_w"}),
    }[str(config.objective)]
    outage_cost = config.outage_penalty * unit if radio.min_cellular_rate > 0 else 0.0
    no_data = np.repeat([0.0 - outage_cost, 0.0], [config.num_channels, config.num_pairs])
    weights = np.ones(len(no_data)) if reads == {"rate"} else None
    return Objective(
        address=stage_address(stage),
        unit=unit,
        no_data=no_data,
        rate_weights=weights,
        find_fields=lambda: frozenset(reads),
        find_rise=lambda: "",
        outage_cost=outage_cost,
    )


def _function_of(config: Config) -> Function:
    assert callable(config.objective)
    if (key := config._objective_key) not in _functions:
        plain = config._snapshot.function if config._snapshot else config.objective
        _functions[key] = Function(plain, plugins.name_of(config.objective), config._snapshot)
    return _functions[key]


def _probed(function: Function, radio: Radio) -> Objective:
    """Return what probing finds of a user's function, once its compiled form has been compared with Python."""
    silence = probes.at_rate(radio, 0.0, sharers=0)
    slow, usual = probes.at_rate(radio, 1.0), probes.at_rate(radio, _USUAL_RATE)
    for pair in range(radio.num_pairs):
        function(silence.ue(1, pair))  # it raises if a silent pair has no term
    sizes = abs(np.stack([slow.terms(function), usual.terms(function)]))
    function.usual_term = float(min(sizes[sizes > 0], default=0.0))
    probes.compare_with_python(function, chains := probes.coarse_chains(radio, function), every_ue=False)
    for each in silence, slow, usual:
        probes.compare_with_python(function, each, every_ue=True)
    function.warn_if_in_python()

    # These arrays have the cellular UEs in row 0 and the pairs in row 1.
    terms, no_data, usual_terms = chains.terms(function), silence.terms(function), usual.terms(function)
    base = np.stack([0 * usual_terms[0], no_data[1]])
    gains = terms - np.stack([base[row][chains.index[row]] for row in range(2)])
    weights = (usual_terms - base) / _USUAL_RATE
    cellular_slopes = (usual_terms - slow.terms(function))[0, : radio.num_channels] / (_USUAL_RATE - 1)
    steps = np.diff(np.where(chains.exists, terms, np.nan))
    unit = _unit(weights[1, : radio.num_pairs], cellular_slopes, np.r_[steps.ravel(), gains[1].ravel()])
    is_linear = probes.is_linear(chains, gains, weights, abs(terms) + abs(gains)) and (weights >= 0).all()
    if not radio.cellular_ues:
        weights[0] = weights[1, 0]

    def by_ue(rows: Floats) -> Floats:
        return np.concatenate([rows[0, : radio.num_channels], rows[1, : radio.num_pairs]])

    return Objective(
        address=function.address,
        unit=unit,
        no_data=by_ue(no_data),
        rate_weights=by_ue(weights) if is_linear else None,
        find_fields=functools.cache(functools.partial(probes.fields_read, function, radio)),
        find_rise=functools.cache(functools.partial(probes.first_rise, function, radio)),
    )


def _unit(pair_slopes: Floats, cellular_slopes: Floats, changes: Floats) -> float:
    """Return what a unit of rate is worth, so that rewards do not depend on the scale of the user's function.

    If the function is flat at the usual rates, the largest of the `changes` that probing saw sets the unit.
    """
    slope = np.nanmax([0.0, abs(pair_slopes).mean(), abs(cellular_slopes).mean()])
    unit = slope or np.nanmax(np.r_[0.0, abs(changes)]) / _USUAL_RATE or 0.1
    return float(f"{unit:.12g}")
