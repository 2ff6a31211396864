"""The speed benchmark. All contestants take turns, so that each ratio compares runs under the same load."""

import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from d2d_baselines import auction
from d2d_gym import Cell, Config
from d2d_gym.support.threads import available_cores

Job = Callable[[], int]  # does some work and returns how many items that was
_ID, _NUM_ENVS = "D2DAuction-v0", 256
_TEN_TIMES: dict[str, Any] = {"num_channels": 300, "num_pairs": 180}
_FIRST_STEP = f"import gymnasium as gym, d2d_gym; env = gym.make('{_ID}'); env.reset(seed=0); env.step(0)"


class Figure(NamedTuple):
    """One line of the benchmark."""

    what: str
    measured: str
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def throughput(rounds: int, on_progress: Callable[[str, int, int], None]) -> list[Figure]:
    """Time the envs and the auction against CartPole."""
    cores = available_cores()
    jobs = {
        "cartpole": _single("CartPole-v1", 5400),
        "single": _single(_ID, 3600),
        "large": _single(_ID, 900, **_TEN_TIMES),
        "one core": _vector(num_threads=1),
        "vector": _vector(),
        "full": _vector(observation="full"),
        "auction": _auctions(),
        "hash": _hashes(1),
        "hashes": _hashes(cores),
    }
    for job in jobs.values():
        job()
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for done in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            count = job()
            times[name].append((time.perf_counter() - start) / count)
        on_progress("throughput", done + 1, rounds)

    def ratio(slower: str, faster: str) -> float:
        return float(np.median(np.divide(times[slower], times[faster])))

    def rate(name: str) -> str:
        return f"{1 / np.median(times[name]):,.0f} steps/s"

    def against_cartpole(what: str, name: str, target: float) -> Figure:
        speed = ratio("cartpole", name)
        return Figure(what, rate(name), f"{speed:.2f} × CartPole", f"at least {target:g}", speed >= target)

    scaling, steps, growth = ratio("one core", "vector"), ratio("auction", "cartpole"), 10 * ratio("large", "single")
    return [
        Figure("CartPole-v1 through gym.make", rate("cartpole")),
        against_cartpole("one env through gym.make", "single", 0.6),
        against_cartpole(f"{_NUM_ENVS} envs, {cores} cores", "vector", 6),
        Figure(
            f"{_NUM_ENVS} envs, one core",
            rate("one core"),
            f"{scaling:.2f} × on {cores} cores",
            "at least 1.6",
            scaling >= 1.6,
        ),
        Figure("control: threads that share nothing", "", f"{ratio('hash', 'hashes'):.2f} × on {cores} cores"),
        against_cartpole(f'{_NUM_ENVS} envs, observation="full"', "full", 3),
        Figure(
            "auction at 30 × 18",
            f"{1e3 * np.median(times['auction']):.3f} ms",
            f"{steps:.1f} CartPole steps",
            "at most 20",
            steps <= 20,
        ),
        Figure(
            "episode at 300 × 180, time",
            f"{180e3 * np.median(times['large']):.1f} ms",
            f"{growth:.0f} × 30 × 18",
            "at most 100",
            growth <= 100,
        ),
    ]


def memory(steps: int) -> list[Figure]:
    """Measure an env's memory at two sizes, and its growth over many steps."""
    small, large = _episode_bytes(num_channels=30, num_pairs=18), _episode_bytes(**_TEN_TIMES)
    figures = [
        Figure(
            "episode at 300 × 180, memory",
            f"{large / 1e6:.1f} MB",
            f"{large / small:.0f} × 30 × 18",
            "at most 100",
            large <= 100 * small,
        )
    ]
    if Path("/proc/self/statm").exists():
        job = _single(_ID, 10_000)
        job()
        before = _resident_bytes()
        for _ in range(steps // 10_000):
            job()
        growth = _resident_bytes() - before
        figures.append(
            Figure(
                f"memory growth over {steps:,} steps", f"{growth / 1e3:+.0f} kB", "", "none (under 1 MB)", growth < 1e6
            )
        )
    return figures


def start_up() -> list[Figure]:
    """Time a new process up to its first step, with an empty cache and then with a warm one."""
    figures = []
    with tempfile.TemporaryDirectory() as cache:
        for what, target in (("import, make, first step: compiling", 30), ("import, make, first step: warm cache", 2)):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", _FIRST_STEP], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
            seconds = time.perf_counter() - start
            figures.append(Figure(what, f"{seconds:.1f} s", "", f"under {target} s", seconds < target))
    return figures


def _single(env_id: str, steps: int, **settings: Any) -> Job:
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [int(env.action_space.sample()) for _ in range(steps)]

    def job() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return job


def _vector(**settings: Any) -> Job:
    envs, config = gym.make_vec(_ID, _NUM_ENVS, **settings), Config()
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(config.num_channels, size=(4, config.num_pairs + 1, _NUM_ENVS))

    def job() -> int:
        for action in actions.reshape(-1, _NUM_ENVS):
            envs.step(action)
        return actions[:, 1:].size  # the call that resets takes time but is not a step

    return job


def _auctions() -> Job:
    cells = list(map(functools.partial(Cell.sample, Config()), range(200)))
    return lambda: len(list(map(auction, cells)))


def _hashes(threads: int) -> Job:
    """Return work that scales as well as the machine allows. Virtual cores often give less than their number."""
    data = bytes(2**25)

    def job() -> int:
        with ThreadPoolExecutor(threads) as pool:
            return len(list(pool.map(hashlib.blake2b, [data] * threads)))

    return job


def _episode_bytes(**settings: Any) -> int:
    """Return the peak for making an env and playing an episode, on a new thread so that its scratch space counts."""
    with ThreadPoolExecutor(1) as thread:
        tracemalloc.start()
        thread.submit(lambda: _single(_ID, settings["num_pairs"], **settings)()).result()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
