"""What several test files share."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from d2d_bench.evaluation import optima
from d2d_gym import Cell, Config, solve_batch
from d2d_gym.toolkit import BLOCKS, continuous_action

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
KNOWN = json.loads((DATA / "known-answers.json").read_text())
KNOWN_SLOTS = json.loads((DATA / "known-answers-slots.json").read_text())
CAPS = (0.01, 0.0025, 0.0005, 0)
SMALL = "D2DAuctionSmall-v0"
BATTERY, DELAYED = "D2DBattery-v0", "D2DDelayed-v0"
V2X = "D2DV2X-v0"
PROBES = "D2DProbes-v0"
TRAFFIC = "D2DTraffic-v0"
SLOT_VIEWS = [
    ("sequential", "channels"),
    ("joint", "local"),
    ("joint", "local_history"),
    ("joint", "local_signals"),
    ("continuous", "local"),
    ("continuous", "full"),
    *itertools.product(("sequential", "joint"), ("full", "csi")),
]
VIEWS = [("sequential", "channels"), *itertools.product(("sequential", "auction", "joint"), ("full", "csi"))]
ALL_VIEWS = [*VIEWS, ("continuous", "full")]


def cubic_loss(distance_m):
    return 30 / distance_m**3


CHANNEL_MODELS = [{"fading": "per_channel"}, {"fading": "none"}, {"shadowing_db": 8}, {"path_loss": cubic_loss}]
VARIATIONS = [
    {},
    {"extra_loss_db": 0},
    {"fixed_power_w": 0.05},
    {"max_d2d_distance_m": 350, "max_power_w": 0.03},
    *CHANNEL_MODELS,
]


OBJECTIVES = [
    {"power_caps_w": CAPS},
    {"objective": "sum_rate", "min_cellular_rate": 2},
    {"objective": "energy_efficiency", "power_caps_w": (0.0025,), "min_cellular_rate": 1, "outage_penalty": 3},
    {"objective": "sum_rate", "power_caps_w": (0.02, 0), "fixed_power_w": 0.2},
    {"min_cellular_rate": 3, "fading": "per_channel"},
]


def sample(channels, pairs, seed=0, **settings):
    return Cell.sample(Config(num_channels=channels, num_pairs=pairs, **settings), seed)


def known_cell(case):
    return Cell.from_gains(**case["gains"], config=Config(**case["config"]))


def blocks(cell):
    return {name: getattr(cell, name).copy() for name in BLOCKS}


def relabel(cell, channels, pairs):
    return Cell.from_gains(
        cellular_to_enb=cell.cellular_to_enb[channels],
        cellular_to_pair=cell.cellular_to_pair[channels][:, pairs],
        pair_to_enb=cell.pair_to_enb[pairs],
        pair_to_pair=cell.pair_to_pair[pairs][:, pairs],
        config=cell.config,
    )


def all_assignments(cell):
    return np.array(list(itertools.product(range(cell.config.num_choices), repeat=cell.config.num_pairs)))


def exhaustive(cell):
    return solve_batch(cell, all_assignments(cell)).objective.max()


def assert_agrees(samples, theirs, their_error):
    """Within three standard errors of the difference."""
    assert abs(samples.mean() - theirs) < 3 * np.hypot(samples.std(ddof=1) / len(samples) ** 0.5, their_error)


def play_slot(env, choices):
    """Return the steps of one slot in the env's action mode."""
    if env.action_mode == "continuous":
        return [env.step(continuous_action(env.config, np.array(choices)))]
    return [env.step(choices)] if env.action_mode == "joint" else list(map(env.step, choices))


def run_python(*arguments, cwd=None, **environment):
    """Run a new interpreter, which must succeed, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def stored_optima(suite, folder=optima.SHIPPED):
    """Return the stored records of a suite, or None unless they cover exactly its cases."""
    records = optima._stored(suite, folder)
    return list(records.values()) if len(records) == len(suite.seeds) else None
