"""What each UE is worth: its term of the objective.

Every objective is a function of one `UE`, which `apply` maps over games in a stage of its own. The kernels subtract
from each pair's term the term that the pair would have if it were silent. To them silence is therefore always worth 0,
and a channel's value depends only on the UEs that send on it. The scores that users see add up the whole terms instead,
so that a large silent term does not cost them precision.
"""

from typing import Any

import numpy as np

from d2d_gym.compiler.intrinsics import call_at
from d2d_gym.compiler.jit import inline, kernel, macro, routine, stage
from d2d_gym.kernels.radio import (
    CHARGE,
    HORIZON,
    LAST_CHANNEL,
    NOBODY,
    PAYLOAD,
    PRICE,
    RATE_SUM,
    SWITCH_COST,
    WEIGHT,
    Radio,
    is_over_episode,
    pair_of,
)
from d2d_gym.kernels.workspace import BEFORE, LIFETIME, POWER, RATE, SENT, SINR, TERM, WHOLE_TERM, Games
from d2d_gym.objectives import UE
from d2d_gym.support.arrays import Floats, Ints

# Where an objective is applied: the first player, the number of players in a game, the number of lanes, the row of
# `Games.results` that holds the rates, and the row to which the terms are written.
Span = tuple[int, int, int, int, int]


@macro
def apply(term: Any, results: Floats, players: Ints, sharers: Floats, span: Span, circuit_power_w: float) -> bool:
    """Write `term(ue, circuit_power_w)` for the players of some scored games."""
    first, n, count, rates, terms = span
    for i in range(first, n):
        own, pairs, cellular_sinr, source, target = results[i], players[i], results[0, SINR], rates, terms
        for lane in range(count):
            sends = own[POWER, lane] > 0
            ue = UE(
                rate=own[np.uint64(source), lane],
                sinr=own[SINR, lane],
                power_w=own[POWER, lane],
                lifetime_h=own[LIFETIME, lane],
                cellular=i == 0,
                index=pair_of(pairs[lane]),
                sharers=int(sharers[lane]) if sends else 0,
                cellular_sinr=cellular_sinr[lane] if sends else np.inf,
            )
            own[np.uint64(target), lane] = term(ue, circuit_power_w)
    return True


@inline
def _utility(ue: UE, _: float) -> float:
    return ue.rate * ue.lifetime_h


@inline
def _rate(ue: UE, _: float) -> float:
    return ue.rate


@inline
def _efficiency(ue: UE, circuit_power_w: float) -> float:
    return ue.rate / (circuit_power_w + ue.power_w)


@stage
def utilities(results: Floats, players: Ints, sharers: Floats, span: Span, circuit_power_w: float) -> bool:
    return apply(_utility, results, players, sharers, span, circuit_power_w)


@stage
def rates(results: Floats, players: Ints, sharers: Floats, span: Span, circuit_power_w: float) -> bool:
    return apply(_rate, results, players, sharers, span, circuit_power_w)


@stage
def efficiencies(results: Floats, players: Ints, sharers: Floats, span: Span, circuit_power_w: float) -> bool:
    return apply(_efficiency, results, players, sharers, span, circuit_power_w)


@kernel
def apply_at(address: int, results: Floats, players: Ints, sharers: Floats, span: Span, circuit_power_w: float) -> None:
    """Call an objective's stage from Python."""
    call_at(address, (results, players, sharers, span, circuit_power_w))


@inline
def is_the_papers(radio: Radio) -> bool:
    """Return whether the objective is the paper's plain total utility, which `game.score` has already computed."""
    return radio.is_utility and len(radio.pair_state) == 0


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
    """Return how much of the rate `amount` a pair delivers in a slot that takes `drained` of its charge.

    The pair delivers less if it has switched channels, or if its charge or its payload runs out within the slot.
    """
    charge, payload = float(pair_state[pair, CHARGE]), float(pair_state[pair, PAYLOAD])
    share = 1.0 if drained <= charge else charge / drained
    amount *= share * (1 - float(pair_state[pair, SWITCH_COST])) if switches(pair_state, pair, channel) else share
    return amount if amount < payload else payload


@inline
def _note_rates(radio: Radio, games: Games, count: int, i: int) -> None:
    """Write the rate that the objective scores for player i into its SENT row: the rate that it delivers.

    Under an objective over the episode, SENT gets the player's mean rate with this slot, and BEFORE its mean rate
    without this slot.
    """
    own, state = games.results[i], radio.pair_state
    for lane in range(count):
        own[SENT, lane] = own[RATE, lane]
    for lane in range(count if i else 0):
        drained = drain(own[POWER, lane], own[LIFETIME, lane], radio.idle_h)
        pair = pair_of(games.players[i, lane])
        own[SENT, lane] = delivered(state, pair, games.players[0, lane], drained, own[RATE, lane])
    for lane in range(count if is_over_episode(radio) else 0):
        earlier = state[pair_of(games.players[i, lane]) + (0 if i else radio.num_pairs), RATE_SUM]
        own[BEFORE, lane] = earlier / state[0, HORIZON]
        own[SENT, lane] = (earlier + own[SENT, lane]) / state[0, HORIZON]


@routine
def _find_terms(radio: Radio, games: Games, span: Span) -> None:
    """Apply the objective, and take off the cost of any outage."""
    first, _, count, rates, terms = span
    results, outages = games.results, count if radio.outage_cost and first == 0 else 0
    for lane in range(outages):  # before the terms take the rates' place
        games.coupling[lane] = radio.outage_cost if results[0, rates, lane] < radio.min_cellular_rate else 0.0
    call_at(radio.terms_address, (results, games.players, games.total, span, radio.circuit_power_w))
    for lane in range(outages):
        results[0, terms, lane] -= games.coupling[lane]


@inline
def _count_from_silence(radio: Radio, games: Games, count: int, i: int) -> None:
    """Find a player's TERM from its WHOLE_TERM, and apply its pair's weight and price."""
    own, players, state = games.results[i], games.players[i], radio.pair_state
    has_silent_term = i > 0 and len(radio.silent) > 0 and not is_over_episode(radio)
    for lane in range(count):
        own[TERM, lane] = own[WHOLE_TERM, lane]
    for lane in range(count if is_over_episode(radio) else 0):
        own[TERM, lane] -= own[BEFORE, lane]
    for lane in range(count if has_silent_term else 0):
        own[TERM, lane] -= radio.silent[pair_of(players[lane])]
    for lane in range(count if i and len(state) else 0):
        pair = np.uint64(pair_of(players[lane]))
        cost = state[pair, PRICE] * min(drain(own[POWER, lane], own[LIFETIME, lane], radio.idle_h), state[pair, CHARGE])
        own[WHOLE_TERM, lane] += (state[pair, WEIGHT] - 1) * own[TERM, lane] - cost
        own[TERM, lane] = state[pair, WEIGHT] * own[TERM, lane] - cost


@routine
def weigh_players(radio: Radio, games: Games, count: int, first: int, n: int) -> None:
    """Find the terms of the players from `first` on, given their rates.

    On entry, `games.total` must hold the number of pairs that send in each lane.
    """
    rates = SENT if len(radio.pair_state) else RATE
    for i in range(first, n if rates == SENT else 0):
        _note_rates(radio, games, count, i)
    _find_terms(radio, games, (first, n, count, rates, WHOLE_TERM))
    if is_over_episode(radio):
        _find_terms(radio, games, (first, n, count, BEFORE, BEFORE))
    for i in range(first, n):
        _count_from_silence(radio, games, count, i)


@routine
def weigh(radio: Radio, games: Games, count: int, n: int) -> None:
    """Replace the utilities that `game.score` left as terms and totals by the terms and totals of the objective."""
    results, total = games.results, games.total
    for lane in range(count):
        total[lane] = 0.0  # until the terms are known, `total` counts the pairs that send
        results[0, SINR, lane] = results[0, SINR, lane] if radio.cellular_ues else np.inf
    for i in range(1, n):
        for lane in range(count):
            total[lane] += 1.0 if results[i, POWER, lane] > 0 else 0.0
    weigh_players(radio, games, count, 0 if radio.cellular_ues else 1, n)
    for i in range(n):
        terms = results[i, TERM]
        for lane in range(count):
            total[lane] = terms[lane] + (total[lane] if i else 0.0)
    for lane in range(count):  # `play` looks for a failure in the first lane alone
        if total[lane] != total[lane]:
            total[0] = np.nan
