"""The strongest recipe: learn to complete optimal assignments.

Whatever part of an optimal assignment is in place, the rest of it is the best completion. So every state on the way
labels every waiting pair, which is a far denser signal than the reward.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from d2d_agents import storage
from d2d_agents.agent import Agent, beliefs, check_size, tensors
from d2d_agents.features import extract
from d2d_agents.network import Network
from d2d_agents.training.cell_task import CellTask, config_for
from d2d_agents.training.recipe import Plan, Task, register_recipe
from d2d_agents.training.teacher import Teacher
from d2d_gym import ENV_IDS, Cell, D2DVectorEnv
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Array, Floats, Ints

_FORMAT, _VERSION = "d2d-gym checkpoint", 1
_LEARNING_RATE = 3e-3
_EDGES_PER_BATCH = 6400
_MAX_CELLS, _MAX_STATE_EDGES = 256, 2**22  # of one round
_ROUNDS_PER_CELL = 2  # solving a cell costs about as much as learning from it twice, in different orders
_RANDOM_ORDERS = 0.15  # so that the network also plays "sequential" mode


@register_recipe
class Imitation:
    """Each round plays a batch of solved cells through the vector env, and learns from all their states."""

    NAME: ClassVar[str] = "imitation"
    TASK: ClassVar[type[Task]] = CellTask
    ENV_IDS: ClassVar[tuple[str, ...]] = ENV_IDS
    DEFAULT_FOR: ClassVar[tuple[str, ...]] = ENV_IDS
    DEFAULT_STEPS: ClassVar[int] = 100_000

    def __init__(self, plan: Plan, folder: Path, device: str) -> None:
        self._plan, self._folder, config = plan, folder, config_for(plan)
        check_size(config)
        edges = config.num_channels * config.num_pairs
        cells = max(1, min(_MAX_CELLS, _MAX_STATE_EDGES // (edges * config.num_pairs)))
        self._envs = D2DVectorEnv(cells, config=config, action_mode="auction", num_threads=1)
        self._batch = min(64, max(1, _EDGES_PER_BATCH // edges))
        self._network = Network().to(device)
        self._optimizer = torch.optim.AdamW(self._network.parameters(), betas=(0.9, 0.98), fused=device == "cpu")
        self._round = 0
        self._solved: dict[range, Ints] = {}
        self._checkpoint = folder / "checkpoint.safetensors"
        if self._checkpoint.exists():
            self._restore()
        self._teacher = Teacher(config)

    @property
    def steps(self) -> int:
        """How many env steps it has learned from."""
        return self._round * self._steps_per_round

    @property
    def _steps_per_round(self) -> int:
        return self._envs.num_envs * self._envs.config.num_pairs

    def learn(self) -> dict[str, float]:
        """Run one round."""
        generator = np.random.default_rng([self._plan.seed, self._round])
        now, later = self._seeds(self._round), self._seeds(self._round + _ROUNDS_PER_CELL)
        if now not in self._solved:
            self._teacher.order(now)
            self._teacher.order(later)
            self._solved = {now: self._teacher.collect(now)}
        targets = self._solved[now]
        states = self._play(now, targets, generator)
        count = max(1, len(targets) // self._batch)
        batches = [
            (state, rows) for state in states for rows in np.array_split(generator.permutation(len(targets)), count)
        ]
        rounds = -(-self._plan.steps // self._steps_per_round)
        losses = []
        for done, index in enumerate(generator.permutation(len(batches))):
            progress = (self._round + done / len(batches)) / rounds
            self._optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(0.02 + 30 * progress, 1 - progress)
            state, rows = batches[index]
            losses.append(self._update(state, rows, targets))
        self._round += 1
        return {"loss": float(np.mean(losses))}

    def _seeds(self, round_: int) -> range:
        first = round_ // _ROUNDS_PER_CELL * self._envs.num_envs
        return seeds.training(self._plan.seed)[first : first + self._envs.num_envs]

    def _play(self, cell_seeds: range, targets: Ints, generator: np.random.Generator) -> list[dict[str, Array]]:
        """Return the states on the way to the targets, in roughly the order that the agent would choose."""
        observation, _ = self._envs.reset(seed=cell_seeds[0])
        count, pairs = targets.shape
        doubt = np.log(1e-3 - beliefs(self._network, observation).max(1))
        doubt[generator.random(count) < _RANDOM_ORDERS] = 0.0
        states = []
        for pair in np.argsort(doubt - generator.gumbel(size=doubt.shape)).T:
            states.append(observation)
            observation = self._envs.step(targets[np.arange(count), pair] * pairs + pair)[0]
        return states

    def _update(self, state: dict[str, Array], rows: Ints, targets: Ints) -> float:
        features = extract(tensors(state, rows, self._network))
        wanted = torch.as_tensor(targets[rows], device=features.pairs.device).gather(1, features.pairs)
        loss = torch.nn.functional.nll_loss(self._network(features)[0], wanted)
        self._optimizer.zero_grad()
        (loss * (wanted.shape[1] / targets.shape[1]) ** 0.5).backward()  # a state with fewer labels is noisier
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0, foreach=True)
        self._optimizer.step()
        return loss.item()

    def objectives(self, cells: Sequence[Cell]) -> Floats:
        """Return the objective of one deterministic pass on each cell."""
        return Agent(self._network).roll_out(cells)[1]

    def save_checkpoint(self) -> None:
        """Write the weights, the optimiser's moments and the round."""
        parts = {f"network/{name}": value for name, value in self._network.state_dict().items()}
        for index, moments in self._optimizer.state_dict()["state"].items():
            parts |= {f"{index}/{name}": value for name, value in moments.items()}
        storage.write_tensors(self._checkpoint, {"format": _FORMAT, "version": _VERSION, "round": self._round}, parts)

    def _restore(self) -> None:
        header, parts = storage.read_tensors(self._checkpoint, _FORMAT, _VERSION)
        groups: dict[str, dict[str, torch.Tensor]] = {}
        for key, value in parts.items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = value
        self._network.load_state_dict(groups.pop("network"))
        moments = {int(index): group for index, group in groups.items()}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": moments})
        self._round = header["round"]

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the agent."""
        storage.save(path := self._folder / "best.safetensors", Agent(self._network, info))
        return path

    def close(self) -> None:
        """Stop the teacher."""
        self._teacher.close()
