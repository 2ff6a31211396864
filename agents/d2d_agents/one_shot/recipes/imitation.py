"""Learning to complete optimal assignments, which other processes solve meanwhile.

Whatever part of an optimal assignment is in place, the rest of that assignment is the best completion. So every state
on the way labels every waiting pair, which is a far denser signal than the reward.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
import torch
from joblib.externals.loky import ProcessPoolExecutor

from d2d_agents.one_shot.agent import Agent, beliefs, check_size, envs_for, tensors
from d2d_agents.one_shot.network import Network, needs_general
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import RoundRecipe
from d2d_agents.training.references import exact
from d2d_gym import Cell, solve
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.support.threads import available_cores, follow_parent

Solver = Callable[[Cell], Ints]
_CELLS_PER_TASK = 8  # the drops that a worker process solves at a time
_EDGES_PER_BATCH = 6400  # channels × pairs × drops in a minibatch, so that updates cost alike at any size
_MAX_CELLS = 256  # the drops of one round
_MAX_STATE_EDGES = 2**22  # choices × pairs in all states of one round, which limits its memory
_ROUNDS_PER_CELL = 2  # solving a cell costs about as much as learning from it twice, in different orders
_PEAK_LEARNING_RATE = 3e-3  # it is nearly reached after a short warm-up, and then falls evenly to 0
_ADAM_BETAS = (0.9, 0.98)
_RANDOM_ORDERS = 0.15  # the share of drops placed in random order, so that the network also plays "sequential" mode


def label(solver: Solver, cells: list[Cell]) -> Ints:
    """Return the solver's assignments. A cap that does not bind is dropped, so that one outcome has one label."""
    outcomes = [solve(cell, solver(cell)) for cell in cells]
    channels = cells[0].config.num_channels
    return np.array([np.where(one.power_w[channels:] < one.cap_w, one.channel, one.assignment) for one in outcomes])


class Teacher:
    """Labels numbered sets of training examples, each of one config, on all cores but one. It keeps the labels."""

    def __init__(self, solver: Solver, examples: Callable[[int], list[Cell]]) -> None:
        self._solver = solver
        self._examples = examples
        workers = max(1, available_cores() - 1)
        self._pool = ProcessPoolExecutor(workers, timeout=60, initializer=follow_parent, initargs=(os.getpid(),))
        self._ordered: dict[int, list[Future[Ints]]] = {}
        self._solved: dict[int, Ints] = {}

    def order(self, number: int) -> None:
        """Start solving the set of examples with this number, unless it is solved or under way."""
        if number not in self._ordered and number not in self._solved:
            cells = self._examples(number)
            parts = (cells[first : first + _CELLS_PER_TASK] for first in range(0, len(cells), _CELLS_PER_TASK))
            self._ordered[number] = [self._pool.submit(label, self._solver, part) for part in parts]

    def collect(self, number: int) -> Ints:
        """Wait until the set with this number is solved, and return its assignments, of shape (drops, D)."""
        self.order(number)
        if number not in self._solved:
            self._solved[number] = np.concatenate([part.result() for part in self._ordered[number]])
            del self._ordered[number]
        return self._solved[number]

    def close(self) -> None:
        """Stop the processes."""
        for part in itertools.chain.from_iterable(self._ordered.values()):
            part.cancel()
        self._pool.shutdown()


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
        self.optimizer = torch.optim.AdamW(self.network.parameters(), betas=_ADAM_BETAS, fused=device == "cpu")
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
        return _PEAK_LEARNING_RATE * min(0.02 + 30 * progress, 1 - progress)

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
        """Place the pairs of a set as its labels say, in roughly the order that the agent would choose.

        Return minibatches of the states in which the number of placed pairs is in `stops`.
        """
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
                batches += [Minibatch(state=observation, rows=rows, targets=targets) for rows in groups]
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
