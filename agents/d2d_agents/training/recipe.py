"""What the training loop needs of a recipe."""

import abc
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from d2d_agents import storage
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.references import predicted, reference_lines
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import Feature, features, unsupported

_CHECKPOINT = "checkpoint.safetensors"
_FORMAT = "d2d-gym checkpoint"
_VERSION = 1
_MOST_GRADIENT_NORM = 1.0  # a longer gradient is scaled down to this length
# The features that a recipe can support if it looks at each slot on its own. They do not depend on what the pairs have
# sent or have to send.
SLOT_BY_SLOT = (features.CHARGE, features.SWITCH_COSTS, features.LATE_REPORTS, features.REPORT_ERRORS)


class Recipe(abc.ABC):
    """A way to train. It refuses a plan that it cannot learn from, before any file is written."""

    DEFAULT_STEPS: ClassVar[int]  # unless the id or the user names another length
    VALIDATION_CASES: ClassVar[int | None] = None  # by default `usual_cases` of the task
    KEEP_LAST: ClassVar[bool] = False  # whether a run keeps its last policy, and not the one that validates best
    SUPPORTS: ClassVar[tuple[Feature, ...]] = ()  # the features of slots that it can learn under

    def __init__(self, plan: RunPlan, device: str) -> None:
        if why := unsupported(f"The recipe {plan.recipe!r}", self.SUPPORTS, plan.task.features):
            raise ValueError(f"{why}. The recipes 'local_history', 'local_signals' and 'mlp' do.")
        self.plan = plan
        self.device = device

    @property
    @abc.abstractmethod
    def steps(self) -> int:
        """How many env steps it has learned from."""

    @abc.abstractmethod
    def learn(self) -> dict[str, float]:
        """Train for a few seconds and return figures to log."""

    @abc.abstractmethod
    def policy(self) -> Any:
        """Return the present policy: a `StoredAgent`, or else whatever the recipe's own `save_best` can write."""

    @abc.abstractmethod
    def save_checkpoint(self, folder: Path) -> None:
        """Write what a resumed run needs."""

    @abc.abstractmethod
    def restore(self, folder: Path) -> None:
        """Go on from the folder's checkpoint, if it has one."""

    def references(self) -> dict[str, float]:
        """Return each reference line's mean objective on the validation cases, with the baseline first."""
        return reference_lines(self.plan)

    def objectives(self) -> Floats:
        """Return the objective that the deterministic policy reaches on each validation case."""
        return predicted(self.policy(), self.plan)

    def save_best(self, folder: Path, info: dict[str, Any]) -> Path:
        """Write the policy in a form that `evaluate` takes, and return its path."""
        agent = self.policy()
        agent.info = info
        storage.save(path := folder / "best.safetensors", agent)
        return path

    def close(self) -> None:  # noqa: B027
        """Stop any work in the background."""


class RoundRecipe(Recipe):
    """Learns in rounds of equal length. Each round has its own generator, so a resumed run equals an unbroken run."""

    network: torch.nn.Module
    optimizer: torch.optim.Optimizer
    steps_per_round: int
    round = 0

    @abc.abstractmethod
    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]: ...

    @property
    def steps(self) -> int:
        return self.round * self.steps_per_round

    def learn(self) -> dict[str, float]:
        figures = self._learn_round(np.random.default_rng([self.plan.seed, self.round]))
        self.round += 1
        return figures

    def descend(self, loss: torch.Tensor) -> float:
        """Take a step down the clipped gradient, and return the loss.

        A gradient that is not finite is skipped. PPO's ratio can overflow for a choice that was next to impossible, and
        a single such step would turn every weight into NaN.
        """
        self.optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), _MOST_GRADIENT_NORM, foreach=True).isfinite():
            self.optimizer.step()
        return loss.item()

    def save_checkpoint(self, folder: Path) -> None:
        parts = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            parts |= {f"{index}/{name}": value for name, value in moments.items()}
        header = {"format": _FORMAT, "version": _VERSION, "round": self.round}
        storage.write_tensors(folder / _CHECKPOINT, header, parts)

    def restore(self, folder: Path) -> None:
        if not (folder / _CHECKPOINT).exists():
            return
        header, parts = storage.read_tensors(folder / _CHECKPOINT, _FORMAT, _VERSION)
        groups: dict[str, dict[str, torch.Tensor]] = {}
        for key, value in parts.items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = value
        self.network.load_state_dict(groups.pop("network"))
        moments = {int(index): group for index, group in groups.items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        self.round = int(header["round"])
