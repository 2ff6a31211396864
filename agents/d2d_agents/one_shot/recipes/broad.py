"""One network for many settings: imitation of local search over a spread of sizes and physics.

The recipe `broad` never trains with `fixed_power_w`, so fixed powers test how far its weights carry over.
"""

import abc
import functools
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from d2d_agents.one_shot.agent import Agent
from d2d_agents.one_shot.link_features import check_links
from d2d_agents.one_shot.network import Network, generalised
from d2d_agents.one_shot.recipes.imitation import Imitation, Minibatch, Teacher
from d2d_agents.storage import read_agent
from d2d_agents.training.plan import RunPlan, scheduled
from d2d_agents.training.references import searched
from d2d_baselines import auction
from d2d_gym import Cell, Config
from d2d_gym.scenarios import Square
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import config_of

_SHARES = {  # how often a set of examples starts from each id
    "D2DAuctionDense-v0": 0.3,
    "D2DAuction-v0": 0.15,
    "D2DAuctionAsPrinted-v0": 0.19,
    "D2DUrban-v0": 0.21,
    "D2DPower-v0": 0.15,
}
_VARIED = 0.35  # the share of configs whose physics differ from their id's
START = "D2DAuctionDense-v0/imitation"  # the shipped agent that `broad` starts from
_VALIDATED = ("D2DAuctionDense-v0", "D2DAuctionAsPrinted-v0", "D2DPower-v0", "D2DUrban-v0")
_PEAK_LEARNING_RATE = 1.5e-3  # of `broad`: reached after three rounds, and falling to 0 over the last fifth of a run
_CELLS = 16  # the drops in a set of training examples, which share one config
_STATES = 4  # the partial assignments that are taken from each drop in one visit
_NEW_SETS = 6  # the sets that the teacher solves for each round
_OLD_SETS = 18  # the earlier sets that a round visits again, since solving costs more than learning


def draw_config(generator: np.random.Generator) -> Config:
    """Return an id's config, mostly at another size, and at times under other physics."""

    def chance(probability: float) -> bool:
        return generator.random() < probability

    config = config_of(str(generator.choice(list(_SHARES), p=list(_SHARES.values()))))
    if chance(0.8):
        load = config.num_pairs / config.num_channels * 2 ** generator.uniform(-0.5, 0.5)
        channels = round(np.sqrt(generator.uniform(60, 350) / load))
        config = config.replace(num_channels=channels, num_pairs=round(channels * load))
    if not chance(_VARIED):
        return config
    if config.enb_path_loss_exponent is None:
        steeper = generator.uniform(0, 1.5) * chance(0.4)
        loss_db = config.extra_loss_db - 17 * steeper + generator.uniform(-30, 30 if config.extra_loss_db < 30 else 8)
        config = config.replace(path_loss_exponent=2 + steeper, extra_loss_db=abs(loss_db))
    caps_w = sorted(10 ** generator.uniform(-3.5, -1.3, generator.integers(1, 3)), reverse=True)
    if chance(0.6):
        caps_w.append(0.0)
    return config.replace(
        fading=str(generator.choice(["flat", "per_channel", "none"], p=[0.45, 0.4, 0.15])),
        shadowing_db=generator.uniform(0, 10) * chance(0.5),
        max_d2d_distance_m=generator.uniform(20, 70),
        objective=str(generator.choice(["utility", "sum_rate", "energy_efficiency"], p=[0.4, 0.4, 0.2])),
        min_cellular_rate=generator.uniform(0.5, 3) * chance(0.35),
        power_caps_w=caps_w if chance(0.6 if config.power_caps_w else 0.1) else (),
    )


def draw_link_config(generator: np.random.Generator) -> Config:
    """Return link scheduling at some size, density and length of links, or at times with Gaussian channels."""
    channels = int(generator.choice([1, 2, 3], p=[0.85, 0.1, 0.05]))
    if generator.random() < 0.2:
        noise = {"noise_density_dbm_hz": 30 - generator.choice([0, 0, 10, 20])}
        return config_of("D2DGaussian-v0", num_channels=channels, num_pairs=generator.integers(5, 31), **noise)
    pairs, shortest_m = generator.integers(20, 71), 2 + 35 * generator.random() ** 2
    side_m = 500 * np.sqrt(pairs / 50 / 2 ** generator.uniform(-2, 2.5))
    square = Square(side_m=side_m, link_m=(shortest_m, min(shortest_m + generator.uniform(15, 70), 0.7 * side_m)))
    physics = {"snr_gap_db": generator.choice([0, 6, 6]), "fading": str(generator.choice(["none", "none", "flat"]))}
    return config_of("D2DLinks-v0", num_channels=channels, num_pairs=pairs, scenario=square, **physics)


class SpreadImitation(Imitation):
    """Each round adds a few sets of training examples, each of its own config, and revisits many earlier sets."""

    KEEP_LAST = True  # the validation drops show progress, but are of too few settings to choose a policy
    _OWN_EVERY: ClassVar[int]  # one set of examples in so many has the run's own config
    # Above 1, more examples have few pairs placed, as in most states that `fast=True` meets.
    _EARLINESS: ClassVar[float]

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
    """Trains a general network for many settings, starting from the weights of the shipped agent `START`.

    It validates on the run's own setting and on other ids. Each id has its own objective, so the score is the gap
    closed.
    """

    DEFAULT_STEPS = 480_000
    VALIDATION_CASES = 24  # of each validated id
    _OWN_EVERY = 8
    _EARLINESS = 1.5
    _draw_config = staticmethod(draw_config)

    def _first_network(self) -> Network:
        return generalised(read_agent(START, [Agent]).network)

    def _learning_rate(self, done: float, rounds: int) -> float:
        return _PEAK_LEARNING_RATE * min(0.02 + done / 3, 1, 5 * (1 - done / rounds))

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
    _OWN_EVERY = 4
    _EARLINESS = 3.0  # the first passes settle most of the links
    _draw_config = staticmethod(draw_link_config)

    def _first_network(self) -> Network:
        check_links(self.plan.config)
        return Network(links=True)

    def objectives(self) -> Floats:
        return scheduled(self.policy().assign, self.plan)
