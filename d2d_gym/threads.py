"""A thread pool for the kernels that survives `fork`, which Numba's own parallel loops do not."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="d2d-gym")  # threads start when first needed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads


def run_split(work: Callable[[int, int], None], items: int, threads: int) -> None:
    """Call `work(first, stop)` on equal shares of `range(items)`. The caller takes the first share."""
    if threads == 1:
        work(0, items)
        return
    others = [_pool().submit(work, items * i // threads, items * (i + 1) // threads) for i in range(1, threads)]
    try:
        work(0, items // threads)
    finally:
        wait(others)
    for other in others:
        other.result()
