"""Learning to complete optimal assignments.

Whatever part of an optimal assignment is in place, the rest of it is the best completion. So every state on the way
labels every waiting pair, which is a far denser signal than the reward.
"""

from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from d2d_agents import storage
from d2d_agents.agent import Agent, begin, beliefs, check_size, tensors
from d2d_agents.features import extract
from d2d_agents.network import Network, needs_general
from d2d_agents.training.cell_task import CellTask, config_for, training_cells
from d2d_agents.training.checkpoint import restore_checkpoint, write_checkpoint
from d2d_agents.training.recipe import Plan, Task, register_recipe
from d2d_agents.training.teacher import Teacher, exact
from d2d_gym import ENV_IDS, Cell, Config
from d2d_gym.support.arrays import Array, Floats, Ints

_EDGES_PER_BATCH = 6400
_MAX_CELLS, _MAX_STATE_EDGES = 256, 2**22  # of one round
_ROUNDS_PER_CELL = 2  # solving a cell costs about as much as learning from it twice, in different orders
_RANDOM_ORDERS = 0.15  # so that the network also plays "sequential" mode


class Batch(NamedTuple):
    """Some `rows` of a state of many envs, and the assignments that those envs are to reach."""

    state: dict[str, Array]
    rows: Ints
    targets: Ints


def cells_that_fit(config: Config, most: int) -> int:
    """Return how many cells can have all their states in memory."""
    return max(1, min(most, _MAX_STATE_EDGES // (config.num_choices * config.num_pairs**2)))


@register_recipe
class Imitation:
    """Each round plays a lesson of solved cells through the vector env, and learns from all their states."""

    NAME: ClassVar[str] = "imitation"
    TASK: ClassVar[type[Task]] = CellTask
    ENV_IDS: ClassVar[tuple[str, ...]] = ENV_IDS
    DEFAULT_FOR: ClassVar[tuple[str, ...]] = ENV_IDS
    DEFAULT_STEPS: ClassVar[int] = 100_000

    def __init__(self, plan: Plan, folder: Path, device: str) -> None:
        self._plan, self._folder, self._config = plan, folder, config_for(plan)
        check_size(self._config)
        self._network = self._first_network().to(device)
        self._optimizer = torch.optim.AdamW(self._network.parameters(), betas=(0.9, 0.98), fused=device == "cpu")
        self._round = restore_checkpoint(folder, self._network, self._optimizer)
        self._teacher = self._new_teacher()

    def _first_network(self) -> Network:
        return Network(general=needs_general(self._config))

    def _new_teacher(self) -> Teacher:
        return Teacher(exact, self._lesson)

    @property
    def steps(self) -> int:
        """How many states it has learned from."""
        return self._round * self._steps_per_round

    @property
    def _steps_per_round(self) -> int:
        return cells_that_fit(self._config, _MAX_CELLS) * self._config.num_pairs

    def learn(self) -> dict[str, float]:
        """Run one round."""
        generator = np.random.default_rng([self._plan.seed, self._round])
        batches = self._batches(generator)
        rounds = -(-self._plan.steps // self._steps_per_round)
        losses = []
        for done, index in enumerate(generator.permutation(len(batches))):
            self._optimizer.param_groups[0]["lr"] = self._learning_rate(self._round + done / len(batches), rounds)
            losses.append(self._update(batches[index]))
        self._round += 1
        return {"loss": float(np.mean(losses))}

    def _learning_rate(self, done: float, rounds: int) -> float:
        progress = done / rounds
        return 3e-3 * min(0.02 + 30 * progress, 1 - progress)

    def _lesson(self, number: int) -> list[Cell]:
        size = cells_that_fit(self._config, _MAX_CELLS)
        return training_cells(self._plan, range(number * size, (number + 1) * size))

    def _batches(self, generator: np.random.Generator) -> list[Batch]:
        now, later = self._round // _ROUNDS_PER_CELL, self._round // _ROUNDS_PER_CELL + 1
        if own := self._plan.training_cells:
            lessons = -(-len(own) // cells_that_fit(self._config, _MAX_CELLS))
            now, later = now % lessons, later % lessons
        self._teacher.order(now)
        self._teacher.order(later)
        return self._play(now, range(self._config.num_pairs), generator)

    def _play(self, lesson: int, stops: Container[int], generator: np.random.Generator) -> list[Batch]:
        """Place pairs by the labels, in roughly the agent's order. Keep the states with a number in `stops` placed."""
        envs, observation, _ = begin(self._lesson(lesson))
        targets = self._teacher.collect(lesson)
        count, pairs = targets.shape
        doubt = np.log(1e-3 - beliefs(self._network, observation).max(1))
        doubt[generator.random(count) < _RANDOM_ORDERS] = 0.0
        parts = max(1, count // min(64, max(1, _EDGES_PER_BATCH // (envs.config.num_channels * pairs))))
        batches = []
        for placed, pair in enumerate(np.argsort(doubt - generator.gumbel(size=doubt.shape)).T):
            if placed in stops:
                batches += [
                    Batch(observation, rows, targets) for rows in np.array_split(generator.permutation(count), parts)
                ]
            observation = envs.step(targets[np.arange(count), pair] * pairs + pair)[0]
        return batches

    def _update(self, batch: Batch) -> float:
        features = extract(tensors(batch.state, batch.rows, self._network), self._network.general)
        wanted = torch.as_tensor(batch.targets[batch.rows], device=features.pairs.device).gather(1, features.pairs)
        loss = torch.nn.functional.nll_loss(self._network(features)[0], features.standard(wanted))
        self._optimizer.zero_grad()
        (loss * (wanted.shape[1] / batch.targets.shape[1]) ** 0.5).backward()  # a state with fewer labels is noisier
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0, foreach=True)
        self._optimizer.step()
        return loss.item()

    def objectives(self, cases: Sequence[Any]) -> Floats:
        """Return the objective of one deterministic pass on each cell."""
        return Agent(self._network).roll_out(cases)[1]

    def save_checkpoint(self) -> None:
        """Write the weights, the optimiser's moments and the round."""
        write_checkpoint(self._folder, self._network, self._optimizer, self._round)

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the agent."""
        storage.save(path := self._folder / "best.safetensors", Agent(self._network, info))
        return path

    def close(self) -> None:
        """Stop the teacher."""
        self._teacher.close()
