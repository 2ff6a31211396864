"""A graph network in plain PyTorch, in which each pair sends a message to its neighbours. It needs the `agents` extra.

A message is one number for each channel. All pairs share the network, which PPO trains on the team's reward with a
central critic. The same network then learns without messages, and both meet `echo_rule` in a table.
Usage: neighbour_gnn.py [--env D2DBattery-v0] [--probes 1] [--help]
"""

import argparse
import copy
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import d2d_bench

INTERFACE = {"action_mode": "joint", "observation": "local_signals"}  # all pairs choose at once, each from its row
ROUNDS = 150  # each plays ROUND_STEPS steps of the vector env, and then learns from them
ROUND_STEPS = 16
NUM_ENVS = 128
BATCHES = 8  # gradient steps in a round
WIDTH = 24  # of the hidden layers
LEARNING_RATE = 6e-3  # it falls to 0
DISCOUNT = 0.5  # from one slot to the next; raise it where a choice matters for long, as with batteries
CLIP = 0.2  # PPO's
LOGIT_SCALE = 5.0  # lets the policy become sharp in few gradient steps
VALIDATIONS = 10  # points of the learning curve, after that of the untrained network
EDGE_FIELDS = ("gain_from", "gain_to", "power", "rate", "interference")  # each is a field "neighbour_…" of a row


class Encoder(nn.Module):
    """Turns each pair's own measurements into a state for each channel: (..., D, row) to (..., D, K, WIDTH)."""

    def __init__(self, fields, channels, sample):
        super().__init__()
        # A field holds one number, or one or more for each channel. Channels are alike, so they share their weights.
        own = [span for name, span in fields.items() if not name.startswith("neighbour") and name != "chance"]
        spans = [np.arange(span.start, span.stop) for span in own]
        spans = [span.repeat(channels) if len(span) == 1 else span for span in spans]
        self.columns = torch.tensor(np.concatenate(spans).reshape(-1, channels).T)  # (K, features)
        spread, self.centre = torch.std_mean(sample[..., self.columns].flatten(0, -2), 0)
        self.spread = spread + 1e-3
        self.embed = nn.Linear(self.columns.shape[1], WIDTH)

    def forward(self, rows):
        inputs = (rows[..., self.columns] - self.centre) / self.spread
        return self.embed((inputs - inputs.mean(-2, keepdim=True) / 2).clamp(-5, 5)).relu()


class Actor(nn.Module):
    """Gives each pair a logit for each choice. Only the messages pass from one pair's row to another pair."""

    def __init__(self, fields, config, sample, messages):
        super().__init__()
        self.fields, self.messages = fields, messages
        self.encoder = Encoder(fields, config.num_channels, sample)
        self.speak = nn.Linear(WIDTH, 1)
        self.edge = nn.Linear(len(EDGE_FIELDS) + 2, WIDTH)
        self.own, self.heard, self.summary = (nn.Linear(WIDTH, WIDTH) for _ in range(3))
        self.head = nn.Linear(WIDTH, config.num_levels)
        self.head.weight.data *= 0.01

    def forward(self, rows):
        state = self.encoder(rows)
        in_use = rows[..., self.fields["neighbour_channel"]].unflatten(-1, (-1, state.shape[-2]))  # (..., D, N, K)
        received = self.exchange(rows, self.speak(state)[..., 0].tanh()) if self.messages else 0 * in_use
        measured = [rows[..., self.fields[f"neighbour_{name}"], None].expand_as(in_use) for name in EDGE_FIELDS]
        heard = self.edge(torch.stack([3 * received, in_use, *measured], -1)).relu().mean(-3)  # over the neighbours
        state = (self.own(state) + self.heard(heard) + self.summary(state.mean(-2, keepdim=True))).relu()
        return LOGIT_SCALE * self.head(state).transpose(-1, -2).flatten(-2)  # a choice is level × K + channel

    def exchange(self, rows, sent):
        """Hand each pair the messages of its neighbours: (..., D, K) to (..., D, N, K)."""
        index = (rows[..., self.fields["neighbour_index"]] * rows.shape[-2]).round().long()  # a row has index / D
        return sent[..., None, :, :].take_along_dim(index[..., None], -2)

    @torch.no_grad()
    def act(self, observation):
        """Draw each pair's choice with the row's `chance`, so that an evaluation can be repeated."""
        rows = torch.as_tensor(observation)
        return (self(rows).softmax(-1).cumsum(-1)[..., :-1] < rows[..., self.fields["chance"]]).sum(-1).numpy()


class Critic(nn.Module):
    """Values the rows of all pairs together. Only the training uses it."""

    def __init__(self, fields, config, sample):
        super().__init__()
        self.encoder = Encoder(fields, config.num_channels, sample)
        self.pair, self.channel, self.head = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 1)

    def forward(self, rows):
        state = self.encoder(rows)
        state = (self.pair(state) + self.channel(state.mean(-3, keepdim=True))).relu()
        return self.head(state.mean((-3, -2)))[..., 0]


def play(envs, observation, act):
    """Play a round. Return the rows before each step and after the last, the choices, the rewards and the ends."""
    rows, steps = [observation], []
    for _ in range(ROUND_STEPS):
        choices = act(rows[-1])
        observation, reward, ended, _, _ = envs.step(choices)
        rows.append(observation)
        steps.append((choices, reward.astype(np.float32), ended))
    return [torch.as_tensor(np.array(part)) for part in (rows, *zip(*steps, strict=True))]


def train(env_id, settings, rounds, seed, messages, validation=None):
    """Return the actor before and after `rounds` rounds. Any `validation` keeps its learning curve."""
    torch.manual_seed(seed)
    envs = gym.make_vec(env_id, NUM_ENVS, autoreset_mode="SameStep", num_threads=1, **INTERFACE, **settings)
    fields, config = envs.observation_fields, envs.config
    envs.action_space.seed(seed)

    # A round of random choices gives the inputs and the rewards their scales. Env i plays the stream of the seed + i.
    rows, _, rewards, _ = play(envs, envs.reset(seed=seed * NUM_ENVS)[0], lambda _: envs.action_space.sample())
    usual, spread = rewards.mean(), rewards.std()
    actor, critic = Actor(fields, config, rows, messages), Critic(fields, config, rows)
    untrained = copy.deepcopy(actor)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], fused=True)

    for done in range(rounds + 1):
        if validation and (done == 0 or (rounds - done) % max(1, rounds // VALIDATIONS) == 0):
            validation.record(d2d_bench.Entry(actor.act, **INTERFACE), done * ROUND_STEPS * NUM_ENVS)
        if done == rounds:
            break
        rows, choices, rewards, ended = play(envs, rows[-1].numpy(), actor.act)

        # The advantage of a step is its one-step error of the critic. A probe is followed by its slot undiscounted.
        with torch.no_grad():
            values, before = critic(rows), actor(rows[:-1]).log_softmax(-1).gather(-1, choices[..., None])
        discount = torch.where(rows[:-1, :, 0, fields["probes_left"].start] > 0, 1.0, DISCOUNT) * ~ended
        targets = (rewards - usual) / spread + discount * values[1:]
        advantages = targets - values[:-1]
        advantages = ((advantages - advantages.mean()) / advantages.std())[..., None, None]  # all pairs share them

        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / rounds)
        for samples in torch.randperm(ROUND_STEPS * NUM_ENVS).chunk(BATCHES):
            batch = samples // NUM_ENVS, samples % NUM_ENVS
            ratio = (actor(rows[batch]).log_softmax(-1).gather(-1, choices[batch][..., None]) - before[batch]).exp()
            gain = torch.minimum(ratio * advantages[batch], ratio.clamp(1 - CLIP, 1 + CLIP) * advantages[batch])
            optimizer.zero_grad()
            (nn.functional.mse_loss(critic(rows[batch]), targets[batch]) - gain.mean()).backward()
            optimizer.step()
    return untrained, actor


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default="D2DDelayed-v0", help="any slotted id; module:Id imports yours first")
    parser.add_argument("--neighbours", type=int, default=3, help="whose messages each pair hears")
    parser.add_argument("--probes", type=int, default=0, help="trials before each slot")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="of training, for each network")
    parser.add_argument("--seed", type=int, default=0, help="of the training")
    parser.add_argument("--episodes", type=int, help="of the evaluation; by default the id's suite")
    parser.add_argument("--validation-episodes", type=int, default=20, help="for each point of the curve")
    parser.add_argument("--curve", default="neighbour_gnn", help="the figure's path; it gets .pdf, .png and .csv")
    args = parser.parse_args()
    torch.set_num_threads(1)

    settings, policies = {"neighbours": args.neighbours, "probes": args.probes}, {}
    with tempfile.TemporaryDirectory() as folder:
        runs = {name: Path(folder, name) for name in ("messages", "no messages")}
        for name, run in runs.items():
            validation = d2d_bench.Validation(args.env, run, episodes=args.validation_episodes, settings=settings)
            untrained, actor = train(args.env, settings, args.rounds, args.seed, name == "messages", validation)
            policies[name] = d2d_bench.Entry(actor.act, **INTERFACE)
        d2d_bench.plot_learning_curves({name: [run] for name, run in runs.items()}, args.curve)
    print(f"The learning curves are {args.curve}.png.")

    policies |= {"untrained": d2d_bench.Entry(untrained.act, **INTERFACE), "echo_rule": "echo_rule"}
    report = d2d_bench.evaluate(policies, args.env, args.episodes, settings=settings, bound=False)
    print(report)
