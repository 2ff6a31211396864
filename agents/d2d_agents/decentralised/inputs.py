"""What the network reads in a pair's row. Arrays have the rows on their last axis."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from d2d_baselines.toolkit import by_level, harm_of_choices, level_powers, linear, link_estimates
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array
from d2d_gym.toolkit import GAIN_FLOOR, RATE_UNIT, Feature, features, rate_weight

Seen: TypeAlias = dict[str, Array]  # the fields of the rows, and the estimates that follow from them

FEATURE_INPUTS = 2  # every network has room for so many numbers of the features that it learns with
CHANNEL_INPUTS = {"local_history": 11, "local_signals": 14}
PAIR_INPUTS = {"local_history": 11 + FEATURE_INPUTS, "local_signals": 15 + FEATURE_INPUTS}

# Under an objective over the episode, these make an untrained network on "local_history" a soft `backoff_rule`.
_SHARPNESS = 8.0
_WORTH_TO_STAY = 3.5
_WORTH_TO_START = 7.3
_MOST_WORTH = 6.0

# On "local_signals" it is a soft `echo_rule`. These are logits for a score as large as the pair's highest worth.
_CHOICE_SHARPNESS = 60.0  # between the choices that send
_SENDING_SHARPNESS = 5.0  # between sending and silence
_LEAST_SCORE = -2.0
_INERTIA = 1.5  # the logit in favour of the last channel, or of staying silent
_DRAIN_PRICE = 12.0  # in bit/s/Hz with an empty battery; it falls evenly to 0 at the next number's pace
_AMPLE_PACE = 0.5


class Inputs(NamedTuple):
    """N rows, with K channels and L power levels that send. `PairNetwork` weighs the merit against the harm."""

    channels: Tensor  # (CHANNEL_INPUTS, K, N); the critic reads the first five
    pair: Tensor  # (PAIR_INPUTS, N)
    merit: Tensor  # (L, K, N): what speaks for a choice
    harm: Tensor  # (L, K, N): what it does to others
    prior: Tensor  # (L or 1, K or 1, N): a part of its logit that no weight changes
    stays: Tensor  # (K, N): 1 for the channel that the pair last sent on, if it did
    stocks: Tensor  # (2, N): what it has to send, and its charge over the episode's slots, up to 2
    can_send: Tensor  # (1, N): 1 while it has charge and anything to send


def _of_payloads(seen: Seen, config: Config, dynamics: Dynamics) -> list[Array]:
    ones = np.ones_like(seen["slots_left"])  # an agent that learned with payloads may play without
    return [np.log(seen.get("load", ones) + 0.01), np.log(seen.get("payload", ones) + 0.5)]


def _of_episode_objective(seen: Seen, config: Config, dynamics: Dynamics) -> list[Array]:
    return [
        np.log(_rates_over_mean(seen, config, dynamics)[0].max(0, keepdims=True) + 0.5),
        np.log(_mean_rate(seen, dynamics)),
    ]


def _of_packets(seen: Seen, config: Config, dynamics: Dynamics) -> list[Array]:
    return [seen["backlog"], seen["waited"]]


# No two of these features combine, so one pair of inputs has room for any of them.
OF_FEATURES: dict[Feature, Callable[[Seen, Config, Dynamics], list[Array]]] = {
    features.PAYLOADS: _of_payloads,
    features.EPISODE_OBJECTIVE: _of_episode_objective,
    features.PACKETS: _of_packets,
}


def inputs_of(
    rows: Array, observation: str, learned: tuple[Feature, ...], config: Config, dynamics: Dynamics
) -> Inputs:
    """Return the inputs for rows of shape (N, width), of a network that has `learned` with these features."""
    seen = link_estimates(rows, config, dynamics, observation=observation)
    if observation == "local_signals":
        channels, pair, merit, harm, prior, stays = _from_signals(seen, config, dynamics)
    else:
        channels, pair, merit, harm, prior, stays = _from_history(seen, config, dynamics)
    for feature in learned:
        pair += OF_FEATURES[feature](seen, config, dynamics)
    ones = np.ones_like(seen["slots_left"])
    pair += [ones] * (PAIR_INPUTS[observation] - len(pair))
    to_send = np.expm1(seen["backlog"]) if "backlog" in seen else seen.get("payload_left", ones)
    arrays = {
        "channels": np.stack(channels),
        "pair": np.concatenate(pair),
        "merit": merit,
        "harm": harm,
        "prior": prior,
        "stays": stays,
        "stocks": np.concatenate([to_send, np.minimum(seen["charge"], 2)]),
        "can_send": (seen["pace"] > 0) & (to_send > 0),
    }
    return Inputs(**{name: torch.from_numpy(np.ascontiguousarray(x, np.float32)) for name, x in arrays.items()})


class _Parts(NamedTuple):
    """What an observation gives of the `Inputs`, before the features add theirs."""

    channels: list[Array]
    pair: list[Array]
    merit: Array
    harm: Array
    prior: Array
    stays: Array


def _sending_powers(config: Config) -> Array:
    powers = level_powers(config).astype(np.float32)
    return np.asarray(powers[powers > 0, None, None])


def _mean_rate(seen: Seen, dynamics: Dynamics) -> Array:
    """Return a pair's mean rate so far, as if it had begun with one slot at a rate of 1."""
    return np.asarray(RATE_UNIT * seen["episode_rate"] + 1 / (1 + (1 - seen["slots_left"]) * dynamics.num_slots))


def _rates_over_mean(seen: Seen, config: Config, dynamics: Dynamics) -> Array:
    """Return the rate that the last interference would allow with each choice, over the pair's mean rate."""
    sinr = _sending_powers(config) * seen["likely_own"] * np.exp2(-seen["interference"])
    return np.asarray(np.log2(1 + sinr / 10 ** (config.snr_gap_db / 10)) / _mean_rate(seen, dynamics))


def _from_history(seen: Seen, config: Config, dynamics: Dynamics) -> _Parts:
    """The merit is the likely rate in bit/s/Hz, and the harm is log₂(1 + the likely SNR at the eNB).

    Under an objective over the episode, the merit grows with the rate over the pair's mean so far, and the harm is
    higher for a start than for staying on. Without that start PPO stalls, as listening pays only once the others take
    turns, and taking turns only once they listen.
    """
    powers, heard, quietest, share_left = (
        _sending_powers(config),
        seen["mean_interference"],
        seen["quietest"],
        seen["slots_left"],
    )
    rate, harm = (np.log2(1 + powers * seen[name]) for name in ("likely_sinr", "likely_enb"))
    stays, ones = seen["stays"] * seen["sent"], np.ones_like(share_left)
    merit = rate
    if "episode_rate" in seen:
        merit = _SHARPNESS * np.log1p(np.minimum(_rates_over_mean(seen, config, dynamics), _MOST_WORTH))
        harm = harm + 2 * _SHARPNESS * np.log1p(np.where(stays > 0, _WORTH_TO_STAY, _WORTH_TO_START))
    channels = [
        seen["own_gain"] - seen["usual_own"],
        seen["enb_gain"] - seen["usual_enb"],
        np.arcsinh((seen["interference"] - heard) / 2),
        np.log1p(heard - quietest),
        np.log(rate[0] + 0.05),
        harm[0],
        rate[0] - rate[0].max(0),
        np.exp(-2 * abs(seen["mean_own_gain"] + np.log2(powers[0]) - heard)),  # 1 where it hears its own vehicle
        np.linspace(0, 1, len(heard), dtype=np.float32)[:, None] * ones,  # lets the pairs agree on the channels' roles
        stays,
        heard,
    ]
    pair = [
        *(seen[name] for name in ("usual_own", "usual_enb", "quietest", "sent", "pace")),
        np.log(seen["usual_rate"] + 0.05),
        np.sqrt(seen["last_rate"]),
        np.sqrt(seen["mean_rate"]),
        share_left,
        np.log(share_left + 0.01),  # tells the last slots apart
        np.exp(10 * (share_left - 1)),  # and the first slots, whose means are rough
    ]
    return _Parts(channels=channels, pair=pair, merit=merit, harm=harm, prior=0 * ones[None], stays=stays)


def _from_signals(seen: Seen, config: Config, dynamics: Dynamics) -> _Parts:
    """The merit is a choice's score less the best one's, and the harm is that of `echo_rule`.

    A score is the worth, less the harm and a price of drain. All count in units of the pair's highest worth, so that
    the network is the same for every objective.
    """
    sends = level_powers(config) > 0
    worth, power, last = (by_level(seen[name], config)[sends] for name in ("worth", "power", "last_choice"))
    echo, price = linear(seen["echo"]), linear(seen["price"])
    harm, highest = harm_of_choices(echo, price, power, last), abs(worth).max((0, 1))[None] + 1e-9
    stays, has_chosen = last.sum(0) * (seen["last_rate"] > 0), seen["last_choice"].sum(0, keepdims=True)
    sent, score = stays.sum(0, keepdims=True), worth - harm
    if seen["pace"].min() < _AMPLE_PACE:
        drain_price = (
            _DRAIN_PRICE * np.maximum(1 - seen["pace"] / _AMPLE_PACE, 0) * rate_weight(config, dynamics) / RATE_UNIT
        )
        score -= drain_price * (1 + power) ** config.peukert_exponent
    score = np.maximum(score / highest, _LEAST_SCORE)
    on_channel = score.max(0)
    best, at_home = on_channel.max(0, keepdims=True), (on_channel * stays).sum(0, keepdims=True)
    channels = [
        np.arcsinh(4 * worth[0]),
        np.arcsinh(4 * harm[0]),
        np.arcsinh(8 * on_channel),
        np.maximum(seen["echo"], GAIN_FLOOR),
        np.log(price / echo / highest + 0.01) * (seen["echo"] > 2 * GAIN_FLOOR),  # what those who answer have to lose
        np.log(best - on_channel + 0.003),
        np.arcsinh(30 * (on_channel - at_home)),
        worth[0] / highest,
        stays,
        seen["interference"],
        seen["interference"] - seen["interference"].min(0),
        np.arcsinh(seen["interference"] - seen["mean_interference"]),
        seen["own_gain"] - seen["usual_own"],
        seen["enb_gain"] - seen["usual_enb"],
    ]
    share_left, probes_left = seen["slots_left"], seen["probes_left"]
    pair = [
        *(seen[name] for name in ("usual_own", "usual_enb", "pace")),
        sent,
        has_chosen,
        probes_left,
        probes_left == 0,
        probes_left >= dynamics.probes / (dynamics.probes + 1) - 1e-6,  # the echoes are still those of the last slot
        np.log(highest + 1e-4),
        np.arcsinh(8 * best),
        np.log(np.maximum(best - at_home, 0) + 0.003),
        np.sqrt(seen["last_rate"]),
        np.sqrt(seen["mean_rate"]),
        share_left,
        np.log(share_left + 0.01),
    ]
    harm = _SENDING_SHARPNESS * np.minimum(harm / highest, -_LEAST_SCORE)
    prior = harm / 2 + _INERTIA * (stays - has_chosen * (1 - sent)) + _SENDING_SHARPNESS * best
    return _Parts(
        channels=channels, pair=pair, merit=_CHOICE_SHARPNESS * (score - best), harm=harm, prior=prior, stays=stays
    )
