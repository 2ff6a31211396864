"""The rules that each pair follows on its own measurements and their running means."""

import dataclasses
from typing import Any

import numpy as np

from d2d_baselines.slots.paced import affordable, is_hopeless, paced
from d2d_baselines.slots.rows import BITS_PER_UNIT, TINY, RowRule, by_level, dice, drain_price, level_powers, read_rows
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.toolkit import GAIN_FLOOR, RATE_UNIT, payload_of, trust_in_report

_RAYLEIGH = float(np.exp(np.euler_gamma))  # a fading gain's mean, over the gain that its mean in dB stands for


def link_estimates(
    rows: Array, config: Config, dynamics: Dynamics, recency: Any = 0.0, observation: str = "local_history"
) -> dict[str, Array]:
    """Return the fields of "local_history" rows by name, with gains as their log₂, and a pair's estimates from them.

    `recency` is the weight of the last interference against its running mean, in the likely SINR.
    """
    seen, powers = read_rows(rows, observation, config, dynamics), level_powers(config).astype(np.float32)
    for name in "own_gain", "interference", "enb_gain":
        for key in name, f"mean_{name}":
            seen[key] = BITS_PER_UNIT * np.maximum(seen[key], GAIN_FLOOR)
    trust = trust_in_report(config, dynamics, dynamics.report_delay)
    for name in "own", "enb":
        seen[f"usual_{name}"] = usual = seen[f"mean_{name}_gain"].mean(0, keepdims=True)
        seen[f"likely_{name}"] = trust * np.exp2(seen[f"{name}_gain"]) + (1 - trust) * _RAYLEIGH * np.exp2(usual)
    heard = seen["mean_interference"] + recency * (seen["interference"] - seen["mean_interference"])
    seen["likely_sinr"] = seen["likely_own"] * np.exp2(-heard)
    seen["crowd"], seen["quietest"] = heard - heard.min(0), seen["mean_interference"].min(0, keepdims=True)
    last = by_level(seen["last_choice"], config)
    seen["stays"], seen["sent"] = last.sum(0), last[powers > 0].sum((0, 1))[None]
    seen["usual_rate"] = np.log2(1 + powers[0] * np.exp2(seen["usual_own"] - seen["quietest"])) + TINY
    if dynamics.payload_bits is not None:
        seen["payload"] = payload_of(config, dynamics) * seen["payload_left"]
        seen["load"] = RATE_UNIT * seen["needed_rate"] / seen["usual_rate"] + TINY
    return seen


@dataclasses.dataclass(frozen=True, eq=False)
class HistoryRule(RowRule):
    """Each pair takes the choice with the highest likely rate less its costs, and sleeps if none pays.

    score = likely rate − (`enb_cost` × log₂(1 + SNR at the eNB) + `power_cost` × p / p₀) / worth − price × drain

    Attributes:
        recency: The weight of the last interference against its running mean, both in dB.
        optimism: The factor on the SINR that gives the likely rate.
        switch_share: The share of the switch cost that a pair counts.
        shyness: A move must gain a random share of this amount, in bit/s/Hz, so that pairs do not all move at once.
        settling: A further gain that a move must bring, which grows from 0 to this amount over the episode, in
            bit/s/Hz.
        crowd_cost: What a channel loses for each doubling of its interference, in bit/s/Hz. A pair is likely to disturb
            the pairs that disturb it.
        enb_cost: The weight in the score of the interference that the pair causes at the eNB.
        power_cost: The weight in the score of the pair's power p, in units of the circuit power p₀.
        price: The price of drain is shortage × (`price` + `price_per_rate` × log₂(1 + own SNR)).
        price_per_rate: See `price`.
        ample_pace: The shortage is max(0, 1 − pace / `ample_pace`)^`steepness`.
        steepness: See `ample_pace`.
        worth: With a payload, a unit of rate is worth `worth` × load^`urgency`, and without a payload it is worth 1.
            The load is the needed rate over the usual rate, which is the rate at full power on the quietest channel.
        urgency: See `worth`.
        reserve: The worth is computed for a payload that is larger by this amount, in units of one slot's rate, so that
            the true payload ends in time.
        hopeless: A pair gives its payload up while load > `hopeless` + `patience` × the share of slots left.
        patience: See `hopeless`.
    """

    recency: float = 0.08
    optimism: float = 2.0
    switch_share: float = 1.0
    shyness: float = 0.36
    settling: float = 0.0
    crowd_cost: float = 0.36
    enb_cost: float = 0.61
    power_cost: float = 4.2
    price: float = 7.6
    price_per_rate: float = 0.42
    ample_pace: float = 0.6
    steepness: float = 1.45
    worth: float = 29.0
    urgency: float = 1.57
    reserve: float = 12.7
    hopeless: float = 2.9
    patience: float = 2.3

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        dynamics = dynamics or Dynamics()
        seen, powers = link_estimates(rows, config, dynamics, self.recency), level_powers(config).astype(np.float32)
        levels = np.flatnonzero(powers)  # the levels that send
        score = self._scores(seen, powers[levels].reshape(-1, *[1] * np.ndim(rows)), config, dynamics)
        loyalty = self.shyness * dice(rows, config) + self.settling * (1 - seen["slots_left"])
        channel = (score.max(0) - loyalty * (1 - seen["stays"]) - self.crowd_cost * seen["crowd"]).argmax(0)
        there = np.take_along_axis(score, channel[None, None], 1)[:, 0]
        level = levels[there.argmax(0)]
        if len(levels) < len(powers):
            level = np.where(there.max(0) > 0, level, powers.argmin())
        return np.asarray(level * config.num_channels + channel)

    def _scores(self, seen: dict[str, Array], power: Array, config: Config, dynamics: Dynamics) -> Any:
        """Return the scores [level that sends, channel, ..., row]."""
        rate = np.log2(1 + power * (self.optimism * seen["likely_sinr"]))
        if dynamics.switch_cost:
            rate *= 1 - self.switch_share * dynamics.switch_cost * (1 - seen["stays"])
        cost = self.enb_cost * np.log2(1 + power * seen["likely_enb"]) + self.power_cost * power
        if dynamics.payload_bits is not None:
            given_up = is_hopeless(self, seen["load"], seen["slots_left"])
            cost /= np.where(given_up, TINY, self._worth(seen, dynamics) + TINY)
        return (
            rate - cost - drain_price(self, seen["pace"], seen["likely_own"]) * (1 + power) ** config.peukert_exponent
        )

    def steps(self, config: Config, dynamics: Dynamics) -> dict[str, float]:
        """Return the tuner's step for each constant that matters under these settings."""
        steps = {
            "recency": 0.08,
            "optimism": 0.25,
            "shyness": 0.3,
            "settling": 0.3,
            "crowd_cost": 0.1,
            "enb_cost": 0.1,
        }
        if dynamics.switch_cost:
            steps |= {"switch_share": 0.2}
        if config.power_caps_w and dynamics.payload_bits is None:
            steps |= {"power_cost": 1.5}
        if dynamics.charge_range is not None:
            steps |= {
                "price": 0.6,
                "price_per_rate": 0.1,
                "ample_pace": 0.03,
                "steepness": 0.15,
            }
        if dynamics.payload_bits is not None:
            steps |= {
                "power_cost": 0.03,
                "worth": 4.0,
                "reserve": 4.0,
                "urgency": 0.15,
                "hopeless": 0.6,
                "patience": 1.0,
            }
        return steps

    def _worth(self, seen: dict[str, Array], dynamics: Dynamics) -> Any:
        load = seen["load"] * (1 + self.reserve / (seen["payload"] + TINY))
        return self.worth * load**self.urgency


def history_rule_for(config: Config, dynamics: Dynamics) -> HistoryRule:
    """Return the rule as tuned on V2X if there are payloads, else on Battery if there are caps, else on Delayed."""
    return _V2X if dynamics.payload_bits is not None else _BATTERY if config.power_caps_w else _DELAYED


class TunedHistoryRule(RowRule):
    """The rule of `history_rule_for`, in whichever env it plays."""

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        return history_rule_for(config, dynamics or Dynamics()).choose(rows, config, dynamics)


_BATTERY = HistoryRule()  # the defaults are the constants that were tuned on Battery
_DELAYED = HistoryRule(
    recency=0.09,
    optimism=0.96,
    switch_share=0.75,
    shyness=0.0,
    crowd_cost=0.02,
    enb_cost=0.23,
)
_V2X = HistoryRule(
    recency=0.04,
    optimism=0.96,
    shyness=0.01,
    settling=0.01,
    crowd_cost=0.04,
    enb_cost=1.13,
    power_cost=0.04,
)


class SelfishRule(RowRule):
    """Each pair sends at full power on the channel with the best own gain over mean interference."""

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        seen = read_rows(rows, "local_history", config, dynamics)
        return np.asarray((seen["own_gain"] - seen["mean_interference"]).argmax(0))


@dataclasses.dataclass(frozen=True, eq=False)
class PacedRule(HistoryRule):
    """`HistoryRule`, with its worth of rate times a factor that each pair paces as `Paced` does.

    It remembers each row's factor, so give it the same pairs in the same order in every slot. With no payloads there is
    nothing to pace, and the rule plays as `TunedHistoryRule` does.

    Attributes:
        agility: As in `Paced`.
        haste: As in `Paced`.
        most: As in `Paced`.
    """

    recency: float = 0.02  # these constants are tuned on V2X
    optimism: float = 1.14
    shyness: float = 0.0
    crowd_cost: float = 0.03
    enb_cost: float = 0.92
    power_cost: float = 0.03
    worth: float = 14.6
    urgency: float = 1.75
    reserve: float = 10.0
    hopeless: float = 2.7
    patience: float = 2.4
    agility: float = 0.11
    haste: float = 1.66
    most: float = 2.6
    _memory: dict[str, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        if dynamics is None or dynamics.payload_bits is None:
            return TunedHistoryRule().choose(rows, config, dynamics)
        return super().choose(rows, config, dynamics)

    def steps(self, config: Config, dynamics: Dynamics) -> dict[str, float]:
        return super().steps(config, dynamics) | {
            "agility": 0.02,
            "haste": 0.25,
            "most": 0.5,
        }

    def _worth(self, seen: dict[str, Array], dynamics: Dynamics) -> Any:
        now, unpaced, memory = seen["slots_left"], super()._worth(seen, dynamics) + TINY, self._memory
        if not memory or memory["when"].shape != now.shape or (now == 1).any() or (now > memory["when"]).any():
            memory["factor"] = 1.0
        elif (now < memory["when"]).any():
            rates = (RATE_UNIT * seen[name] for name in ("last_rate", "needed_rate"))
            memory["factor"] = paced(self, memory["factor"], *rates)
        worth = affordable(self, memory["factor"] * unpaced, seen["payload"], dynamics)
        memory.update(when=now, factor=worth / unpaced)
        return worth
