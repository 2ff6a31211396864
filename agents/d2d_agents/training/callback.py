"""Learning curves for users' own Stable-Baselines3 learners."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from d2d_agents.sb3.models import Predictor, save_model
from d2d_agents.training.plan import RunPlan, usual_cases
from d2d_agents.training.record import OtherRunError, RunRecord
from d2d_agents.training.validation import predicted, reference_lines
from d2d_baselines.toolkit import task_of
from d2d_gym.support import checks
from d2d_gym.support.atomic import FilePath
from d2d_gym.support.locks import claimed
from d2d_gym.toolkit import IDS

_INTERFACE = ("action_mode", "observation")


class ValidationCallback(BaseCallback):
    """Scores a learner on the validation seeds, and keeps its learning curve as `train` does.

    It scores the deterministic policy at the start, after every `every` steps and at the end, under the model's
    `VecNormalize` and `VecFrameStack`. The folder gets `run.json`, for `d2d_bench.plot_learning_curves`, and the model
    that scored best as `best.zip`. A second `learn` with `reset_num_timesteps=False` adds to the curve.

    Args:
        env_id: One of d2d-gym's ids.
        out: The run's folder. Each training seed needs its own.
        every: The env steps between two scores.
        episodes: How many validation seeds it plays. By default 200, or 100 on a slotted id.
        name: The curve's name in a figure. By default that of the algorithm.
        wrappers: The Gymnasium wrappers of the training env, as functions from env to env, from the inside out. The
            score is the id's objective whatever they do to the reward.
        **settings: Changes to the id, as `gym.make` takes them, and any `cells` or `traces`, which then all validate.
            `action_mode` and `observation` are by default those of the training env.
    """

    def __init__(
        self,
        env_id: str,
        out: FilePath,
        *,
        every: int = 20_000,
        episodes: int | None = None,
        name: str | None = None,
        wrappers: Sequence[Callable[[Any], Any]] = (),
        **settings: Any,
    ) -> None:
        super().__init__()
        self._interface = {key: settings.pop(key) for key in _INTERFACE if key in settings}
        own = settings.pop("cells", None), settings.pop("traces", None)
        task = task_of(checks.choice("env_id", env_id, IDS), settings, *own)
        usual = len(task.own) or usual_cases(task)
        count = checks.integer("episodes", usual if episodes is None else episodes, 1, len(task.own) or 10_000)
        self._plan = RunPlan(task, name or "", steps=0, seed=0, validation_cells=count)  # `learn` chooses the steps
        self._folder, self._every, self._wrappers = Path(out), checks.integer("every", every, 1), list(wrappers)

    def _on_training_start(self) -> None:
        with contextlib.suppress(AttributeError, TypeError):  # not every vector env has a spec
            made_with = self.training_env.get_attr("spec", [0])[0].kwargs
            self._interface = {key: made_with[key] for key in _INTERFACE if key in made_with} | self._interface
        name = self._plan.recipe or type(self.model).__name__
        plan = dataclasses.replace(self._plan, recipe=name, seed=self.model.seed or 0)
        with claimed(self._folder):
            if not self.num_timesteps and (self._folder / "run.json").exists():
                raise OtherRunError(f"{self._folder} holds a run already. Choose another folder.")
            self._record = RunRecord(plan, self._folder)
            self._record.begin(self.num_timesteps, lambda: reference_lines(self._plan))
        self._validate(1)

    def _on_step(self) -> bool:
        self._validate(self._every)
        return True

    def _on_training_end(self) -> None:
        self._record.begin(self.num_timesteps - 1, dict)  # a point of this step would be from before the last update
        self._validate(1)

    def _validate(self, interval: int) -> None:
        if self._record.is_due(self.num_timesteps, interval):
            policy = Predictor(self.model)
            objective = float(predicted(policy, self._plan, self._wrappers, **self._interface).mean())
            scores = self._record.add(self.num_timesteps, objective, self._keep)
            for name, value in scores.items():
                self.logger.record(f"validation/{name}", value)

    def _keep(self, folder: Path, info: dict[str, Any]) -> Path:
        return save_model(folder / "best.zip", self.model)
