"""A slow, plain version of the model and the auction, written from the paper, to compare the product against."""

import functools
import itertools
import math

import numpy as np
from scipy.optimize import brentq

from d2d_gym.objectives import UE


def noise_w(config):
    return 10 ** (config.noise_density_dbm_hz / 10) / 1000 * config.bandwidth_hz * 10 ** (config.extra_loss_db / 10)


def lifetime_h(config, power):
    return config.battery_capacity_ah * (config.voltage_v / (power + config.circuit_power_w)) ** config.peukert_exponent


def utility(config, power, alpha):
    return math.log2(1 + power * alpha) * lifetime_h(config, power)


def best_response(config, alpha):
    p0, a = config.circuit_power_w, config.peukert_exponent
    root = brentq(
        lambda p: (p + p0) * alpha / (1 + p * alpha) - a * math.log1p(p * alpha), 0, 2 * p0 / (a - 1), xtol=1e-16
    )
    return min(root, config.max_power_w)


def gain_matrix(cell, channel, package):
    """[transmitter, receiver] for the cellular UE and then the pairs."""
    per_channel = cell.config.fading == "per_channel"
    to_enb = cell.pair_to_enb[channel] if per_channel else cell.pair_to_enb
    among = cell.pair_to_pair[channel] if per_channel else cell.pair_to_pair
    first = [cell.cellular_to_enb[channel], *(cell.cellular_to_pair[channel, d] for d in package)]
    return np.array([first, *([to_enb[d], *(among[d, e] for e in package)] for d in package)])


def alphas(config, gains, powers):
    players = range(len(powers))
    heard = [noise_w(config) + sum(powers[j] * gains[j, i] for j in players if j != i) for i in players]
    return [gains[i, i] / heard[i] / 10 ** (config.snr_gap_db / 10) for i in players]


def play(config, gains, caps=np.inf):
    powers = np.zeros(len(gains))
    while True:
        wanted = [config.fixed_power_w or best_response(config, alpha) for alpha in alphas(config, gains, powers)]
        old, powers = powers, np.minimum(wanted, caps)
        if config.cellular_ues and config.cellular_power_w:
            powers[0] = config.cellular_power_w
        if abs(powers - old).max() < config.tolerance_w:
            return powers


def utilities(cell, channel, package):
    gains = gain_matrix(cell, channel, package)
    powers = play(cell.config, gains)
    return [utility(cell.config, p, alpha) for p, alpha in zip(powers, alphas(cell.config, gains, powers), strict=True)]


def total_utility(cell, assignment):
    channels = range(cell.config.num_channels)
    return sum(sum(utilities(cell, k, np.flatnonzero(np.equal(assignment, k)))) for k in channels)


def powers_and_rates(cell, choices, cap_w=None):
    """Each UE's, the cellular UEs first. A choice of -1 is silent."""
    config, channels = cell.config, cell.config.num_channels
    power, rate = np.zeros((2, channels + config.num_pairs))
    for k in range(channels):
        package = [d for d, choice in enumerate(choices) if choice >= 0 and choice % channels == k]
        caps = [np.inf, *([np.inf, *config.power_caps_w][choices[d] // channels] for d in package)]
        if cap_w is not None:
            caps = np.minimum(caps, [np.inf, *(cap_w[d] for d in package)])
        gains, ues = gain_matrix(cell, k, package), [k, *(channels + d for d in package)]
        if not config.cellular_ues:
            gains, ues, caps = gains[1:, 1:], ues[1:], caps[1:]
        if not ues:
            continue
        power[ues] = play(config, gains, caps)
        rate[ues] = np.log2(1 + power[ues] * alphas(config, gains, power[ues]))
    return power, rate


def unit(config):
    return {"utility": lifetime_h(config, 0), "sum_rate": 1, "energy_efficiency": 1 / config.circuit_power_w}[
        config.objective
    ]


def terms(config, power, rate):
    exponent = {"utility": config.peukert_exponent, "sum_rate": 0, "energy_efficiency": 1}[config.objective]
    in_outage = (rate < config.min_cellular_rate) & (np.arange(len(rate)) < config.num_channels * config.cellular_ues)
    return unit(config) * (rate / (1 + power / config.circuit_power_w) ** exponent - config.outage_penalty * in_outage)


def own_terms(cell, choices, cap_w=None, shares=1):
    """The terms under a user's function, where these shares of the UEs' rates count."""
    config, channels = cell.config, cell.config.num_channels
    power, rate = powers_and_rates(cell, choices, cap_w)
    sinr, rate = (2**rate - 1) * 10 ** (config.snr_gap_db / 10), rate * shares
    places, parts = [*range(channels), *np.mod(choices, channels)], np.zeros(len(power))
    for ue in range(0 if config.cellular_ues else channels, len(power)):
        sends, k, cellular = power[ue] > 0, places[ue], ue < channels
        sharers = sum(places[other] == k and power[other] > 0 for other in range(channels, len(power))) * sends
        beside = sinr[k] if sends and config.cellular_ues else math.inf
        radio = rate[ue], sinr[ue], power[ue], lifetime_h(config, power[ue])
        parts[ue] = config.objective(UE(*radio, cellular, ue if cellular else ue - channels, int(sharers), beside))
    return parts


def objective(cell, choices, cap_w=None):
    if callable(cell.config.objective):
        return own_terms(cell, choices, cap_w).sum()
    return terms(cell.config, *powers_and_rates(cell, choices, cap_w)).sum()


def play_slot(cell, choices, charge, last_channel, switch_cost):
    """Return the slot's objective, and the charges and last channels after it."""
    parts, charge, last_channel = slot_terms(cell, choices, charge, last_channel, switch_cost)
    return parts.sum(), charge, last_channel


def slot_terms(cell, choices, charge, last_channel, switch_cost):
    config, channels = cell.config, cell.config.num_channels
    power, rate = powers_and_rates(cell, np.where(np.greater(charge, 0), choices, -1))
    sent, shares = np.where(np.greater(charge, 0), choices, -1), np.ones(len(rate))
    charge, last_channel = list(charge), list(last_channel)
    for d in np.flatnonzero(power[channels:]):
        drain = (1 + power[channels + d] / config.circuit_power_w) ** config.peukert_exponent
        switched = last_channel[d] not in (-1, choices[d] % channels)
        shares[channels + d] = min(1, charge[d] / drain) * (1 - switch_cost * switched)
        charge[d], last_channel[d] = max(charge[d] - drain, 0), choices[d] % channels
    parts = own_terms(cell, sent, None, shares) if callable(config.objective) else shares * terms(config, power, rate)
    return parts, charge, last_channel


def play_payloads(trace, dynamics, plan):
    """Return the objective of a choice for each slot and pair, and the bits that each pair has left."""
    config, channels = trace.config, trace.config.num_channels
    left, last_channel = np.full(config.num_pairs, dynamics.payload_bits), [-1] * config.num_pairs
    total, charge = 0.0, np.full(config.num_pairs, np.inf) if trace.charge is None else trace.charge
    for cell, choices in zip(trace.cells, plan, strict=True):
        parts, charge, last_channel = slot_terms(
            cell, np.where(left > 0, choices, -1), charge, last_channel, dynamics.switch_cost
        )
        total += parts[:channels].sum()
        left = np.maximum(left - parts[channels:] * config.bandwidth_hz * dynamics.slot_s, 0)
    return total + dynamics.delivery_reward * np.sum(left == 0), left


def auction(cell, early_stop=False):
    channels, pairs = range(cell.config.num_channels), range(cell.config.num_pairs)
    value = functools.cache(lambda k, package: sum(utilities(cell, k, sorted(package))))
    packages = [frozenset() for _ in channels]

    def change(k, d):
        return value(k, packages[k] ^ {d}) - value(k, packages[k])

    waiting = list(pairs)
    while waiting:
        k, d = max(itertools.product(channels, waiting), key=lambda bid: change(*bid))
        packages[k] |= {d}
        waiting.remove(d)
    untried = list(pairs) if len(channels) > 1 else []
    while untried:
        k, d = max(((k, d) for k in channels for d in untried if d in packages[k]), key=lambda exit: change(*exit))
        untried.remove(d)
        gain, other = max((change(j, d), -j) for j in channels if j != k)
        if change(k, d) + gain > 0:
            packages[k] -= {d}
            packages[-other] |= {d}
        elif early_stop:
            break
    return [next(k for k in channels if d in packages[k]) for d in pairs]
