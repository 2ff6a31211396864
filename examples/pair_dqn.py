"""A DQN that every pair runs on its own measurements, in plain PyTorch. It needs the `agents` extra.

All pairs share one network and one replay buffer. It ends with a learning curve and a table.
Usage: pair_dqn.py [--env D2DBattery-v0] [--reward team] [--help]
"""

import argparse
import copy
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import d2d_bench

INTERFACE = {"action_mode": "joint", "observation": "local_history"}  # all pairs choose at once, each from its own row
STEPS = 6000  # steps of the vector env, each followed by one update
NUM_ENVS = 16
WIDTH = 48  # of the hidden layers
BUFFER_STEPS = 1000  # steps that the replay buffer holds, each with a transition for every pair of every env
WARM_UP = 100  # steps of random choices before the first update
BATCH = 256  # transitions of single pairs in an update
LEARNING_RATE = 2e-3  # at the start; it falls evenly to 0
TARGET_EVERY = 50  # steps between two copies to the target network
LAST_EPSILON = 0.02  # the chance of a random choice falls from 1 to this
EXPLORING = 0.3  # the share of the run over which that chance falls
VALIDATIONS = 10  # points of the learning curve, besides the point of the untrained network


class QNetwork(nn.Module):
    """Gives a row a value for each choice. Channels are alike, so they share their weights too."""

    def __init__(self, fields, config):
        super().__init__()
        # A field holds one number, or one or more for each channel. This finds each channel's columns: (K, features).
        channels = config.num_channels
        spans = [np.arange(field.start, field.stop) for field in fields.values()]
        spans = [span.repeat(channels) if len(span) == 1 else span for span in spans]
        self.columns = torch.tensor(np.concatenate(spans).reshape(-1, channels).T)
        features = self.columns.shape[1]
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.embed = nn.Linear(features, WIDTH)
        self.own = nn.Linear(WIDTH, WIDTH)
        self.others = nn.Linear(WIDTH, WIDTH)
        self.advantage = nn.Linear(WIDTH, config.num_levels)
        self.value = nn.Linear(WIDTH, 1)

    def fit_scales(self, rows):
        spread, self.centre = torch.std_mean(rows[..., self.columns].flatten(0, -2), 0)
        self.spread = spread + 0.01

    def forward(self, rows):
        state = self.embed((rows[..., self.columns] - self.centre) / self.spread).relu()  # (..., K, WIDTH)
        state = (self.own(state) + self.others(state.mean(-2, keepdim=True))).relu()
        advantage = self.advantage(state).transpose(-1, -2).flatten(-2)  # a choice is level × K + channel
        return self.value(state.mean(-2)) + advantage - advantage.mean(-1, keepdim=True)  # a dueling head

    @torch.no_grad()
    def act(self, observation):
        return self(torch.as_tensor(observation)).argmax(-1).numpy()


def discount(dynamics):
    """Return the discount factor, which looks about as far ahead as a choice matters under these dynamics."""
    if dynamics.charge_range:
        return 0.98
    carries_over = dynamics.payload_bits or dynamics.arrival_rate or dynamics.objective_over == "episode"
    return 0.9 if carries_over else 0.4


def as_policy(network):
    """Tell `evaluate` and `Validation` which env the network acts in."""
    return d2d_bench.Entry(network.act, **INTERFACE)


def train(env_id, reward, steps, seed, validation=None):
    """Return the network before and after `steps` steps of the vector env. A `validation` records its curve."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    envs = gym.make_vec(env_id, NUM_ENVS, autoreset_mode="SameStep", num_threads=1, **INTERFACE)
    network = QNetwork(envs.observation_fields, envs.config)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    gamma = discount(envs.dynamics)

    observation, _ = envs.reset(seed=seed * NUM_ENVS)  # env i plays the stream of that seed + i
    pairs = observation.shape[:2]  # (NUM_ENVS, D)
    rows, next_rows = torch.zeros(2, BUFFER_STEPS, *observation.shape)
    rewards, goes_on = torch.zeros(2, BUFFER_STEPS, *pairs)
    choices = torch.zeros(BUFFER_STEPS, *pairs, dtype=torch.long)

    for step in range(-WARM_UP, steps):
        # Play a slot in every env. Each pair explores on its own.
        epsilon = max(LAST_EPSILON, 1 - step / (EXPLORING * steps))
        at_random = rng.integers(envs.config.num_choices, size=pairs)
        action = np.where(rng.random(pairs) < epsilon, at_random, network.act(observation))
        next_observation, team_reward, ended, _, _ = envs.step(action)
        paid = envs.pair_rewards if reward == "own" else team_reward[:, None]

        # Store the transition. After the last slot the next row is of a new episode, and counts for nothing.
        transition = observation, action, paid, next_observation, ~ended[:, None]
        for buffer, part in zip((rows, choices, rewards, next_rows, goes_on), transition, strict=True):
            buffer[(step + WARM_UP) % BUFFER_STEPS] = torch.as_tensor(part)
        observation = next_observation
        if step < 0:
            continue

        if step == 0:  # the random slots give the inputs and the rewards their scales
            network.fit_scales(rows[:WARM_UP])
            untrained = copy.deepcopy(network)
            usual = rewards[:WARM_UP].mean()
            spread = rewards[:WARM_UP].std()
            if validation:
                validation.record(as_policy(network), 0)
        if step % TARGET_EVERY == 0:
            target = copy.deepcopy(network)

        # Learn from single pairs' transitions, by double Q-learning.
        stored = min(step + WARM_UP + 1, BUFFER_STEPS)
        batch = tuple(torch.randint(size, (BATCH,)) for size in (stored, *pairs))
        with torch.no_grad():
            later = target(next_rows[batch]).gather(1, network(next_rows[batch]).argmax(1, keepdim=True))[:, 0]
            wanted = (rewards[batch] - usual) / (spread + 1e-6) + gamma * goes_on[batch] * later
        loss = nn.functional.mse_loss(network(rows[batch]).gather(1, choices[batch][:, None])[:, 0], wanted)
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

        if validation and (steps - 1 - step) % max(1, steps // VALIDATIONS) == 0:  # counted back from the last step
            validation.record(as_policy(network), (WARM_UP + step + 1) * NUM_ENVS)
    return untrained, network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default="D2DDelayed-v0", help="any slotted id; module:Id imports yours first")
    parser.add_argument("--reward", default="own", choices=["own", "team"], help="what each pair is paid")
    parser.add_argument("--steps", type=int, default=STEPS, help="of the vector env, each with one update")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="one training run for each")
    parser.add_argument("--episodes", type=int, help="of the evaluation; by default the id's suite")
    parser.add_argument("--validation-episodes", type=int, default=20, help="for each point of the curve")
    parser.add_argument("--curve", default="pair_dqn", help="the figure's path; it gets .pdf, .png and .csv")
    args = parser.parse_args()
    torch.set_num_threads(1)

    started = time.process_time()
    untrained, trained = [], []
    with tempfile.TemporaryDirectory() as folder:
        runs = [Path(folder, str(seed)) for seed in args.seeds]  # each seed needs a folder of its own
        for seed, run in zip(args.seeds, runs, strict=True):
            validation = d2d_bench.Validation(args.env, run, episodes=args.validation_episodes)
            before, after = train(args.env, args.reward, args.steps, seed, validation)
            untrained.append(before)
            trained.append(after)
        print(f"A run took {(time.process_time() - started) / len(args.seeds):.0f} CPU seconds, with its validation.")
        d2d_bench.plot_learning_curves({"DQN": runs}, args.curve)
    print(f"The learning curve is {args.curve}.png.")

    policies = {
        "DQN": [as_policy(network) for network in trained],
        "untrained DQN": [as_policy(network) for network in untrained],
        "shipped agent": f"{args.env}/local_history" if args.env in ("D2DDelayed-v0", "D2DBattery-v0") else "agent",
    }
    report = d2d_bench.evaluate(policies, args.env, args.episodes, bound=False)  # it adds the id's rules
    print(report)
