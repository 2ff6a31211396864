"""One network for many settings: imitation of local search over a spread of sizes and physics."""

import abc
import functools
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from d2d_agents.one_shot.agent import Agent
from d2d_agents.one_shot.link_features import check_links
from d2d_agents.one_shot.network import Network, generalised
from d2d_agents.one_shot.recipes.imitation import Imitation, Minibatch
from d2d_agents.one_shot.recipes.spread import draw_config, draw_link_config
from d2d_agents.one_shot.recipes.teacher import Teacher
from d2d_agents.storage import read_agent
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.validation import scheduled, searched
from d2d_baselines import auction
from d2d_gym import Cell, Config
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import config_of

START = "D2DAuctionDense-v0/imitation"
_VALIDATED = ("D2DAuctionDense-v0", "D2DAuctionAsPrinted-v0", "D2DPower-v0", "D2DUrban-v0")
_CELLS, _STATES = 16, 4  # of a set of training examples, and of each cell in one visit
_NEW_SETS, _OLD_SETS = 6, 18  # of a round


class SpreadImitation(Imitation):
    """Each round adds a few sets of training examples, each of its own config, and goes back to many earlier ones."""

    KEEP_LAST = True  # the validation drops show progress, but are of too few settings to choose a policy
    _OWN_EVERY: ClassVar[int]  # one set in so many is on the run's own setting
    _EARLINESS: ClassVar[float]  # the higher, the more of the states are early ones, which few passes need most

    @staticmethod
    @abc.abstractmethod
    def _draw_config(generator: np.random.Generator) -> Config: ...

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        self.steps_per_round = (_NEW_SETS + _OLD_SETS) * _CELLS * _STATES

    def _new_teacher(self) -> Teacher:
        return Teacher(searched, self._examples)

    def _examples(self, number: int) -> list[Cell]:
        turn, place = divmod(number, self._OWN_EVERY)
        if place == 0:
            return self.plan.training_cases(range(turn * _CELLS, (turn + 1) * _CELLS))
        config = self._draw_config(np.random.default_rng([self.plan.seed, number, 1]))
        from_the_end = seeds.training(self.plan.seed)[::-1]
        return [Cell.sample(config, seed) for seed in from_the_end[number * _CELLS : (number + 1) * _CELLS]]

    def _batches(self, generator: np.random.Generator) -> list[Minibatch]:
        known = (self.round + 1) * _NEW_SETS
        new = range(known - _NEW_SETS, known)
        numbers = [*new, *generator.integers(known // 3, known, _OLD_SETS).tolist()]
        for number in (*numbers, *range(known, known + _NEW_SETS)):
            self._teacher.order(number)
        batches = []
        for number in numbers:
            shares = ((np.arange(_STATES) + generator.random()) / _STATES) ** self._EARLINESS
            stops = (shares * self._teacher.collect(number).shape[1]).astype(int).tolist()
            batches += self._play(number, stops, generator)
        return batches


class Broad(SpreadImitation):
    """Starts from the weights of `START`.

    It validates on the run's own setting and on other ids. Their objectives differ, so the score is the gap closed.
    """

    DEFAULT_STEPS, VALIDATION_CASES = 480_000, 24
    _OWN_EVERY, _EARLINESS, _draw_config = 8, 1.5, staticmethod(draw_config)

    def _first_network(self) -> Network:
        return generalised(read_agent(START, [Agent]).network)

    def _learning_rate(self, done: float, rounds: int) -> float:
        return 1.5e-3 * min(0.02 + done / 3, 1, 5 * (1 - done / rounds))

    @functools.cached_property
    def _validation(self) -> list[tuple[list[Cell], float, float]]:
        """The drops of each config, with the mean objectives of the auction and of the teacher."""
        chosen = seeds.VALIDATION[: self.plan.validation_cells]
        configs = [config for config in map(config_of, _VALIDATED) if config != self.plan.config]
        groups = [self.plan.validation_cases, *([Cell.sample(config, seed) for seed in chosen] for config in configs)]
        solved = self.plan.task.objectives
        return [(cells, solved(auction, cells).mean(), solved(searched, cells).mean()) for cells in groups]

    def references(self) -> dict[str, float]:
        return {"auction": 0.0, "teacher": 1.0}

    def objectives(self) -> Floats:
        found = ((self.policy().roll_out(cells)[1].mean(), low, high) for cells, low, high in self._validation)
        return np.array([(mean - low) / (high - low) if high > low else 1.0 for mean, low, high in found])

    def save_best(self, folder: Path, info: dict[str, Any]) -> Path:
        return super().save_best(folder, info | {"start": read_agent(START, [Agent]).info})


class Links(SpreadImitation):
    """The network for links, from scratch."""

    DEFAULT_STEPS = 75_000
    _OWN_EVERY, _EARLINESS, _draw_config = 4, 3.0, staticmethod(draw_link_config)

    def _first_network(self) -> Network:
        check_links(self.plan.config)
        return Network(links=True)

    def objectives(self) -> Floats:
        return scheduled(self.policy().assign, self.plan)
