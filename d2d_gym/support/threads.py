"""Threads for the kernels that survive `fork`, which Numba's own parallel loops do not."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


def available_cores() -> int:
    """Return how many cores this process may use, within its affinity and a container's quota."""
    import joblib  # slow to import, and a single env never asks

    return int(joblib.cpu_count())


class _Helper:
    """A thread that takes one task at a time, and queues none."""

    def __init__(self, number: int) -> None:
        self._pool = ThreadPoolExecutor(max_workers=1, thread_name_prefix=f"d2d-gym-{number}")
        self._busy = threading.Lock()

    def offer(self, work: Callable[[], object]) -> Future[None] | None:
        if not self._busy.acquire(blocking=False):
            return None
        try:
            return self._pool.submit(self._run, work)
        except RuntimeError:  # the main script has ended, or no thread can start, so this helper stays busy for good
            return None

    def _run(self, work: Callable[[], object]) -> None:
        try:
            work()
        finally:
            self._busy.release()


_helper = functools.cache(_Helper)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.cache_clear)  # a child has none of its parent's threads


def run_shared(work: Callable[[], object], threads: int) -> None:
    """Call `work` here and on up to `threads - 1` free helpers. Each call takes tasks until none is left."""
    others = [other for number in range(1, threads) if (other := _helper(number).offer(work))]
    try:
        work()
    finally:
        for other in others:
            other.result()
