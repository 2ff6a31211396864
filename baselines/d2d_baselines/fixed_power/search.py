"""Local search in which valuing a move takes one pass over the receivers, and with no weights no logarithm."""

import math
from typing import NamedTuple

import numpy as np

from d2d_baselines.fixed_power.coupling import Coupling, add_up
from d2d_gym.compiler.elementary import log, log1p
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.compiler.simd import WIDTH, aligned, load, maximum, muladd, spread, store
from d2d_gym.kernels.sampling import branch, uniform
from d2d_gym.support.arrays import Floats, Ints

_NEIGHBOURS = 20  # how many pairs, the most closely coupled, may answer a perturbation
_SHAKEN = 8  # how many of those neighbours may be perturbed together with the pair
_SHAKEN_SHARE = 0.25  # the chance that each such neighbour is perturbed
_MOST_SWEEPS = 100  # rounding must not keep a climb going
_NEGLIGIBLE = 1e-12  # a relative gain below this is taken for rounding


class _Allocation(NamedTuple):
    choices: Ints  # [pair]
    power: Floats  # [channel, pair]: the share of the full power at which the pair sends on the channel
    disturbance: Floats  # [channel, pair]: the pair's disturbance on the channel, whether or not it sends there


def search(coupling: Coupling, channels: int, start: Ints, kicks: range) -> Ints:
    """Climb from the choices in `start`, and then make a round of perturbations for each number in `kicks`."""
    pairs, width = coupling.cross.shape[1:]
    closeness = coupling.cross.sum(axis=0)[:, :pairs]
    closeness = closeness + closeness.T
    np.fill_diagonal(closeness, np.inf)
    neighbours = np.argsort(-closeness, kind="stable")[:, : 1 + _NEIGHBOURS].copy()
    trial, best = (
        _Allocation(choices=start.copy(), power=aligned(channels, width), disturbance=aligned(channels, width))
        for _ in range(2)
    )
    lowest = int(coupling.shares.argmin())
    _iterate(coupling, trial, best, neighbours, np.arange(pairs), aligned(WIDTH), lowest, kicks.start, len(kicks))
    return best.choices


@routine
def _send(coupling: Coupling, state: _Allocation, pair: int, channel: int, share: float) -> None:
    """Set the power of a pair on one channel."""
    layer, width = min(channel, len(coupling.noise) - 1), state.power.shape[1]
    change, state.power[channel, pair] = share - state.power[channel, pair], share
    cross, noise, disturbance = coupling.cross[layer, pair], coupling.noise[layer], state.disturbance[channel]
    for at in range(0, width if change else 0, WIDTH):
        store(disturbance, at, maximum(muladd(load(cross, at), change, load(disturbance, at)), load(noise, at)))


@inline
def _move(coupling: Coupling, state: _Allocation, pair: int, choice: int) -> None:
    channels = len(state.power)
    _send(coupling, state, pair, state.choices[pair] % channels, 0.0)
    _send(coupling, state, pair, choice % channels, coupling.shares[choice // channels])
    state.choices[pair] = choice


@inline
def _factor(coupling: Coupling, state: _Allocation, pair: int, channel: int, share: float, spare: Floats) -> float:
    """Return exp(what the sum rate gains, in nats) if a pair sends on a channel at `share` and is not silent.

    With weights, return 1 + the gain of the weighted sum rate. Either number ranks the pair's choices.
    """
    layer, present = min(channel, len(coupling.noise) - 1), state.power[channel, pair]
    cross, noise = coupling.cross[layer, pair], coupling.noise[layer]
    powers, disturbance = state.power[channel], state.disturbance[channel]
    product, gain, weights = spread(1.0), spread(0.0), coupling.weights
    for at in range(0, len(powers), WIDTH):
        without = maximum(muladd(load(cross, at), -present, load(disturbance, at)), load(noise, at))
        beside, power = muladd(load(cross, at), share, without), load(powers, at)
        kept = (beside + power) * without / ((without + power) * beside)
        if len(weights):
            gain = muladd(load(weights, at), log(kept), gain)
        else:
            product = product * kept
    if len(weights):
        return float(1.0 + add_up(gain, spare) + weights[pair] * math.log1p(share / disturbance[pair]))
    store(spare, 0, product)
    factor = 1.0 + share / disturbance[pair]
    for lane in range(WIDTH):
        factor *= spare[lane]
    return float(factor)


@routine
def _climb(coupling: Coupling, state: _Allocation, pairs: Ints, spare: Floats) -> None:
    """Give these pairs in turn the choice that is best for the sum rate, until none moves."""
    channels, unmoved = len(state.power), 0
    for _ in range(_MOST_SWEEPS):
        for index in range(len(pairs)):
            pair, best, highest = pairs[index], 0, -np.inf
            for level in range(len(coupling.shares)):
                share = coupling.shares[level]
                for channel in range(channels):
                    factor = _factor(coupling, state, pair, channel, share, spare) if share else 1.0
                    if level * channels + channel == state.choices[pair]:
                        factor = max(factor * (1 + _NEGLIGIBLE), factor * (1 - _NEGLIGIBLE))
                    if factor > highest:
                        best, highest = level * channels + channel, factor
            if best != state.choices[pair]:
                _move(coupling, state, pair, best)
                unmoved = 0
            unmoved += 1
            if unmoved == len(pairs):
                return


@routine
def _sum_rate(coupling: Coupling, state: _Allocation, afresh: bool, spare: Floats) -> float:
    """Return the weighted sum rate in nats. `afresh` first rebuilds the state, which clears rounding errors."""
    channels, width = state.power.shape
    if afresh:
        for channel in range(channels):
            for at in range(0, width, WIDTH):
                store(state.power[channel], at, 0.0)
                store(state.disturbance[channel], at, load(coupling.noise[min(channel, len(coupling.noise) - 1)], at))
        for pair in range(len(state.choices)):
            _move(coupling, state, pair, state.choices[pair])
    total = spread(0.0)
    for at in range(0, channels * width, WIDTH):
        rate = log1p(load(state.power, at) / load(state.disturbance, at))
        total = total + (load(coupling.weights, at % width) * rate if len(coupling.weights) else rate)
    return add_up(total, spare)


@routine
def _keep_better(coupling: Coupling, trial: _Allocation, best: _Allocation, record: float, spare: Floats) -> float:
    """Make both states the better of the two, and return its sum rate."""
    enough, source, target = record * (1 + _NEGLIGIBLE), best, trial
    if _sum_rate(coupling, trial, record < 0, spare) > enough:
        value = _sum_rate(coupling, trial, True, spare)
        if value > enough:
            record, source, target = value, trial, best
    for pair in range(len(source.choices)):
        target.choices[pair] = source.choices[pair]
    for at in range(0, source.power.size, WIDTH):
        store(target.power, at, load(source.power, at))
        store(target.disturbance, at, load(source.disturbance, at))
    return record


@inline
def _shake(coupling: Coupling, state: _Allocation, near: Ints, number: int) -> None:
    """Give the first pair and a few of its neighbours other choices."""
    choices, key = len(state.power) * len(coupling.shares), branch(branch(np.uint64(0), number), near[0])
    for place in range(min(len(near), 1 + _SHAKEN)):
        if place == 0 or uniform(key, 2 * place) < _SHAKEN_SHARE:
            step = 1 + int(uniform(key, 2 * place + 1) * (choices - 1))
            _move(coupling, state, near[place], (state.choices[near[place]] + step) % choices)


@inline
def _hush(coupling: Coupling, state: _Allocation, near: Ints, level: int) -> None:
    """Let the first pair send at full power, and put the others at a low level.

    A few links alone can be worth more than a crowd, and no small change leads from the one to the other.
    """
    channels = len(state.power)
    for place in range(len(near)):
        _move(coupling, state, near[place], state.choices[near[place]] % channels + (level * channels if place else 0))


@kernel
def _iterate(
    coupling: Coupling,
    trial: _Allocation,
    best: _Allocation,
    neighbours: Ints,
    everyone: Ints,
    spare: Floats,
    lowest: int,
    first: int,
    rounds: int,
) -> None:
    """In a round, each pair in turn is perturbed, and its neighbours answer before it may go back."""
    record = _keep_better(coupling, trial, best, -1.0, spare)
    for done in range(rounds + 1):
        for pair in range(len(everyone) if done else 0):
            near = neighbours[pair]
            if lowest and (first + done) % 2 == 0:
                _hush(coupling, trial, near, lowest)
            else:
                _shake(coupling, trial, near, first + done)
            _climb(coupling, trial, near[1:], spare)
            _climb(coupling, trial, near, spare)
            record = _keep_better(coupling, trial, best, record, spare)
        _climb(coupling, trial, everyone, spare)
        record = _keep_better(coupling, trial, best, record, spare)
