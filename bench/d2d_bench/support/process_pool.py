"""One way to spread tasks over local cores or a Ray cluster: joblib."""

import contextlib
import itertools
import socket
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import joblib

from d2d_gym.support import checks

T = TypeVar("T")
Mapper = Callable[[Callable[..., T], Iterable[tuple[Any, ...]]], Iterator[T]]
_TASKS_PER_WORKER = 4


@contextlib.contextmanager
def workers(jobs: int = 1, ray: str | None = None) -> Iterator[Mapper[Any]]:
    """Provide a lazy, ordered `starmap`. On a Ray cluster, `jobs=1` means all its CPUs."""
    if checks.integer("jobs", jobs, -1, 4096) == 0:
        raise ValueError("jobs must be at least 1, or -1 for all cores; got 0")
    with contextlib.ExitStack() as stack:
        if ray is None:
            parallel = joblib.Parallel(jobs, batch_size=1)
        else:
            stack.enter_context(_connected(ray))
            parallel = joblib.Parallel(-1 if jobs == 1 else jobs, backend="ray", batch_size=1)
        stack.enter_context(parallel)
        size = 1 if ray is None and jobs == 1 else _TASKS_PER_WORKER * parallel._effective_n_jobs()

        def starmap(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
            # Ray's backend cannot hand results over one by one, so tasks go out in waves.
            remaining = iter(tasks)
            while wave := list(itertools.islice(remaining, size)):
                yield from parallel(joblib.delayed(function)(*task) for task in wave)

        yield starmap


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
