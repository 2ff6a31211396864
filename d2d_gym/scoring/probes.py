"""Learning what a user's function is like, by trying it on made-up UEs that a config can have.

A *probe* here is such a made-up UE, and has nothing to do with the probes before a slot. A *chain* is a series of
probes in which a UE gets worse off step by step in one respect, while everything else about the UE keeps a random
value. Coarse chains cover every UE, and fine chains cover the SINR in small steps. Probing is no proof, as it misses a
term that rises and falls again between two steps.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from d2d_gym.kernels.game import find_lifetimes
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.kernels.objective import apply_at
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import LIFETIME, POWER, RATE, ROWS, SINR, TERM
from d2d_gym.objectives import UE
from d2d_gym.scoring.functions import Function
from d2d_gym.support.arrays import Array, Floats

# The respects in which a chain's UE gets worse off.
CHANGES = (
    "its SINR falls",
    "the cellular UE's SINR falls",
    "more pairs share its channel",
    "its power rises",
    "its rate alone falls",
)
_SINR_FALLS, _CELLULAR_SINR_FALLS, _SHARERS_RISE, _POWER_RISES, _RATE_FALLS = range(len(CHANGES))
_HIGHEST_SINR_DB = 120
_SINR_RANGE_DB = 180
_MOST_COARSE_STEPS = 96
_LEAST_COARSE_STEPS = 12
_COARSE_LANES = 40_000
_COARSE_LANES_IN_PYTHON = 3000
# The SINRs of a fine chain: steps of 0.1 dB from 60 to -30 dB, and of 1 dB outside.
_FINE_SINRS_DB = np.r_[120:60:-1, 60:-30:-0.1, -30:-61:-1]
_FINE_CHAINS = 64
_FINE_CHAINS_IN_PYTHON = 4
_FINE_CHAINS_AT_ONCE = 8
_UES_TO_COMPARE = 200
_UES_TO_WATCH = 600
_ROUNDING = 1e-10


class Probes:
    """Made-up channels, each with a cellular UE in row 0 and a pair in row 1. All arguments broadcast."""

    def __init__(self, radio: Radio, index: Any, sinr: Any, power_w: Any, sharers: Any, share: Any = 1.0) -> None:
        """Take the rows' SINRs and powers along a first axis. The pair is silent where there are no sharers."""
        index, sinr, power_w, sharers = np.broadcast_arrays(index, sinr, power_w, sharers)
        self._radio, self.shape, sends = radio, sinr.shape, np.stack([np.ones_like(sharers[0]), sharers[1] > 0])
        self.index = np.stack([index[0] % radio.num_channels, index[1] % radio.num_pairs])
        self.rate = np.log1p(sinr * sends / radio.snr_gap) / math.log(2) * share
        self.exists = np.stack([sends[0] * radio.cellular_ues, sends[1]]) > 0
        self._sharers, self._results = sharers[1].ravel().astype(float), np.zeros((2, ROWS, sinr[0].size))
        lifetime_h = (power_w * sends).astype(float).ravel()
        find_lifetimes(radio, lifetime_h)
        for row, values in (RATE, self.rate), (SINR, sinr * sends), (POWER, power_w * sends), (LIFETIME, lifetime_h):
            self._results[:, row] = values.reshape(2, -1)
        self._results[0, SINR] += 0.0 if radio.cellular_ues else np.inf

    def terms(self, function: Function) -> Floats:
        """Return the terms as the kernels get them, with NaN where the function fails."""
        span = int(not self._radio.cellular_ues), 2, len(self._sharers), RATE, TERM
        apply_at(function.address, self._results, self.index.reshape(2, -1), self._sharers, span, 0.0)
        ObjectiveError()  # the constructor raises any KeyboardInterrupt that the callback has noted
        return self._results[:, TERM].reshape(self.shape).copy()

    def some_places(self, count: int) -> list[tuple[int, int]]:
        """Return the rows and lanes of `count` random UEs."""
        places = np.argwhere(self.exists.reshape(2, -1))
        return [(row, lane) for row, lane in np.random.default_rng(0).choice(places, count).tolist()]

    def ue(self, row: int, lane: int) -> UE:
        """Return the UE in a row of one made-up channel, which is called a lane."""
        rate, sinr, power_w, lifetime_h = self._results[row, [RATE, SINR, POWER, LIFETIME], lane].tolist()
        return UE(
            rate=rate,
            sinr=sinr,
            power_w=power_w,
            lifetime_h=lifetime_h,
            cellular=row == 0,
            index=self.index.reshape(2, -1).item(row, lane),
            sharers=int(self._sharers[lane]),
            cellular_sinr=self._results[0, SINR, lane].item() if power_w else math.inf,
        )


def at_rate(radio: Radio, rate: Any, sharers: int = 1) -> Probes:
    """Return every cellular UE and pair at a rate, at a usual power. With no sharers, the pairs are silent."""
    usual_w = radio.fixed_power_w or min(0.4 * radio.circuit_power_w, radio.limits_w[0])
    index = np.arange(max(radio.num_channels, radio.num_pairs))
    powers_w = [[radio.cellular_power_w or usual_w], [usual_w]]
    return Probes(radio, index, radio.snr_gap * np.expm1(np.multiply(rate, math.log(2))), powers_w, sharers)


def coarse_chains(radio: Radio, function: Function) -> Probes:
    """Return chains with at least one of each change for every UE."""
    most = max(radio.num_channels, radio.num_pairs)
    lanes = (_COARSE_LANES_IN_PYTHON if function.obstacle else _COARSE_LANES) // len(CHANGES)
    count = most * max(1, lanes // (most * _MOST_COARSE_STEPS))
    steps = min(_MOST_COARSE_STEPS, max(lanes // count, _LEAST_COARSE_STEPS))
    rng = np.random.default_rng(0)
    way = (np.arange(steps) + rng.random((count, steps))) / steps  # each chain has steps of its own
    return _chains(radio, rng, np.arange(count), way, way)


def fine_chains(radio: Radio, function: Function) -> Iterator[Probes]:
    """Yield chains with small steps, a few at a time. Chain n is of cellular UE n and pair n, or wraps around."""
    count = _FINE_CHAINS_IN_PYTHON if function.obstacle else _FINE_CHAINS
    rng = np.random.default_rng(1)
    for first in range(0, count, _FINE_CHAINS_AT_ONCE):
        index = np.arange(first, min(first + _FINE_CHAINS_AT_ONCE, count))
        sinr_db = _FINE_SINRS_DB - 0.1 * rng.random((len(index), 1))
        way = np.broadcast_to(np.linspace(0, 1, len(_FINE_SINRS_DB), endpoint=False), sinr_db.shape)
        yield _chains(radio, rng, index, way, (_HIGHEST_SINR_DB - sinr_db) / _SINR_RANGE_DB)


def _chains(radio: Radio, rng: np.random.Generator, index: Array, way: Floats, sinr_way: Floats) -> Probes:
    """Return chains of shape [row, change, chain, step].

    `way` and `sinr_way`, of shape [chain, step], say how far along its chain each step is, from 0 to 1. `sinr_way`
    applies to the changes of an SINR, and `way` to the other changes.
    """
    shape = (2, len(CHANGES), *way.shape)

    def held(low: float, high: float) -> Array:
        return np.repeat(rng.uniform(low, high, (*shape[:3], 1)), shape[3], axis=3)

    sinr_db = held(-20, 60)
    sinr_db[1, _SINR_FALLS] = sinr_db[0, _CELLULAR_SINR_FALLS] = _HIGHEST_SINR_DB - _SINR_RANGE_DB * sinr_way
    sharers = np.minimum(np.floor((radio.num_pairs + 1) ** held(0, 1) ** 2), radio.num_pairs)
    sharers[:, _SHARERS_RISE] = np.floor((radio.num_pairs + 2) ** np.r_[0, way[0, 1:-1], 0.999999]) - 1
    full_w = radio.fixed_power_w or radio.limits_w[0]
    power_w = full_w * np.minimum(10 ** held(-4, 2), 1.0)
    if not radio.fixed_power_w:
        power_w[:, _POWER_RISES] = full_w * 10 ** (5 * (way - 1))
    power_w[0] = radio.cellular_power_w or power_w[0]
    share = np.ones(shape)
    share[1, _RATE_FALLS] = 1 - way
    return Probes(radio, index[:, None], 10 ** (sinr_db / 10), power_w, sharers, share)


def compare_with_python(function: Function, probes: Probes, *, every_ue: bool) -> None:
    """Check the compiled terms of some or all probes. Refuse a function that is not repeatable, or that never works."""
    terms = probes.terms(function).reshape(2, -1)
    places = list(np.ndindex(terms.shape)) if every_ue else probes.some_places(_UES_TO_COMPARE)
    failures = []
    for row, lane in places:
        ue = probes.ue(row, lane)
        if ue.cellular and not probes.exists[0].any():
            continue
        try:
            first, again = function(ue), function(ue)
        except ObjectiveError as error:
            failures.append(error)  # a made-up UE may be one that never occurs
            continue
        if first != again:
            raise ObjectiveError(
                f"The objective {function.name} gave {first!r} and then {again!r} for {ue}. It must be repeatable: "
                "draw no random numbers in it, and keep no state. A task with a state is a wrapper."
            )
        function.confirmed(ue, terms.item(row, lane), first)
    if not every_ue and len(failures) == len(places):
        raise failures[-1]


def fields_read(function: Function, radio: Radio) -> frozenset[str]:
    """Return the fields of a UE that the function reads by name, or whose value changes its term.

    Changing a field's value finds the fields that the function reaches in another way, such as by unpacking the UE.
    """
    read = set[str]()

    class Watched(UE):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    def term(ue: UE) -> float | None:
        with contextlib.suppress(ObjectiveError):
            return function(ue)
        return None

    probes = coarse_chains(radio, function)
    ues = [probes.ue(row, lane) for row, lane in probes.some_places(_UES_TO_WATCH)]
    for ue, other in itertools.pairwise(ues):
        found = term(Watched(*ue))
        for name in set(UE._fields) - read:
            if term(ue._replace(**{name: getattr(other, name)})) != found:
                read.add(name)
    return frozenset(read.intersection(UE._fields))


def first_rise(function: Function, radio: Radio) -> str:
    """Describe a change by which a UE is worse off and yet its term rises, or return "" if probing finds none."""
    for probes in itertools.chain([coarse_chains(radio, function)], fine_chains(radio, function)):
        terms = np.where(probes.exists, probes.terms(function), np.nan)
        # The lowest term so far, as a slow rise would hide in the rounding from one step to the next.
        lowest = np.fmin.accumulate(terms, axis=-1)
        rises = terms - lowest > _ROUNDING * (abs(terms) + abs(lowest))
        for row, change in np.argwhere(rises.any(axis=(2, 3))):
            cause = CHANGES[change] if row else CHANGES[change].replace("the cellular UE's", "its")
            return f"the term of a {'pair' if row else 'cellular UE'} can rise when {cause}"
    return ""


def is_linear(probes: Probes, gains: Floats, weights: Floats, size: Floats) -> bool:
    """Return whether the `gains` over silence are each UE's rate × its entry of `weights[row, index]`."""
    expected = np.stack([weights[row][probes.index[row]] for row in range(2)]) * probes.rate
    return bool((abs(gains - expected) <= _ROUNDING * size)[probes.exists].all())
