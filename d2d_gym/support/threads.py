"""Threads that survive `fork`, as Numba's parallel loops do not, and workers that end with their program."""

import functools
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait


def available_cores() -> int:
    """Return how many cores this process may use, within its affinity and a container's quota."""
    import joblib  # slow to import, and a single env never asks

    return int(joblib.cpu_count())


class _Helper:
    """A thread with room for one waiting task. A longer queue would keep the tasks' large arrays alive."""

    def __init__(self, number: int) -> None:
        self._pool = ThreadPoolExecutor(max_workers=1, thread_name_prefix=f"d2d-gym-{number}")
        self._waiting = threading.Lock()

    def offer(self, work: Callable[[], object]) -> Future[None] | None:
        if not self._waiting.acquire(blocking=False):
            return None
        try:
            return self._pool.submit(self._run, work)
        except RuntimeError:  # the main script has ended, or no thread can start, so this helper takes no more
            return None

    def _run(self, work: Callable[[], object]) -> None:
        self._waiting.release()
        work()


_helper = functools.cache(_Helper)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.cache_clear)  # a child has none of its parent's threads


def run_shared(work: Callable[[int], object], threads: int) -> None:
    """Call `work(thread)` here, as thread 0, and on any helpers that are free. Each takes tasks until none is left.

    If `work(0)` returns True, all tasks are done, and this returns without waiting for slow helpers to wake.
    """
    offers = (_helper(thread).offer(functools.partial(work, thread)) for thread in range(1, threads))
    others = [other for other in offers if other]
    try:
        finished = work(0)
    except BaseException:
        wait(others)
        raise
    # A helper that has not begun by now will find no task left.
    begun = [] if finished else [other for other in others if other.running() or other.done()]
    for other in wait(begun).done if begun else ():
        other.result()


def follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the process with the id `parent`, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
