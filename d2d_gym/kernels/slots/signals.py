"""What "local_signals" adds to a pair's row: the receivers' echoes, the worth of each choice, and its neighbours.

After a probe or a slot, each receiver j whose sender was on answers. Let I_j be its noise plus interference, and L_j
the amount by which its term would fall if I_j doubled, over `reward_scale`. With g_ij as the gain from transmitter i to
receiver j, and p₀ as the circuit power, transmitter i hears two sums on each channel, over all receivers but its own:
echo = p₀ Σ g_ij / I_j and price = p₀ Σ g_ij L_j / I_j.

To score a UE under such a hypothesis, this module puts the UE alone into a lane of the games' scratch space.
"""

import numpy as np

from d2d_gym.compiler import simd
from d2d_gym.compiler.jit import inline, macro, routine, stage
from d2d_gym.compiler.pinned import unpin
from d2d_gym.compiler.simd import WIDTH
from d2d_gym.compiler.tuples import with_field
from d2d_gym.kernels.episode import LOOK
from d2d_gym.kernels.game import find_rates
from d2d_gym.kernels.lockstep import pair_row
from d2d_gym.kernels.objective import weigh_players
from d2d_gym.kernels.observe import clip, encode_levels
from d2d_gym.kernels.radio import NOBODY, Radio, limit_w, player_of, sends_on
from d2d_gym.kernels.response import best_response
from d2d_gym.kernels.sampling import CHANCE, branch, uniform
from d2d_gym.kernels.slots.observe import RATE_UNIT, write_local_rows
from d2d_gym.kernels.slots.state import SlotBatch, reported_slot
from d2d_gym.kernels.workspace import LANES, LIMIT, POWER, RATE, SINR, TERM, Games, get, put
from d2d_gym.support.arrays import Floats, Floats32, Ints

_CELLULAR, _PAIR = range(2)  # which player of a lane is the UE that is scored
_CHANCE_STEPS = 2**24  # `chance` is a multiple of 1 / this, which float32 holds exactly, so it never rounds up to 1


@inline
def _seat(games: Games, lane: int, i: int, channel: int, pair: int, z: float, power_w: float) -> None:
    """Make a UE player i of a lane, with its power and its disturbance z, which `kernels.game` defines."""
    games.players[_CELLULAR, lane], games.players[_PAIR, lane] = channel, pair
    games.results[i, RATE, lane], games.results[i, POWER, lane], games.results[i, LIMIT, lane] = z, power_w, power_w


@routine
def _value_lanes(radio: Radio, games: Games, count: int, i: int, responds: bool) -> bool:
    """Find the TERM of player i in the first `count` lanes, and return False if any term is NaN.

    With `responds`, the player first plays its best response, capped at the power that `_seat` gave it.
    """
    for lane in range(count, -(-count // WIDTH) * WIDTH):  # the rest of the last vector
        _seat(games, lane, i, 0, 0, 1.0, 1.0)
    for block in range(0, count if responds else 0, WIDTH):
        wanted_w = radio.circuit_power_w * best_response(radio.table, get(games, i, RATE, block))
        put(games, i, POWER, block, simd.minimum(wanted_w, get(games, i, LIMIT, block)))
    find_rates(radio, games, count, i, i + 1)
    weigh_players(radio, games, count, i, i + 1)
    fine = True
    for lane in range(count):
        fine &= games.results[i, TERM, lane] == games.results[i, TERM, lane]
    return fine


@inline
def _answer(links: Floats, radio: Radio, channel: int, column: int, echo: Floats, loudness: float) -> None:
    """Add `loudness` × the gain to one receiver to `echo[channel, pair]`, for every pair but the receiver's own.

    `column` is the receiver's column of `links`.
    """
    first_row = pair_row(links, radio, channel, 0)
    for pair in range(radio.num_pairs):
        gain = links[np.uint64(first_row + pair), np.uint64(column)] if column != 1 + pair else 0.0
        echo[np.uint64(channel), pair] += gain * loudness


@stage
def hear_echoes(batch: SlotBatch, games: Games, env: int, ues: Floats) -> bool:
    """Find every pair's echo and price under the market's assignment, whose powers and terms are in `ues`.

    A receiver's loss is its present term, less its term with twice the noise and interference. The result is False if a
    user's objective fails.
    """
    parts = unpin(batch)
    state, signals, heard_w = parts.state, parts.signals, parts.measured.heard_w[env]
    radio = with_field(parts.radio, "pair_state", state.pair_state[env])
    links = state.links[env, state.slot[env] % state.links.shape[1]]
    channels, pairs = radio.num_channels, radio.num_pairs
    echo, price, channel_of, sharers = signals.echo[env], signals.price[env], signals.channel[env], games.load
    # Noise plus interference; `_value_lanes` uses the first LANES entries.
    at_enb_w = games.coupling[LANES : LANES + channels]
    for channel in range(channels):
        at_enb_w[channel], sharers[channel] = radio.noise_w, 0
        for pair in range(pairs):
            echo[channel, pair] = price[channel, pair] = 0.0
    senders = 0
    for pair in range(pairs):
        channel_of[pair] = channel = sends_on(radio, pair, parts.markets.assignment[env, pair])
        signals.power_w[env, pair] = ues[POWER, channels + pair]
        if channel != NOBODY:
            at_enb_w[channel] += ues[POWER, channels + pair] * links[pair_row(links, radio, channel, pair), 0]
            sharers[channel] += 1
            games.package[senders], senders = pair, senders + 1
    if parts.markets.assignment[env, 0] == NOBODY:  # the episode starts, and there is nothing to answer yet
        return True
    fine = True
    twice = 2 * radio.snr_gap / radio.circuit_power_w  # turns I / own gain into the disturbance z at twice that I
    for i, receivers in (_CELLULAR, channels if radio.cellular_ues else 0), (_PAIR, senders):
        for first in range(0, receivers, LANES):
            count = min(LANES, receivers - first)
            for lane in range(count):
                pair = games.package[first + lane] if i == _PAIR else 0
                channel = channel_of[pair] if i == _PAIR else first + lane
                if i == _PAIR:
                    z = twice * heard_w[channel, pair] / links[pair_row(links, radio, channel, pair), 1 + pair]
                else:
                    z = twice * at_enb_w[channel] / links[channel, 0]
                _seat(games, lane, i, channel, pair, z, ues[POWER, channels + pair if i == _PAIR else channel])
                cellular_sinr = ues[POWER, channel] * links[channel, 0] / at_enb_w[channel]
                games.results[_CELLULAR, SINR, lane] = cellular_sinr if radio.cellular_ues else np.inf
                games.total[lane] = sharers[channel]
            fine &= _value_lanes(radio, games, count, i, False)
            for lane in range(count):
                channel, pair = games.players[_CELLULAR, lane], games.players[_PAIR, lane]
                ue, column = (channels + pair, 1 + pair) if i == _PAIR else (channel, 0)
                loudness = radio.circuit_power_w / (heard_w[channel, pair] if i == _PAIR else at_enb_w[channel])
                loss = max(ues[TERM, ue] - games.results[i, TERM, lane], 0.0) / parts.rules.reward_scale
                _answer(links, radio, channel, column, echo, loudness)
                _answer(links, radio, channel, column, price, loudness * loss)
    return fine


@macro
def _write_worths(batch: SlotBatch, games: Games, env: int, out: Floats32) -> bool:
    """Write the fields `worth` and `power` of every pair and choice. Return False if a user's objective fails.

    A pair cannot know how many others share a channel, so the objective is told that the pair is alone there.
    """
    parts = unpin(batch)
    radio, at = with_field(parts.radio, "pair_state", parts.state.pair_state[env]), parts.offsets.signals
    report, heard_w, channels = parts.state.report[env], parts.measured.heard_w[env], radio.num_channels
    width, levels, count, fine = len(out) // radio.num_pairs, len(radio.limits_w), 0, True
    for pair in range(radio.num_pairs):
        for channel in range(channels):
            gain = report[pair_row(report, radio, channel, pair), 1 + pair]
            z = radio.snr_gap * heard_w[channel, pair] / (radio.circuit_power_w * gain)
            for level in range(levels):
                index, most_w = pair * width + level * channels + channel, limit_w(radio, player_of(pair, level))
                if most_w > 0:
                    _seat(games, count, _PAIR, channel, pair, z, min(most_w, radio.fixed_power_w or np.inf))
                    games.results[_CELLULAR, SINR, count], games.total[count], games.places[count] = np.inf, 1.0, index
                    count += 1
                else:
                    out[index + at.worth] = out[index + at.power] = 0.0
                is_last = pair == radio.num_pairs - 1 and channel == channels - 1 and level == levels - 1
                if count == LANES or (count and is_last):
                    fine &= _value_lanes(radio, games, count, _PAIR, radio.fixed_power_w == 0)
                    for lane in range(count):
                        term, power_w = games.results[_PAIR, TERM, lane], games.results[_PAIR, POWER, lane]
                        out[np.uint64(games.places[lane] + at.worth)] = clip(term * (1 / parts.rules.reward_scale))
                        out[np.uint64(games.places[lane] + at.power)] = clip(power_w * (1 / radio.circuit_power_w))
                    count = 0
    return fine


@routine
def _rank_neighbours(means: Floats, channels: int, neighbours: Ints, closeness: Floats) -> None:
    """Fill `neighbours[pair, rank]` with the other pairs that are most strongly coupled to each pair, strongest first.

    The coupling of two pairs is the sum of the mean gains in both directions. Ties go to the lowest index. `closeness`
    is scratch space.
    """
    pairs, most = neighbours.shape
    for pair in range(pairs if most else 0):
        listed = 0
        for other in range(pairs):
            both_ways = 0.0
            for layer in range(channels, len(means), pairs):
                both_ways += means[layer + pair, 1 + other] + means[layer + other, 1 + pair]
            if other == pair or (listed == most and both_ways <= closeness[most - 1]):
                continue
            rank, listed = min(listed, most - 1), min(listed + 1, most)
            while rank and closeness[rank - 1] < both_ways:
                closeness[rank], neighbours[pair, rank] = closeness[rank - 1], neighbours[pair, rank - 1]
                rank -= 1
            closeness[rank], neighbours[pair, rank] = both_ways, other


@macro
def _write_neighbours(batch: SlotBatch, env: int, spare: Floats, out: Floats32) -> None:
    """Write the fields about each pair's neighbours. The neighbours are ranked anew as each slot starts."""
    parts = unpin(batch)
    radio, state, signals, at = parts.radio, parts.state, parts.signals, parts.offsets.signals
    report, neighbours, channels = state.report[env], signals.neighbours[env], radio.num_channels
    pairs, most = neighbours.shape
    width, snr = len(out) // pairs, radio.circuit_power_w / radio.noise_w
    if state.order[env] != LOOK and state.probed[env] == 0:
        reported = reported_slot(parts.rules.report_delay, state.slot[env], state.num_slots[env])
        _rank_neighbours(state.means[env, reported % state.means.shape[1]], channels, neighbours, spare)
    for pair in range(pairs if most else 0):
        row = out[pair * width : (pair + 1) * width]
        for rank in range(most):
            other = neighbours[pair, rank]
            sent_on = signals.channel[env, other]
            channel = max(sent_on, 0)
            row[at.neighbour_index + rank] = other / pairs
            for each in range(channels):
                row[np.uint64(at.neighbour_channel + rank * channels + each)] = each == sent_on
            row[at.neighbour_power + rank] = clip(signals.power_w[env, other] / radio.circuit_power_w)
            row[at.neighbour_rate + rank] = clip(parts.measured.rate[env, other] / RATE_UNIT)
            row[at.neighbour_interference + rank] = out[other * width + parts.offsets.slots.interference + channel]
            spare[rank] = snr * report[pair_row(report, radio, channel, other), 1 + pair]
            spare[most + rank] = snr * report[pair_row(report, radio, channel, pair), 1 + other]
        encode_levels(spare, 2 * most)
        for rank in range(most):
            row[at.neighbour_gain_from + rank], row[at.neighbour_gain_to + rank] = spare[rank], spare[most + rank]


@stage
def observe_signals(batch: SlotBatch, games: Games, env: int, out: Floats32) -> bool:
    """Write each pair's row of "local_signals". Return False if the objective fails."""
    write_local_rows(batch, env, games.coupling, out)
    parts = unpin(batch)
    state, at, spare = parts.state, parts.offsets.signals, games.coupling
    channels, pairs = parts.radio.num_channels, parts.radio.num_pairs
    width, probes_left = len(out) // pairs, 0 if state.ended[env] else parts.rules.probes - state.probed[env]
    chance_key = branch(branch(branch(state.key[env], CHANCE), state.slot[env]), state.probed[env])
    for channel in range(channels):
        for pair in range(pairs):
            spare[pair] = parts.signals.echo[env, channel, pair]
            spare[pairs + pair] = parts.signals.price[env, channel, pair]
        encode_levels(spare, 2 * pairs)
        for pair in range(pairs):
            out[np.uint64(pair * width + at.echo + channel)] = spare[pair]
            out[np.uint64(pair * width + at.price + channel)] = spare[pairs + pair]
    for pair in range(pairs):
        out[pair * width + at.probes_left] = probes_left / (probes_left + 1)
        out[pair * width + at.chance] = int(uniform(chance_key, pair) * _CHANCE_STEPS) / _CHANCE_STEPS
    _write_neighbours(batch, env, spare, out)
    return _write_worths(batch, games, env, out)
