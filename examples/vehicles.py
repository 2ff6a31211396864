"""Vehicles in town, allocated once a second on the last second's report. Usage: vehicles.py [EPISODES]"""

import sys

import gymnasium as gym
import numpy as np

import d2d_bench

ENV_ID = "D2DDelayed-v0"  # reports are a slot late, and a switch costs a tenth of a slot's data
SETTINGS = {
    "num_slots": 60,
    "slot_s": 1.0,
    "speed_m_s": 14.0,  # 50 km/h
    "fading": "none",  # it averages out within a second
    "shadowing_db": 8.0,
    "shadowing_distance_m": 50.0,
    "objective": "sum_rate",
}

env = gym.make(ENV_ID, **SETTINGS)
env.reset(seed=0)
path_m = np.array([cell.positions.transmitters[0] for cell in env.unwrapped.trace.cells])
print(f"pair 0 drives from {path_m[0].round()} to {path_m[-1].round()}, in metres from the eNB")

# The table has every reference. Compare `hold`, which never moves a pair, with the rows that follow the movement.
episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 50
report = d2d_bench.evaluate("predictive", ENV_ID, episodes, settings=SETTINGS, bound=False)
print(report)
