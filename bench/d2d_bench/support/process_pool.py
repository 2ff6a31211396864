"""One way to spread tasks over local cores or a Ray cluster: joblib."""

import contextlib
import functools
import itertools
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import joblib
from joblib.externals.loky import get_reusable_executor

from d2d_gym.support import checks
from d2d_gym.support.threads import follow_parent

T = TypeVar("T")
Mapper = Callable[[Callable[..., T], Iterable[tuple[Any, ...]]], Iterator[T]]
_TASKS_PER_WORKER = 4
_FEEDER_WAIT_S = 0.5


class _Followers(joblib.parallel.LokyBackend):  # type: ignore[misc]
    """Workers that end with this process. Before 1.5, joblib passes on an initializer in no other way."""

    def configure(self, *arguments: Any, **options: Any) -> Any:
        return super().configure(*arguments, **options, initializer=follow_parent, initargs=(os.getpid(),))


@contextlib.contextmanager
def workers(jobs: int = 1, ray: str | None = None) -> Iterator[Mapper[Any]]:
    """Provide a lazy `starmap`. Results come in any order. On Ray, `jobs=1` means all CPUs."""
    if checks.integer("jobs", jobs, -1, 4096) == 0:
        raise ValueError("jobs must be at least 1, or -1 for all cores; got 0")
    if ray is not None:
        with _connected(ray), joblib.Parallel(-1 if jobs == 1 else jobs, backend="ray", batch_size=1) as parallel:
            yield functools.partial(_in_waves, parallel)
    elif jobs == 1:
        yield itertools.starmap
    else:
        get_reusable_executor(reuse=True).shutdown()  # workers of an earlier call hold the user's modules as they were
        pool = joblib.Parallel(jobs, _Followers(nesting_level=0), batch_size=1, return_as="generator_unordered")
        try:
            with _handling(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM)), pool:
                yield functools.partial(_one_by_one, pool)
        except (KeyboardInterrupt, SystemExit):
            _wait_for_feeders()
            raise


def _wait_for_feeders() -> None:
    """Let the daemon threads that feed the workers end. An exit while they free a semaphore reports it as leaked."""
    for thread in threading.enumerate():
        if thread.name == "QueueFeederThread":
            thread.join(_FEEDER_WAIT_S)


@contextlib.contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    """Handle a signal with `handler` for a while, unless the program has its own or this is not the main thread."""
    before = signal.getsignal(number)
    usual = before in (signal.SIG_DFL, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        if usual and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _one_by_one(pool: joblib.Parallel, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    with _handling(signal.SIGINT, signal.SIG_IGN):  # workers inherit this, so Ctrl-C cannot break their imports
        results = pool(joblib.delayed(function)(*task) for task in tasks)
    try:
        for result in results:  # noqa: UP028, as `yield from` would close them with a warning
            yield result
    finally:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the tasks that an interrupt cancels
            results.close()


def _in_waves(pool: joblib.Parallel, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """Run the tasks in waves of a few for each worker, as Ray's backend cannot hand results over one by one."""
    remaining = iter(tasks)
    while wave := list(itertools.islice(remaining, _TASKS_PER_WORKER * pool._effective_n_jobs())):
        yield from pool(joblib.delayed(function)(*task) for task in wave)


@contextlib.contextmanager
def _connected(address: str) -> Iterator[None]:
    try:
        import ray
        from ray.util.joblib import register_ray
    except ModuleNotFoundError:
        raise ModuleNotFoundError("Ray needs the 'cluster' extra: run pip install '.[cluster]' in a clone") from None
    register_ray()
    if ray.is_initialized():
        yield
        return
    _check_reachable(address)
    ray.init(address=address, log_to_driver=False, logging_level="error")
    try:
        yield
    finally:
        ray.shutdown()


def _check_reachable(address: str) -> None:
    """Fail at once where Ray would retry for minutes."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if address == "auto":
        return
    if not host or not port.isdigit() or int(port) > 65535:
        raise ValueError(f"ray must be HOST:PORT, ray://HOST:PORT or auto, got {address!r}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise ConnectionError(f"No Ray cluster answers at {address}: {error}") from None
