"""Learning what a user's function is like, by trying it on UEs that a config can have.

A *chain* is a UE whose lot gets worse step by step in one respect, while the others keep random values. Probing is no
proof: a rise within a band of a fraction of a dB can be missed.
"""

import math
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

CHANGES = ["its SINR falls", "the cellular UE's SINR falls", "more pairs share its channel", "its power rises"]
CHANGES += ["its rate alone falls"]
_STEPS, _LANES, _LANES_IN_PYTHON, _LANES_TO_COMPARE = 96, 40_000, 3000, 60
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
        ObjectiveError()  # it raises a noted Ctrl-C
        return self._results[:, TERM].reshape(self.shape).copy()

    def ue(self, row: int, lane: int) -> UE:
        """Return one of the UEs."""
        fields, sharers = self._results[row, [RATE, SINR, POWER, LIFETIME], lane].tolist(), int(self._sharers[lane])
        beside = self._results[0, SINR, lane].item() if fields[2] else math.inf
        return UE(*fields, row == 0, self.index.reshape(2, -1).item(row, lane), sharers, beside)  # type: ignore[call-arg]


def at_rate(radio: Radio, rate: Any, sharers: int = 1) -> Probes:
    """Return every cellular UE and pair at a rate, at a usual power. With no sharers, the pairs are silent."""
    usual_w = radio.fixed_power_w or min(0.4 * radio.circuit_power_w, radio.limits_w[0])
    index = np.arange(max(radio.num_channels, radio.num_pairs))
    powers_w = [[radio.cellular_power_w or usual_w], [usual_w]]
    return Probes(radio, index, radio.snr_gap * np.expm1(np.multiply(rate, math.log(2))), powers_w, sharers)


def chains(radio: Radio, function: Function) -> Probes:
    """Return chains of shape [row, change, chain, step], with at least one of each change for every UE."""
    rng, most = np.random.default_rng(0), max(radio.num_channels, radio.num_pairs)
    lanes = (_LANES_IN_PYTHON if function.obstacle else _LANES) // len(CHANGES)
    count = most * max(1, lanes // (most * _STEPS))
    shape = (2, len(CHANGES), count, min(_STEPS, max(lanes // count, 12)))

    def held(low: float, high: float) -> Array:
        return np.repeat(rng.uniform(low, high, (*shape[:3], 1)), shape[3], axis=3)

    way = (np.arange(shape[3]) + rng.random(shape[2:])) / shape[3]  # from 0 to 1, each chain by steps of its own
    sinr_db, share, full_w = held(-20, 60), np.ones(shape), radio.fixed_power_w or radio.limits_w[0]
    sinr_db[1, 0] = sinr_db[0, 1] = 120 - 180 * way
    sharers = np.minimum(np.floor((radio.num_pairs + 1) ** held(0, 1) ** 2), radio.num_pairs)
    sharers[:, 2] = np.floor((radio.num_pairs + 2) ** np.r_[0, way[0, 1:-1], 0.999999]) - 1
    power_w = full_w * np.minimum(10 ** held(-4, 2), 1.0)
    if not radio.fixed_power_w:
        power_w[:, 3] = full_w * 10 ** (5 * (way - 1))
    power_w[0] = radio.cellular_power_w or power_w[0]
    share[1, 4] = 1 - way
    return Probes(radio, np.arange(count)[:, None], 10 ** (sinr_db / 10), power_w, sharers, share)


def fields_read(function: Function, probes: Probes, terms: Floats) -> frozenset[str]:
    """Return the fields that Python sees the function read. Refuse it if it is not repeatable, or never works.

    Where Python disagrees with the `terms`, the function runs in Python from then on.
    """
    read, worked, failure = set[str](), False, None

    class Watched(UE):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    places = np.argwhere(probes.exists.reshape(2, -1))
    for row, lane in np.random.default_rng(0).choice(places, _LANES_TO_COMPARE).tolist():
        ue, found = probes.ue(row, lane), terms.reshape(2, -1)[row, lane]
        try:
            first, again, worked = function(Watched(*ue)), function(ue), True
        except ObjectiveError as error:
            failure = error
            continue
        if first != again:
            raise ObjectiveError(
                f"The objective {function.name} gave {first!r} and then {again!r} for {ue}. It must be repeatable: "
                "draw no random numbers in it, and keep no state. A task with a state is a wrapper."
            )
        if not function.obstacle and not math.isclose(
            first, found, rel_tol=1e-6, abs_tol=1e-9 * np.nanmedian(abs(terms))
        ):
            function.run_in_python(f"compiled, it gives {found!r} and not {first!r} for {ue}")
    if failure and not worked:
        raise failure
    return frozenset(read.intersection(UE._fields))


def first_rise(probes: Probes, terms: Floats) -> str:
    """Describe a step of the chains by which a term rises, or return "" if there is none."""
    counted = np.where(probes.exists, terms, np.nan)
    rises = np.diff(counted) > _ROUNDING * (abs(counted[..., 1:]) + abs(counted[..., :-1]))
    for row, change in np.argwhere(rises.any(axis=(2, 3))):
        cause = CHANGES[change] if row else CHANGES[change].replace("the cellular UE's", "its")
        return f"the term of a {'pair' if row else 'cellular UE'} can rise when {cause}"
    return ""


def is_linear(probes: Probes, gains: Floats, weights: Floats, size: Floats) -> bool:
    """Return whether the `gains` over silence are each UE's rate × its entry of `weights[row, index]`."""
    expected = np.stack([weights[row][probes.index[row]] for row in range(2)]) * probes.rate
    return bool((abs(gains - expected) <= _ROUNDING * size)[probes.exists].all())
