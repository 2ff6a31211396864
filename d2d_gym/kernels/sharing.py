"""How threads share the envs of a batch. No thread sleeps within a step, as waking costs as much as dozens of envs.

The calling thread is thread 0, and the others are *helpers*. A helper that went straight back to Python would compete
with the caller for the GIL, and one of the two would fall asleep. So a helper waits in compiled code until the caller
increments `gil_releases` to say that it has let go of the GIL. Each call has `counters` of its own, so a helper that
comes too late finds no env left to take.
"""

import numpy as np

from d2d_gym.compiler.intrinsics import fetch_add, peek
from d2d_gym.compiler.jit import inline
from d2d_gym.support.arrays import Ints

# The counters hold `gil_releases` as it was before the call, the number of finished envs, and then, for each thread's
# share of the envs, how many have been taken.
_EARLIER_RELEASES, _FINISHED = range(2)
_LINE = 16  # each share's count has a cache line to itself
_CHUNK = 8  # how many envs a thread takes at a time
_PATIENCE_S = 450e-6  # how long a thread spins in compiled code before it returns to Python


def new_counters(threads: int, gil_releases: Ints) -> Ints:
    """Return the counters for one call."""
    counters = np.zeros(_LINE * (1 + threads), np.int64)
    counters[_EARLIER_RELEASES] = gil_releases[0]
    return counters


@inline
def arrive(gil_releases: Ints, thread: int) -> None:
    """On the calling thread, announce that the GIL is released, so that the last call's helpers can stop waiting."""
    if thread == 0:
        fetch_add(gil_releases, 0, 1)


@inline
def take(counters: Ints, thread: int, count: int) -> tuple[int, int]:
    """Return the range of a thread's next few envs, which is empty once all `count` are taken.

    A thread starts on its own share, so that an env stays in one core's cache, and then helps with the others'.
    """
    shares = len(counters) // _LINE - 1
    for turn in range(shares):
        share = (thread + turn) % shares
        first = count * share // shares + fetch_add(counters, _LINE * (1 + share), _CHUNK)
        end = count * (share + 1) // shares
        if first < end:
            return first, min(first + _CHUNK, end)
    return 0, 0


@inline
def leave(counters: Ints, gil_releases: Ints, thread: int, count: int, finished: int) -> bool:
    """Add a thread's `finished` envs to the counters, and on the calling thread return whether all `count` are done.

    If the result is False, the calling thread must wait for its helpers in Python.
    """
    fetch_add(counters, _FINISHED, finished)
    if thread > 0:
        _reaches(gil_releases, 0, counters[_EARLIER_RELEASES] + 2)
    elif _reaches(counters, _FINISHED, count):
        return True
    else:
        fetch_add(gil_releases, 0, 1)
    return False


@inline
def _reaches(counts: Ints, index: int, goal: int) -> bool:
    """Wait a little for a count to reach a goal, and return whether it did."""
    waited_s = 0.0
    while waited_s < _PATIENCE_S and peek(counts, index) < goal:
        waited_s += 1e-9  # about what this addition takes, and no compiler may shorten a chain of them
    return waited_s < _PATIENCE_S
