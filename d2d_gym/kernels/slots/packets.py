"""The pairs' queues of packets.

To the power game and the bids, a queue is a PAYLOAD that is refilled. `admit_packets` adds each slot's arrivals to the
payload. After the slot, `release_packets` infers from the remaining payload which packets have been sent.
"""

import math

from d2d_gym.compiler.jit import inline, kernel, stage
from d2d_gym.compiler.pinned import unpin
from d2d_gym.kernels.radio import PAYLOAD
from d2d_gym.kernels.sampling import ARRIVALS, Key, branch, uniform
from d2d_gym.kernels.slots.state import SlotBatch
from d2d_gym.support.arrays import Ints

# The highest Poisson mean that is drawn in one piece. A higher mean is drawn as a sum of such pieces, so that the
# probability of no arrival, e^−mean, stays far above the rounding error.
_MOST_AT_ONCE = 16.0
_ROUNDING = 1e-9  # a packet of which no more than this share is left has been sent


@inline
def _draw_slot(key: Key, mean: float, slot: int, out: Ints) -> None:
    """Draw each pair's Poisson arrivals by inversion, so that a higher mean only adds packets."""
    for pair in range(len(out)):
        out[pair] = 0
    for part in range(math.ceil(mean / _MOST_AT_ONCE)):
        part_key = branch(branch(branch(key, ARRIVALS), slot), part)
        part_mean = min(mean - part * _MOST_AT_ONCE, _MOST_AT_ONCE)
        chance_of_none = math.exp(-part_mean)
        for pair in range(len(out)):
            count, chance, rest = 0, chance_of_none, uniform(part_key, pair)
            while rest > chance > 1e-18:
                count, rest = count + 1, rest - chance
                chance *= part_mean / count
            out[pair] += count


@kernel
def draw_arrivals(key: Key, mean: float, first: int, out: Ints) -> None:
    """Fill `out[slot, pair]` with the arrivals of the slots from `first` on."""
    for row in range(len(out)):
        _draw_slot(key, mean, first + row, out[row])


@stage
def admit_packets(batch: SlotBatch, env: int) -> bool:
    """Queue the packets that arrive as a slot starts."""
    parts = unpin(batch)
    rules, state, queues, slot = parts.rules, parts.state, parts.queues, parts.state.slot[env]
    waiting, length, window = queues.waiting[env], queues.length[env], queues.waiting.shape[1]
    for row in range(window if slot == 0 else 0):
        queues.delays[env, row] = 0
        for pair in range(len(length)):
            waiting[row, pair] = length[pair] = 0
    arrivals = queues.arrivals[env, slot % queues.arrivals.shape[1]]
    if not state.fed[env]:
        _draw_slot(state.key[env], rules.arrival_rate, slot, arrivals)
    for pair in range(len(length)):
        if length[pair] == 0:
            queues.oldest[env, pair] = slot
        waiting[slot % window, pair] = arrivals[pair]
        length[pair] += arrivals[pair]
        state.pair_state[env, pair, PAYLOAD] += arrivals[pair] * rules.packet_size
    return True


@stage
def release_packets(batch: SlotBatch, env: int) -> bool:
    """Remove the packets that the slot has completed from the queues, and count their delays.

    Each pair's term for the slot becomes −`delay_cost` × the number of its packets that still wait.
    """
    parts = unpin(batch)
    rules, state, queues, slot = parts.rules, parts.state, parts.queues, parts.state.slot[env]
    waiting, length, oldest = queues.waiting[env], queues.length[env], queues.oldest[env]
    for pair in range(len(length)):
        left = min(math.ceil(state.pair_state[env, pair, PAYLOAD] / rules.packet_size - _ROUNDING), length[pair])
        while length[pair] > left or (left and waiting[oldest[pair] % len(waiting), pair] == 0):
            row = oldest[pair] % len(waiting)
            done = min(waiting[row, pair], length[pair] - left)
            queues.delays[env, slot - oldest[pair] + 1] += done
            waiting[row, pair] -= done
            length[pair] -= done
            oldest[pair] += waiting[row, pair] == 0
        if left == 0:
            state.pair_state[env, pair, PAYLOAD] = 0.0
        state.last_terms[env, parts.radio.num_channels + pair] = -rules.delay_cost * left + 0.0
    return True
