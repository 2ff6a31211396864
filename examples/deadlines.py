"""Packets with deadlines, as a wrapper with an id of its own. Usage: deadlines.py [EPISODES]"""

import sys

import gymnasium as gym
import numpy as np

import d2d_bench
import d2d_gym

CONFIG = gym.make("D2DBattery-v0").unwrapped.config
FIELDS = d2d_gym.observation_fields(CONFIG, "local")
ASLEEP = CONFIG.num_choices - 1  # the last level has a cap of 0


class Deadlines(gym.Wrapper):
    """Packets arrive at idle pairs, and each packet that is sent within `deadline` slots earns 1.

    A packet's `size` is in bit/s/Hz × slots. Each pair's row of the observation gains two numbers: the share of its
    packet that is left, and the share of its time that is left.
    """

    def __init__(self, env, size=20.0, deadline=4, arrival=0.3):
        super().__init__(env)
        self.size = size
        self.deadline = deadline
        self.arrival = arrival  # the chance that an idle pair gets a packet in a slot
        pairs, width = env.observation_space.shape
        self.observation_space = gym.spaces.Box(-10, 10, (pairs, width + 2))

    def reset(self, *, seed=None, options=None):
        rows, info = self.env.reset(seed=seed, options=options)
        self.left, self.slots = np.zeros((2, len(rows)))
        self.on_time = self.late = 0
        return self.next_slot(rows), info

    def step(self, action):
        rows, _, terminated, truncated, info = self.env.step(action)
        waiting = self.left > 0
        self.left -= self.unwrapped.outcome().rate[-len(rows) :]  # the cellular UEs' rates come first
        self.slots -= 1
        sent, expired = waiting & (self.left <= 0), (self.left > 0) & (self.slots <= 0)
        self.left[expired | (self.left < 0)] = 0
        self.on_time += sent.sum()
        self.late += expired.sum()
        metrics = {"on_time_share": self.on_time / max(self.on_time + self.late, 1), "sum_rate": info["sum_rate"]}
        return self.next_slot(rows), float(sent.sum()), terminated, truncated, metrics

    def next_slot(self, rows):
        # `np_random` follows from the seed. Drawing for every pair gives all policies the same arrivals.
        new = (self.np_random.random(len(rows)) < self.arrival) & (self.left == 0)
        self.left[new], self.slots[new] = self.size, self.deadline
        time_left = (self.left > 0) * self.slots / self.deadline
        return np.column_stack([rows, self.left / self.size, time_left]).astype(np.float32)


def make(size=20.0, deadline=4, **settings):
    interface = {"action_mode": "joint", "observation": "local", "constant_info": True}
    return Deadlines(gym.make("D2DBattery-v0", **interface | settings), size, deadline)


gym.register("Deadlines-v0", make)  # now also: d2d-gym evaluate --env deadlines:Deadlines-v0 --set deadline=3


def on_demand(row):
    """Sleep without a packet, and otherwise send on the quietest channel."""
    return row[FIELDS["interference"]].argmin() if row[-2] else ASLEEP


if __name__ == "__main__":
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    print(d2d_bench.evaluate({"on demand": on_demand}, "Deadlines-v0", episodes))
