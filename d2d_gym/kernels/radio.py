"""The kernels' view of a config, and how they number choices and players.

A *level* is a power cap: level 0 is no cap, and level n is the n-th of `power_caps_w`. A *choice* is level × K +
channel. A *player* is a pair and its level packed into one integer, which at level 0 is the pair's own number.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline
from d2d_gym.config import Config
from d2d_gym.kernels.response import response_table
from d2d_gym.support.arrays import Floats

MAX_ROUNDS = 1000  # of best responses, after which a power game counts as not converging
NOBODY = -1  # stands for no pair, no choice or no channel
STATE_COLUMNS = 10  # of `Radio.pair_state`, in the order of `PairState`
CHARGE, PRICE, LAST_CHANNEL, SWITCH_COST, CAP, WEIGHT, PAYLOAD, SILENT_TERM, HORIZON, RATE_SUM = range(STATE_COLUMNS)
_PAIR_BITS = 16  # the low bits of a player, which hold its pair


class Radio(NamedTuple):
    """What the kernels need of a `Config`."""

    num_channels: int
    num_pairs: int
    cellular_ues: bool
    noise_w: float
    snr_gap: float  # linear
    circuit_power_w: float
    fixed_power_w: float  # 0 to play the game
    cellular_power_w: float  # 0 to play the game, and if there are no cellular UEs
    tolerance_w: float
    battery_capacity_ah: float
    voltage_v: float
    peukert_exponent: float
    max_rounds: int
    table: Floats  # the best response, from `response_table`
    limits_w: Floats  # [level]: the most that a UE may send. Cellular UEs are at level 0.
    min_cellular_rate: float
    idle_h: float = 0.0  # the lifetime of a UE that sends nothing
    terms_address: int = 0  # of the objective's stage
    is_utility: bool = False  # whether the objective is "utility", with no outage to charge for
    outage_cost: float = 0.0
    silent: Floats = np.empty(0)  # [pair]: its term when it is silent, or no entries if all are 0
    # A `PairState`, or no rows for none. The D pairs' rows come first. The K cellular UEs' rows have only a RATE_SUM.
    pair_state: Floats = np.empty((0, STATE_COLUMNS))


def bare_radio(config: Config) -> Radio:
    """Return the kernels' view of a config without the fields of its objective, which `scoring.radio_of` fills in."""
    cellular_power_w = config.cellular_power_w or config.fixed_power_w or 0.0
    return Radio(
        num_channels=config.num_channels,
        num_pairs=config.num_pairs,
        cellular_ues=config.cellular_ues,
        noise_w=config.noise_w,
        snr_gap=10 ** (config.snr_gap_db / 10),
        circuit_power_w=config.circuit_power_w,
        fixed_power_w=config.fixed_power_w or 0.0,
        cellular_power_w=cellular_power_w if config.cellular_ues else 0.0,
        tolerance_w=config.tolerance_w,
        battery_capacity_ah=config.battery_capacity_ah,
        voltage_v=config.voltage_v,
        peukert_exponent=config.peukert_exponent,
        max_rounds=MAX_ROUNDS,
        table=response_table(config.peukert_exponent),
        limits_w=np.minimum([np.inf, *config.power_caps_w], config.max_power_w),
        min_cellular_rate=config.min_cellular_rate if config.cellular_ues else 0.0,
    )


@inline
def split(radio: Radio, choice: int) -> tuple[int, int]:
    """Return the level and the channel of a choice. For the choice `NOBODY`, they are 0 and `NOBODY`."""
    level = int(np.int64(np.uint32(choice) // np.uint32(radio.num_channels))) if choice >= radio.num_channels else 0
    return level, choice - level * radio.num_channels


@inline
def player_of(pair: int, level: int) -> int:
    """Pack a pair and its level into one integer, the player."""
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
def is_over_episode(radio: Radio) -> bool:
    """Return whether the objective scores each UE's mean rate over the episode, and not its rate in a slot."""
    return len(radio.pair_state) > 0 and radio.pair_state[0, HORIZON] > 0


@inline
def limit_w(radio: Radio, player: int) -> float:
    """Return the most that a player may send: the lower of its caps, or nothing once its charge or payload is gone."""
    limit, state, pair = float(radio.limits_w[level_of(player)]), radio.pair_state, np.uint64(pair_of(player))
    if len(state) == 0:
        return limit
    own = float(state[pair, CAP]) if state[pair, CHARGE] > 0 and state[pair, PAYLOAD] > 0 else 0.0
    return own if own < limit else limit


@inline
def sends_on(radio: Radio, pair: int, choice: int) -> int:
    """Return the channel that a pair sends on under a choice, or `NOBODY` if it is silent or unplaced."""
    level, channel = split(radio, choice)
    return NOBODY if has_limits(radio) and limit_w(radio, player_of(pair, level)) == 0 else channel
