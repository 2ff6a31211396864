"""Learning curves for users' own Stable-Baselines3 learners."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback

from d2d_agents.sb3.models import model_player, save_model, training_env_of
from d2d_agents.training.own_loop import OwnLoopCurve, task_with
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.trained_task import trained_task, warn
from d2d_baselines.toolkit import Entry, layers_of, task_inside, with_statistics, wrap
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.support.disk import FilePath
from d2d_gym.toolkit import IDS

_INTERFACE = ("action_mode", "observation")
# The keywords of vector envs, which are left out when a single env is made.
_OF_VECTORS = ("num_envs", "vectorization_mode", "autoreset_mode", "num_threads", "render_mode")


class ValidationCallback(BaseCallback):
    """Scores a learner on the validation seeds, and keeps its learning curve as `train` does.

    It scores the deterministic policy at the start, after every `every` steps and at the end, as `evaluate` would. It
    plays a copy of the training env, with its settings and wrappers and with all running statistics frozen. The folder
    gets `run.json`, for `d2d_bench.plot_learning_curves`, and the model that scored best as `best.zip`, with the
    statistics of any `VecNormalize` at that moment beside it. A second `learn` with `reset_num_timesteps=False` adds to
    the curve.

    Args:
        env_id: The id that is being trained. On d2d-gym's ids the score is the objective, whatever wrappers do to the
            reward. On any other id it is the return. If the training env has another id, that id is scored, with a
            warning.
        out: The run's folder. Each training seed needs its own.
        every: The env steps between two scores.
        episodes: How many validation seeds it plays. By default 200, or 100 on a slotted id, or 20 under an objective
            over the episode.
        name: The curve's name in a figure. By default the name of the algorithm.
        wrappers: Gymnasium wrappers to play under in place of copies of the training env's, as functions from env to
            env, from the inside out. A wrapper in another process can be copied only if it records its arguments.
        **settings: Keywords of `gym.make` in which the validation is to differ from the training, and any `cells` or
            `traces`, all of which are then played in each validation.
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
        self._interface = {key: settings.pop(key) for key in _INTERFACE if key in settings and env_id in IDS}
        self._env_id = env_id
        self._settings = settings
        self._episodes = episodes
        self._name = name
        self._task = task_with(env_id, settings)
        RunPlan.of_own_loop(self._task, episodes)  # so that a mistake shows before any training
        self._folder = Path(out)
        self._every = checks.integer("every", every, 1)
        self._wrappers = list(wrappers)

    def _on_training_start(self) -> None:
        self._local = training_env_of(self.model)
        self._env = self._local or _made_again(self.training_env, silent=bool(self._wrappers))
        if self._env:
            self._task = trained_task(self._env, self._env_id, self._settings)
        name = self._name or type(self.model).__name__
        plan = RunPlan.of_own_loop(self._task, self._episodes, name, self.model.seed or 0)
        self._curve = OwnLoopCurve(plan, self._folder, resumes=self.num_timesteps > 0)
        self._validate()

    def _on_step(self) -> bool:
        if self._curve.is_due(self.num_timesteps, self._every):
            self._validate()
        return True

    def _on_training_end(self) -> None:
        self._validate()  # this replaces any point at the same step, which was scored before the last update

    def _validate(self) -> None:
        for name, value in self._curve.add(self.num_timesteps, self._objectives, self._keep).items():
            self.logger.record(f"validation/{name}", value)

    def _objectives(self) -> Floats:
        player = model_player(self.model, self._task, self._entry(), strict=False)
        return player.objectives(self._task, self._curve.plan.validation_cases)

    def _entry(self) -> Entry:
        """Return the model with the wrappers, the action mode and the observation under which it is to play now."""
        env, wrappers = self._env, self._wrappers
        inside = env and task_inside(env)
        if not env or (self._task.config and not inside):
            return Entry(self.model, wrappers=wrappers or None, **self._interface)
        for layer in [] if self._local else layers_of(env, gym.wrappers.NormalizeObservation):
            layer.obs_rms = self.training_env.get_attr("obs_rms", [0])[0]
        interface = {key: getattr(env.unwrapped, key) for key in _INTERFACE if self._task.config}
        if not wrappers and not _can_be_copied(env):
            return Entry(self.model, **interface | self._interface)
        given = [*wrappers, functools.partial(with_statistics, trained_in=env)] if wrappers else env
        return Entry(self.model, wrappers=given, **interface | self._interface)

    def _keep(self, folder: Path, info: dict[str, Any]) -> Path:
        return save_model(folder / "best.zip", self.model)


def _made_again(envs: Any, silent: bool) -> Any:
    """Return a single env made from the spec of a native vector env or of envs in other processes, or else None."""
    with contextlib.suppress(AttributeError, TypeError):
        spec = envs.get_attr("spec", [0])[0]
        lost = [one.name for one in spec.additional_wrappers if one.kwargs is None and one.name != "Monitor"]
        if lost and not silent:
            warn(f"The wrappers {', '.join(lost)} are in other processes, and are left out. Give them as `wrappers`.")
        known = tuple(one for one in spec.additional_wrappers if one.kwargs is not None and "Record" not in one.name)
        keywords = {key: value for key, value in spec.kwargs.items() if key not in _OF_VECTORS}
        return gym.make(dataclasses.replace(spec, kwargs=keywords, additional_wrappers=known))
    return None


def _can_be_copied(env: Any) -> bool:
    try:
        wrap(env.unwrapped, env)
    except TypeError as error:
        warn(f"The training env's wrappers cannot be copied ({error}), and are left out. Give them as `wrappers`.")
        return False
    return True
