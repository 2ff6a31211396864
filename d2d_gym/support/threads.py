"""Threads for the kernels that survive `fork`, which Numba's own parallel loops do not."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _helper(thread: int) -> ThreadPoolExecutor:
    """Return one thread with its own queue. A common pool would wake another while this one is about to be free."""
    return ThreadPoolExecutor(max_workers=1, thread_name_prefix=f"d2d-gym-{thread}")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.cache_clear)  # a child has none of its parent's threads


def run_shared(work: Callable[[int], bool], threads: int) -> None:
    """Call `work(thread)` on each thread, the caller being thread 0.

    If the caller's share returns True, it vouches that all the work is done, and nobody waits for threads to wake.
    """
    others = [_helper(thread).submit(work, thread) for thread in range(1, threads)]
    finished = False
    try:
        finished = work(0)
    finally:
        if others and not finished:
            wait(others)
    for other in () if finished else others:
        other.result()
