"""The speed benchmark. All contestants take turns, so that each ratio compares runs under the same load."""

import functools
import hashlib
import math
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

from d2d_baselines import auction, fplinq, local_search
from d2d_gym import Cell, Config, solve
from d2d_gym.objectives import QoS
from d2d_gym.support.threads import available_cores
from d2d_gym.toolkit import config_of

Job = Callable[[], int]  # does some work and returns how many items that was
DEFAULT_ID = "D2DAuction-v0"
_POWER_ID = "D2DPower-v0"
_SLOTS_ID = "D2DBattery-v0"
_NUM_ENVS = 256
_TEN_TIMES: dict[str, Any] = {"num_channels": 300, "num_pairs": 180}
_WHOLE_SLOTS: dict[str, Any] = {"action_mode": "joint", "observation": "csi"}
_LOCAL: dict[str, Any] = {"action_mode": "joint", "observation": "local"}
_HISTORY: dict[str, Any] = {"action_mode": "joint", "observation": "local_history"}
_SIGNALS: dict[str, Any] = {"action_mode": "joint", "observation": "local_signals", "neighbours": 4}
_FIRST_STEP = "import gymnasium as gym, d2d_gym; env = gym.make('{}'); env.reset(seed=0); env.step(0)"
_FIRST_RUNS = {
    "first step": _FIRST_STEP.format(DEFAULT_ID),
    "Battery, first step": _FIRST_STEP.format(_SLOTS_ID),
    "first evaluate": "import d2d_bench; d2d_bench.evaluate('local_search', episodes=10)",
}
_DROPS_PER_ROUND = {50: 25, 500: 1}  # by the number of links


class Figure(NamedTuple):
    """One line of the benchmark."""

    what: str
    measured: str
    ratio: str = ""


def throughput(rounds: int, on_progress: Callable[[str, int, int], None]) -> list[Figure]:
    """Time the envs and the auction against CartPole."""
    cores = available_cores()
    envs = {
        "one env": _single(DEFAULT_ID, 3600),
        f"{_NUM_ENVS} envs": _vector(DEFAULT_ID, 76),
        f"{_NUM_ENVS} envs, one core": _vector(DEFAULT_ID, 76, num_threads=1),
        f'{_NUM_ENVS} envs, "full"': _vector(DEFAULT_ID, 76, observation="full"),
        "Power, one env": _single(_POWER_ID, 2000),
        'Battery "sequential", one env': _single(_SLOTS_ID, 2400),
        'Battery "joint" "csi", one env': _single(_SLOTS_ID, 1000, **_WHOLE_SLOTS),
        f'Battery "joint" "csi", {_NUM_ENVS} envs': _vector(_SLOTS_ID, 51, **_WHOLE_SLOTS),
        'V2X "joint" "local", one env': _single("D2DV2X-v0", 1500, **_LOCAL),
        f'V2X "joint" "local", {_NUM_ENVS} envs': _vector("D2DV2X-v0", 101, **_LOCAL),
        'Fair "joint" "local", one env': _single("D2DFair-v0", 1500, **_LOCAL),
        'Traffic "joint" "local", one env': _single("D2DTraffic-v0", 1000, **_LOCAL),
        "Probes, one env": _single("D2DProbes-v0", 400),
    }
    jobs = envs | {
        "cartpole": _single("CartPole-v1", 5400),
        "history": _vector(_SLOTS_ID, 51, **_HISTORY),
        "signals": _vector(_SLOTS_ID, 51, **_SIGNALS),
        "large": _single(DEFAULT_ID, 900, **_TEN_TIMES),
        "auction": _allocations(auction, Config(), 200),
        "hash": _hashes(1),
        "hashes": _hashes(cores),
    }
    owns: dict[str, Callable[..., Job]] = {f"Power, {_NUM_ENVS} envs": lambda **aim: _vector(_POWER_ID, 21, **aim)}
    owns["Power, local_search"] = lambda **aim: _allocations(local_search, config_of(_POWER_ID, **aim), 20)
    for name, make in owns.items():
        jobs |= {name: make(objective="sum_rate"), f"own {name}": make(objective=lambda ue: ue.rate)}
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

    auction_ms, large_ms = 1e3 * np.median(times["auction"]), 180e3 * np.median(times["large"])
    return [
        Figure("CartPole-v1", rate("cartpole")),
        *(Figure(name, rate(name), f"{ratio('cartpole', name):.2f} × CartPole") for name in envs),
        *(Figure(f"{x}, sum rate as a function", "", f"{ratio(x, f'own {x}'):.2f} × the named one") for x in owns),
        Figure(
            f'Battery "local_signals", 4 neighbours, {_NUM_ENVS} envs',
            rate("signals"),
            f'{ratio("signals", "history"):.2f} × the time of "local_history"',
        ),
        Figure("control: threads that share nothing", "", f"{ratio('hash', 'hashes'):.2f} × on {cores} cores"),
        Figure("auction", f"{auction_ms:.3f} ms", f"{ratio('auction', 'cartpole'):.1f} CartPole steps"),
        Figure("episode at 300 × 180, time", f"{large_ms:.1f} ms", f"{10 * ratio('large', 'one env'):.0f} × 30 × 18"),
    ]


def memory(steps: int) -> list[Figure]:
    """Measure an env's memory at two sizes, and its growth over many steps."""
    small, large = _episode_bytes(num_channels=30, num_pairs=18), _episode_bytes(**_TEN_TIMES)
    figures = [Figure("episode at 300 × 180, memory", f"{large / 1e6:.1f} MB", f"{large / small:.0f} × 30 × 18")]
    if Path("/proc/self/statm").exists():
        jobs = {
            "growth": _single(DEFAULT_ID, 10_000),
            "growth in one Battery episode": _single(_SLOTS_ID, 10_000, num_slots=steps),
        }
        for name, job in jobs.items():
            job()
            before = _resident_bytes()
            for _ in range(steps // 10_000):
                job()
            figures.append(Figure(f"{name}, {steps:,} steps", f"{(_resident_bytes() - before) / 1e3:+.0f} kB"))
    return figures


def start_up() -> list[Figure]:
    """Time a new process up to its first result, with an empty cache and then with a warm one."""
    figures = []
    for name, program in _FIRST_RUNS.items():
        with tempfile.TemporaryDirectory() as cache:
            for state in ("compiling", "warm cache"):
                command, start = [sys.executable, "-c", program], time.perf_counter()
                subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
                figures.append(Figure(f"{name}: {state}", f"{time.perf_counter() - start:.1f} s"))
    start = time.perf_counter()
    _single(_POWER_ID, 1, objective=QoS(penalty=start))()  # no earlier run has had this function
    return [*figures, Figure("first step under a new objective", f"{time.perf_counter() - start:.1f} s")]


def _single(env_id: str, steps: int, **settings: Any) -> Job:
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [action if action.ndim else int(action) for action in (env.action_space.sample() for _ in range(steps))]

    def job() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return job


def _vector(env_id: str, calls: int, **settings: Any) -> Job:
    envs = gym.make_vec(env_id, _NUM_ENVS, **settings)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(calls)]

    def job() -> int:
        resets = sum(envs.step(action)[2].item(0) for action in actions)
        return int(calls - resets) * _NUM_ENVS  # the call that resets takes time but is not a step

    return job


def _allocations(allocator: Callable[[Cell], object], config: Config, count: int) -> Job:
    cells = list(map(functools.partial(Cell.sample, config), range(count)))
    return lambda: len(list(map(allocator, cells)))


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
        thread.submit(lambda: _single(DEFAULT_ID, settings["num_pairs"], **settings)()).result()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def search_against_fplinq(rounds: int, on_progress: Callable[[str, int, int], None]) -> list[Figure]:
    """Compare `local_search` with `fplinq`, which is plain NumPy, in time and sum rate at the density of the id."""
    usual, figures = config_of("D2DLinks-v0"), []
    for links, drops in _DROPS_PER_ROUND.items():
        side_m = usual.to_dict()["scenario"]["side_m"] * math.sqrt(links / usual.num_pairs)
        config = usual.replace(num_pairs=links, **{"scenario.side_m": side_m})
        local_search(Cell.sample(config, 0))  # compiles or loads the search
        results = []
        for seed in range(rounds * drops):
            cell = Cell.sample(config, seed)
            results.append([_timed(policy, cell) for policy in (local_search, fplinq)])
            on_progress(f"{links} links", seed + 1, rounds * drops)
        (search_s, fplinq_s), (search_rate, fplinq_rate) = np.transpose(results)
        share = np.mean(search_rate / fplinq_rate)
        ratios = f"{np.median(search_s / fplinq_s):.2f} × FPLinQ, for {share:.1%} of its rate"
        figures.append(Figure(f"Links, search at {links} links", f"{1e3 * np.median(search_s):.2f} ms", ratios))
    return figures


def _timed(policy: Callable[[Cell], np.ndarray], cell: Cell) -> tuple[float, float]:
    start = time.perf_counter()
    choices = policy(cell)
    return time.perf_counter() - start, solve(cell, choices).objective
