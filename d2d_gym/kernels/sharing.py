"""How threads share a batch of envs. They never sleep within a step: waking takes as long as stepping dozens of envs.

The caller is thread 0. A helper that went straight back to Python would fight it for the GIL, and one of them would
fall asleep. So a helper lingers in compiled code until the caller counts up `gil_releases` to say that it has let go of
the GIL. Each call has `counters` of its own, so a helper that comes too late finds nothing left to take.
"""

import numpy as np

from d2d_gym.compiler.intrinsics import fetch_add, peek
from d2d_gym.compiler.jit import inline
from d2d_gym.support.arrays import Ints

# The counters are the releases of the GIL before the call, the finished envs, and the envs taken from each share.
_EARLIER_RELEASES, _FINISHED = range(2)
_LINE = 16  # each share's count has a cache line to itself
_CHUNK = 8
_PATIENCE_S = 450e-6


def new_counters(threads: int, gil_releases: Ints) -> Ints:
    """Return the counters for one call."""
    counters = np.zeros(_LINE * (1 + threads), np.int64)
    counters[_EARLIER_RELEASES] = gil_releases[0]
    return counters


@inline
def arrive(gil_releases: Ints, thread: int) -> None:
    """Let the helpers of the last call go."""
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
    """Count a thread's `finished` envs. Tell the caller whether all are; if not, it must wait in Python."""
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
