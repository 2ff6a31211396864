"""Memory for the pairs' queues, which kernels cannot allocate. It grows with the longest wait, not with the episode."""

import numpy as np

from d2d_gym.kernels.slots.state import Queues
from d2d_gym.support.arrays import Ints

FIRST_WINDOW = 64  # the length of the queues' window at the start, in slots; see `Queues`


def new_queues(num_envs: int, pairs: int, depth: int, window: int) -> Queues:
    """Allocate empty queues, with room for the arrivals of `depth` slots."""
    return Queues(
        arrivals=np.zeros((num_envs, depth, pairs), np.int64),
        waiting=np.zeros((num_envs, window, pairs), np.int64),
        length=np.zeros((num_envs, pairs), np.int64),
        oldest=np.zeros((num_envs, pairs), np.int64),
        delays=np.zeros((num_envs, window), np.int64),
    )


def slots_to_spare(queues: Queues, slot: Ints) -> int:
    """Return how many more slots fit in the window, even if no packet leaves. `slot` is each env's present slot."""
    longest_wait = np.max(slot[:, None] - queues.oldest, where=queues.length > 0, initial=0)
    return int(queues.delays.shape[1] - 2 - longest_wait)


def widened(queues: Queues, slot: Ints) -> Queues:
    """Return the same queues with a window twice as long."""
    num_envs, window, pairs = queues.waiting.shape
    wider = new_queues(num_envs, pairs, 0, 2 * window)
    envs, recent = np.arange(num_envs)[:, None], slot[:, None] - np.arange(window)
    wider.waiting[envs, recent % (2 * window)] = queues.waiting[envs, recent % window]
    wider.delays[:, :window] = queues.delays
    return queues._replace(waiting=wider.waiting, delays=wider.delays)
