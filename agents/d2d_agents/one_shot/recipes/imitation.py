"""Learning to complete optimal assignments.

Whatever part of an optimal assignment is in place, the rest of it is the best completion. So every state on the way
labels every waiting pair, which is a far denser signal than the reward.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from d2d_agents.one_shot.agent import Agent, beliefs, check_size, envs_for, tensors
from d2d_agents.one_shot.network import Network, needs_general
from d2d_agents.one_shot.recipes.teacher import Teacher
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import RoundRecipe
from d2d_agents.training.validation import exact
from d2d_gym import Cell
from d2d_gym.support.arrays import Array, Ints

_EDGES_PER_BATCH = 6400
_MAX_CELLS, _MAX_STATE_EDGES = 256, 2**22  # of one round
_ROUNDS_PER_CELL = 2  # solving a cell costs about as much as learning from it twice, in different orders
_RANDOM_ORDERS = 0.15  # so that the network also plays "sequential" mode


class Minibatch(NamedTuple):
    """Some `rows` of a state of many envs, and the assignments that those envs are to reach."""

    state: dict[str, Array]
    rows: Ints
    targets: Ints


class Imitation(RoundRecipe):
    """Each round plays a set of solved drops through the vector env, and learns from all their states."""

    DEFAULT_STEPS = 100_000
    network: Network

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        check_size(config := plan.config)
        self._set_size = max(1, min(_MAX_CELLS, _MAX_STATE_EDGES // (config.num_choices * config.num_pairs**2)))
        self.steps_per_round = self._set_size * config.num_pairs
        self.network = self._first_network().to(device)
        self.optimizer = torch.optim.AdamW(self.network.parameters(), betas=(0.9, 0.98), fused=device == "cpu")
        self._teacher = self._new_teacher()

    def _first_network(self) -> Network:
        return Network(general=needs_general(self.plan.config))

    def _new_teacher(self) -> Teacher:
        return Teacher(exact, self._examples)

    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]:
        batches = self._batches(generator)
        rounds = -(-self.plan.steps // self.steps_per_round)
        losses = []
        for done, index in enumerate(generator.permutation(len(batches))):
            self.optimizer.param_groups[0]["lr"] = self._learning_rate(self.round + done / len(batches), rounds)
            losses.append(self._update(batches[index]))
        return {"loss": float(np.mean(losses))}

    def _learning_rate(self, done: float, rounds: int) -> float:
        progress = done / rounds
        return 3e-3 * min(0.02 + 30 * progress, 1 - progress)

    def _examples(self, number: int) -> list[Cell]:
        return self.plan.training_cases(range(number * self._set_size, (number + 1) * self._set_size))

    def _batches(self, generator: np.random.Generator) -> list[Minibatch]:
        now, later = self.round // _ROUNDS_PER_CELL, self.round // _ROUNDS_PER_CELL + 1
        if own := self.plan.own:
            sets = -(-(len(own) - self.plan.validation_cells) // self._set_size)
            now, later = now % sets, later % sets
        self._teacher.order(now)
        self._teacher.order(later)
        return self._play(now, range(self.plan.config.num_pairs), generator)

    def _play(self, number: int, stops: Sequence[int], generator: np.random.Generator) -> list[Minibatch]:
        """Place pairs by the labels, in roughly the agent's order. Keep the states with a number in `stops` placed."""
        envs = envs_for(cells := self._examples(number))
        observation = envs.reset(options={"cell": cells})[0]
        targets = self._teacher.collect(number)
        count, pairs = targets.shape
        ambiguity = np.log(1e-3 - beliefs(self.network, observation).max(1))
        ambiguity[generator.random(count) < _RANDOM_ORDERS] = 0.0
        parts = max(1, count // min(64, max(1, _EDGES_PER_BATCH // (envs.config.num_channels * pairs))))
        batches = []
        orders = np.argsort(ambiguity - generator.gumbel(size=ambiguity.shape))
        for placed, pair in enumerate(orders.T[: max(stops) + 1]):
            if placed in stops:
                groups = np.array_split(generator.permutation(count), parts)
                batches += [Minibatch(observation, rows, targets) for rows in groups]
            observation = envs.step(targets[np.arange(count), pair] * pairs + pair)[0]
        return batches

    def _update(self, batch: Minibatch) -> float:
        features = self.network.read(tensors(batch.state, batch.rows, self.network))
        wanted = torch.as_tensor(batch.targets[batch.rows], device=features.pairs.device).gather(1, features.pairs)
        loss = torch.nn.functional.nll_loss(self.network(features)[0], features.standard(wanted))
        return self.descend(loss * (wanted.shape[1] / batch.targets.shape[1]) ** 0.5)  # fewer labels are noisier

    def policy(self) -> Agent:
        return Agent(self.network)

    def close(self) -> None:
        self._teacher.close()
