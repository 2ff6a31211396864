"""The agent for late reports, which learns which gains to plan on and how readily to switch.

The reward at the expected gains is not the expected reward, as rates are not linear in the gains. Least squares finds
the gains at which each UE's term matches the term that the UE really got. What a choice does to later slots is not in
those terms, so three options of the search are learned from whole episodes, by evolution strategies.
"""

import functools
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from d2d_agents.slots.guided.base import GuidedAgent, GuidedRecipe
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import expected_cell, price_unit, search_slot
from d2d_gym import Cell, SlotView, solve
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs, trust_in_report, with_links, with_pair_state

_KINDS = 5  # of links, as `_kinds` numbers them
_OWN_LINK = 4  # the kind of a link from a pair's transmitter to its own receiver
_FEATURES = 5  # the features of a link; the correction is linear in them
_SEARCH_OPTIONS = 3  # as `ExpectedGains.choices` lists them
_SEARCH_OPTIONS_IN_FILES = "habits"  # the name of their tensor in weight files and checkpoints
_TINY = 1e-300  # keeps the logarithm of a blocked link finite
_SPREAD = 0.3  # the standard deviation with which evolution strategies vary the search options
_FITTED_SLOTS = 300  # how many of a round's slots the correction is fitted to
_NUDGE = 0.01  # the step of the finite differences
_DAMPING = 10.0  # keeps a Gauss-Newton step short where the slots say little


class ExpectedGains:
    """A slot's expected gains, with features of each link for a linear correction of their logarithms."""

    def __init__(self, view: SlotView) -> None:
        self.view = view
        config = view.cell.config
        self._expected = kernel_inputs(expected_cell(view))[0]
        means = kernel_inputs(view.means)[0]
        self._kind = _kinds(config.links_shape, config.num_channels)
        self._fading = np.clip(np.log(self._expected + _TINY) - np.log(means + _TINY), -3.0, 3.0)
        self._level = np.clip(np.log(means * (config.circuit_power_w / config.noise_w) + _TINY) / 4, -2.0, 4.0)
        self._stale = 0.0 if config.fading == "none" else 1 - trust_in_report(config, view.dynamics, view.age)

    def cell(self, correction: Floats, trust: float = 0.0) -> Cell:
        """Return the gains under a `correction[feature, kind of link]`. `trust` adds to the weight of the report."""
        (offset, of_fading, of_square, of_level, of_both), fading = correction[:, self._kind], self._fading
        shift = (
            offset + of_level * self._level + fading * (of_fading + trust + of_square * fading + of_both * self._level)
        )
        return with_links(self.view.cell, self._expected * np.exp(np.clip(self._stale * shift, -5, 5)))

    def choices(self, correction: Floats, search_options: Floats) -> Ints:
        """Search the corrected gains.

        The `search_options` are the added trust in the report, the logarithm of the share of a switch's cost that the
        search counts, and the slope of that logarithm with a pair's own SNR.
        """
        trust, log_share, slope = search_options
        level = self._level[self._kind == _OWN_LINK].reshape(-1, len(self.view.charge)).mean(0)
        share = np.exp(log_share + slope * (level - level.mean()))
        # The corrected gains also replace the means, so that the search does not shrink them towards the means again.
        corrected = self.cell(correction, trust)
        return search_slot(self.view._replace(cell=corrected, means=corrected, age=0), switch_share=share)


@functools.lru_cache(maxsize=16)
def _kinds(shape: tuple[int, int], channels: int) -> Ints:
    """Return each link's kind: from a cellular UE to the eNB or a pair; from a pair to the eNB, another or itself."""
    row, column = np.indices(shape)
    kind = 2 * (row >= channels) + (column > 0)
    return np.where((kind == 3) & ((row - channels) % (shape[1] - 1) == column - 1), _OWN_LINK, kind)


class Forecast(torch.nn.Module):
    """The weights of `ExpectedGains.choices`. All start at 0, where the gains are those of `predictive`."""

    correction: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("correction", torch.zeros(_FEATURES, _KINDS))
        self.register_parameter(_SEARCH_OPTIONS_IN_FILES, torch.nn.Parameter(torch.zeros(_SEARCH_OPTIONS)))

    @property
    def search_options(self) -> torch.nn.Parameter:
        """The three options that `ExpectedGains.choices` takes."""
        return self.get_parameter(_SEARCH_OPTIONS_IN_FILES)

    def arrays(self) -> tuple[Floats, Floats]:
        """Return the correction and the search options."""
        return self.correction.numpy(force=True).astype(float), self.search_options.numpy(force=True).astype(float)


class ForecastAgent(GuidedAgent[Forecast]):
    """Corrects the expected gains and the cost of a switch for the search of `predictive`. It saves no charge."""

    KIND: ClassVar[str] = "forecast"

    def _new_network(self) -> Forecast:
        return Forecast()

    def _search(self, view: SlotView) -> Ints:
        return ExpectedGains(view).choices(*self.network.arrays())


class Played(NamedTuple):
    """A slot's choices, and each UE's reward for them."""

    gains: ExpectedGains
    choices: Ints
    terms: Floats

    def error(self, correction: Floats) -> Floats:
        """Return by how much the terms on the corrected gains exceed the true terms, in units of `price_unit`."""
        view, cell = self.gains.view, self.gains.cell(correction)
        cell = with_pair_state(
            cell, charge=view.charge, last_channel=view.last_channel, switch_cost=view.dynamics.switch_cost
        )
        return (solve(cell, self.choices).term - self.terms) / price_unit(cell.config)


class Forecasting(GuidedRecipe[ForecastAgent]):
    """Each round plays new episodes twice, with the search options moved by a normal draw and by its opposite."""

    DEFAULT_STEPS: ClassVar[int] = 60_000
    _LEARNING_RATE: ClassVar[float] = 0.06
    _EPISODES: ClassVar[int] = 24

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(ForecastAgent, plan, device)

    def _learn_from(self, episodes: range, generator: np.random.Generator) -> dict[str, float]:
        network = self._agent.network
        correction, search_options = network.arrays()
        draws = _SPREAD * generator.standard_normal((len(episodes) // 2, len(search_options)))
        trials = search_options + np.concatenate([draws, -draws])
        played, returns = self._play([*episodes[::2]] * 2, correction, trials)
        leads = np.subtract(*returns.reshape(2, -1))
        gradient = -leads @ draws / (np.linalg.norm(leads) or 1.0)
        network.search_options.grad = torch.from_numpy(gradient).to(network.search_options)
        self.optimizer.step()
        step, loss = _gauss_newton([played[i] for i in generator.permutation(len(played))[:_FITTED_SLOTS]], correction)
        network.correction += torch.from_numpy(step / (1 + self.round / 2)).to(network.correction)
        return {"loss": loss, "objective": float(returns.mean())}

    def _play(self, episodes: list[int], correction: Floats, search_options: Floats) -> tuple[list[Played], Floats]:
        """Play an episode with each row of `search_options`, and return all slots and each episode's reward."""
        envs = self._begin(episodes, self.plan.config, self.plan.dynamics)
        played: list[Played] = []
        returns = np.zeros(envs.num_envs)
        for _ in range(envs.dynamics.num_slots):
            expected = [ExpectedGains(view) for view in envs.views]
            choices = [gains.choices(correction, own) for gains, own in zip(expected, search_options, strict=True)]
            returns += envs.step(choices)[1]
            played += map(Played, expected, choices, envs.terms)
        return played, returns


def _gauss_newton(played: list[Played], correction: Floats) -> tuple[Floats, float]:
    """Return a damped step towards the correction of the least squared error, and the present mean squared error."""
    nudges = _NUDGE * np.eye(correction.size).reshape(-1, *correction.shape)
    error, *nudged = (np.concatenate([slot.error(correction + nudge) for slot in played]) for nudge in (0.0, *nudges))
    slopes = (nudged - error) / _NUDGE
    step = np.linalg.solve(slopes @ slopes.T + _DAMPING * np.eye(correction.size), -slopes @ error)
    return step.astype(float).reshape(correction.shape), float(np.mean(error**2))
