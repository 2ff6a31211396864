"""The kernels' view of a config, and how they number choices and players.

A *choice* is level × K + channel. A *player* is a pair at a level; at level 0 it is the pair's own number.
"""

import functools
from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline
from d2d_gym.config import OBJECTIVES, Config
from d2d_gym.kernels.response import response_table
from d2d_gym.support.arrays import Floats

MAX_ROUNDS = 1000
NOBODY = -1
FOR_UTILITY, FOR_SUM_RATE, FOR_ENERGY_EFFICIENCY = range(len(OBJECTIVES))
CHARGE, PRICE, LAST_CHANNEL, SWITCH_COST = range(4)  # the columns of `Radio.pair_state`
_PAIR_BITS = 16


class Radio(NamedTuple):
    """What the kernels need of a `Config`."""

    num_channels: int
    num_pairs: int
    noise_w: float
    circuit_power_w: float
    fixed_power_w: float  # 0 to play the game
    tolerance_w: float
    battery_capacity_ah: float
    voltage_v: float
    peukert_exponent: float
    objective: int
    min_cellular_rate: float
    outage_penalty: float
    max_rounds: int
    table: Floats
    limits_w: Floats  # [level]: the most that a UE may send. Cellular UEs are at level 0.
    pair_state: Floats  # [pair, column]: what it has to lose in this slot. With no rows, nothing.


@functools.lru_cache(maxsize=16)
def radio_of(config: Config) -> Radio:
    """Return the kernels' view of a config."""
    own = {
        "fixed_power_w": config.fixed_power_w or 0.0,
        "objective": OBJECTIVES.index(config.objective),
        "max_rounds": MAX_ROUNDS,
        "table": response_table(config.peukert_exponent),
        "limits_w": np.minimum([np.inf, *config.power_caps_w], config.max_power_w),
        "pair_state": np.empty((0, 4)),
    }
    return Radio._make(own[name] if name in own else getattr(config, name) for name in Radio._fields)


@inline
def split(radio: Radio, choice: int) -> tuple[int, int]:
    """Return the level and the channel of a choice. `NOBODY` stays the channel."""
    level = int(np.int64(np.uint32(choice) // np.uint32(radio.num_channels))) if choice >= radio.num_channels else 0
    return level, choice - level * radio.num_channels


@inline
def player_of(pair: int, level: int) -> int:
    """Return a pair at a level."""
    return pair | level << _PAIR_BITS


@inline
def pair_of(player: int) -> int:
    """Return a player's pair."""
    return player & ((1 << _PAIR_BITS) - 1)


@inline
def level_of(player: int) -> int:
    """Return a player's level."""
    return player >> _PAIR_BITS


@inline
def has_limits(radio: Radio) -> bool:
    """Return whether any pair can be held below `max_power_w`."""
    return len(radio.limits_w) > 1 or len(radio.pair_state) > 0


@inline
def limit_w(radio: Radio, player: int) -> float:
    """Return the most that a player may send: its cap, or nothing once its charge is gone."""
    if len(radio.pair_state) and radio.pair_state[pair_of(player), CHARGE] <= 0:
        return 0.0
    return float(radio.limits_w[level_of(player)])


@inline
def sends_on(radio: Radio, pair: int, choice: int) -> int:
    """Return the channel that a pair sends on under a choice, or `NOBODY` if it is silent or unplaced."""
    level, channel = split(radio, choice)
    return NOBODY if has_limits(radio) and limit_w(radio, player_of(pair, level)) == 0 else channel
