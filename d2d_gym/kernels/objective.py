"""What the allocator wants of each UE: its term of the objective.

Whatever the settings, a term only falls as the UE's power rises and its rate drops. The exact solver relies on that.
"""

from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.config import Config
from d2d_gym.kernels.game import idle_lifetime_h
from d2d_gym.kernels.radio import (
    CHARGE,
    FOR_SUM_RATE,
    FOR_UTILITY,
    LAST_CHANNEL,
    NOBODY,
    PAYLOAD,
    PRICE,
    SWITCH_COST,
    WEIGHT,
    Radio,
    pair_of,
    radio_of,
)
from d2d_gym.kernels.workspace import LIFETIME, POWER, RATE, TERM, Games
from d2d_gym.support.arrays import Floats


@inline
def _unit(radio: Radio, idle_h: float) -> float:
    """Return the term of a UE that has a rate of 1 at no transmit power."""
    if radio.objective == FOR_UTILITY:
        return idle_h
    return 1.0 if radio.objective == FOR_SUM_RATE else 1 / radio.circuit_power_w


@kernel
def _ten_units(radio: Radio) -> float:
    return 10 * _unit(radio, idle_lifetime_h(radio))


def reward_scale(config: Config) -> float:
    """Return ten units of the objective, which makes rewards about 1."""
    return _ten_units(radio_of(config))


@inline
def is_the_papers(radio: Radio) -> bool:
    """Return whether the objective is the total utility."""
    return radio.objective == FOR_UTILITY and radio.min_cellular_rate == 0 and len(radio.pair_state) == 0


@inline
def drain(power_w: float, lifetime_h: float, idle_h: float) -> float:
    """Return the charge that a slot takes, (1 + p / p0)^a, in slots at the circuit power. Silence is free."""
    return idle_h / lifetime_h if power_w > 0 else 0.0


@inline
def switches(pair_state: Floats, pair: int, channel: int) -> bool:
    """Return whether a pair that sends on this channel last sent on another."""
    return bool(pair_state[pair, LAST_CHANNEL] != NOBODY and pair_state[pair, LAST_CHANNEL] != channel)


@inline
def delivered(pair_state: Floats, pair: int, channel: int, drained: float, amount: float) -> float:
    """Return how much of a slot's amount arrives: less after a switch, and if the charge or the payload ends in it."""
    charge, payload = float(pair_state[pair, CHARGE]), float(pair_state[pair, PAYLOAD])
    share = 1.0 if drained <= charge else charge / drained
    amount *= share * (1 - float(pair_state[pair, SWITCH_COST])) if switches(pair_state, pair, channel) else share
    return amount if amount < payload else payload


@routine
def weigh(radio: Radio, games: Games, count: int, n: int) -> None:
    """Replace the terms and totals of scored games, which are the paper's utilities, by those of the objective."""
    results, pair_state, idle_h = games.results, radio.pair_state, idle_lifetime_h(radio)
    for i in range(n):
        terms = results[i, TERM]
        if radio.objective == FOR_SUM_RATE:
            for lane in range(count):
                terms[lane] = results[i, RATE, lane]
        elif radio.objective != FOR_UTILITY:
            for lane in range(count):
                terms[lane] = results[i, RATE, lane] / (radio.circuit_power_w + results[i, POWER, lane])
        if i == 0:
            penalty = radio.outage_penalty * _unit(radio, idle_h)
            for lane in range(count):
                terms[lane] -= penalty if results[0, RATE, lane] < radio.min_cellular_rate else 0.0
        elif len(pair_state):
            for lane in range(count):
                pair = pair_of(games.players[i, lane])
                drained = drain(results[i, POWER, lane], results[i, LIFETIME, lane], idle_h)
                sent = delivered(pair_state, pair, games.players[0, lane], drained, terms[lane])
                terms[lane] = pair_state[pair, WEIGHT] * sent
                terms[lane] -= pair_state[pair, PRICE] * min(drained, pair_state[pair, CHARGE])
        for lane in range(count):
            games.total[lane] = terms[lane] + (games.total[lane] if i else 0.0)
