"""Learning curves for users' own Stable-Baselines3 learners."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback

from d2d_agents.sb3.models import model_player, save_model, training_env_of
from d2d_agents.training.plan import RunPlan, reference_lines, usual_cases
from d2d_agents.training.record import OtherRunError, RunRecord
from d2d_baselines.toolkit import Entry, Task, changes_to, layers_of, task_inside, task_of, with_statistics, wrap
from d2d_gym.support import checks
from d2d_gym.support.disk import FilePath, claimed
from d2d_gym.toolkit import DRAWING_FIELDS, IDS

_INTERFACE, _OWN = ("action_mode", "observation"), ("cells", "traces")
_OF_VECTORS = ("num_envs", "vectorization_mode", "autoreset_mode", "num_threads", "render_mode")
_IN_OWN_GAINS = (*DRAWING_FIELDS, "num_slots", "charge_range")


class ValidationCallback(BaseCallback):
    """Scores a learner on the validation seeds, and keeps its learning curve as `train` does.

    It scores the deterministic policy at the start, after every `every` steps and at the end, as `evaluate` would. It
    plays a copy of the training env, with its settings and wrappers and with all running statistics frozen. The folder
    gets `run.json`, for `d2d_bench.plot_learning_curves`, and the model that scored best as `best.zip`, with any
    `VecNormalize` of that moment beside it. A second `learn` with `reset_num_timesteps=False` adds to the curve.

    Args:
        env_id: The id that is being trained. On ours the score is the objective, whatever wrappers do to the reward,
            and on a user's it is the return. If the training env has another id, that is scored, with a warning.
        out: The run's folder. Each training seed needs its own.
        every: The env steps between two scores.
        episodes: How many validation seeds it plays. By default 200, or 100 on a slotted id.
        name: The curve's name in a figure. By default that of the algorithm.
        wrappers: Gymnasium wrappers to play under in place of copies of the training env's, as functions from env to
            env, from the inside out. Those in other processes can be copied only if they record their arguments.
        **settings: Keywords of `gym.make` in which the validation is to differ from the training, and any `cells` or
            `traces`, which then all validate.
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
        self._env_id, self._settings, self._episodes, self._name = env_id, settings, episodes, name
        self._plan = self._plan_for(_task_of(env_id, settings))  # so that a mistake shows before any training
        self._folder, self._every, self._wrappers = Path(out), checks.integer("every", every, 1), list(wrappers)

    def _plan_for(self, task: Task) -> RunPlan:
        count = (len(task.own) or usual_cases(task)) if self._episodes is None else self._episodes
        count = checks.integer("episodes", count, 1, len(task.own) or 10_000)
        return RunPlan(task, self._name or "", steps=0, seed=0, validation_cells=count)  # `learn` chooses the steps

    def _on_training_start(self) -> None:
        self._local = training_env_of(self.model)
        self._env = self._local or _made_again(self.training_env, silent=bool(self._wrappers))
        if self._env:
            self._plan = self._plan_for(_trained_task(self._env, self._env_id, self._settings))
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
            task = self._plan.task
            player = model_player(self.model, task, self._entry(), strict=False)
            objective = float(player.objectives(task, self._plan.validation_cases).mean())
            scores = self._record.add(self.num_timesteps, objective, self._keep)
            for name, value in scores.items():
                self.logger.record(f"validation/{name}", value)

    def _entry(self) -> Entry:
        """Return how the model is to play now."""
        env, wrappers = self._env, self._wrappers
        inside = env and task_inside(env)
        if not env or (self._plan.task.config and not inside):
            return Entry(self.model, wrappers=wrappers or None, **self._interface)
        for layer in [] if self._local else layers_of(env, gym.wrappers.NormalizeObservation):
            layer.obs_rms = self.training_env.get_attr("obs_rms", [0])[0]
        interface = {key: getattr(env.unwrapped, key) for key in _INTERFACE if self._plan.task.config}
        if not wrappers and not _can_be_copied(env):
            return Entry(self.model, **interface | self._interface)
        given = [*wrappers, functools.partial(with_statistics, trained_in=env)] if wrappers else env
        return Entry(self.model, wrappers=given, **interface | self._interface)

    def _keep(self, folder: Path, info: dict[str, Any]) -> Path:
        return save_model(folder / "best.zip", self.model)


def _task_of(env_id: str, settings: dict[str, Any]) -> Task:
    if env_id not in IDS:
        return task_of(env_id, settings)
    return task_of(env_id, {key: x for key, x in settings.items() if key not in _OWN}, *map(settings.get, _OWN))


def _trained_task(env: Any, env_id: str, given: dict[str, Any]) -> Task:
    """Return the task that an env plays, with the user's settings on top."""
    named, spec, inside = _task_of(env_id, given), env.unwrapped.spec, task_inside(env)
    made_as = spec.id if spec else named.env_id
    if named.config and inside and made_as not in IDS:  # our id's objective, through the wrappers of the user's
        made_as = env_id if inside.slotted == named.slotted else inside.env_id
    elif not named.config and (made_as in IDS or not spec):  # the wrappers of the user's id, put on by hand
        if inside and (other := changes_to(task_inside(named.env()) or inside, inside)):
            _warn(f"{env_id} is validated, from which the training env differs in {', '.join(other)}. Give them too.")
        return named
    if made_as != named.env_id:
        _warn(f"The learner trains on {made_as}, so that is validated, and not {env_id}.")
    keywords = spec.kwargs if spec else {}
    if made_as not in IDS:
        usual = gym.spec(made_as)
        changed = {key: x for key, x in keywords.items() if repr(x) != repr(usual.kwargs.get(key))}
        limits = {layer._max_episode_steps for layer in layers_of(env, gym.wrappers.TimeLimit)}
        changed |= {"max_episode_steps": min(limits)} if limits - {usual.max_episode_steps} else {}
        return task_of(made_as, {key: x for key, x in changed.items() if key != "render_mode"} | given)
    given = {key: keywords[key] for key in _OWN if keywords.get(key) is not None} | given
    task = _task_of(made_as, given)
    fixed = {key.partition(".")[0] for key in given} | set(_IN_OWN_GAINS if task.own else ())
    return _task_of(made_as, {key: x for key, x in changes_to(task, inside).items() if key not in fixed} | given)


def _made_again(envs: Any, silent: bool) -> Any:
    """Return a single env like those of a native vector env or of other processes, if they have a spec."""
    with contextlib.suppress(AttributeError, TypeError):
        spec = envs.get_attr("spec", [0])[0]
        lost = [one.name for one in spec.additional_wrappers if one.kwargs is None and one.name != "Monitor"]
        if lost and not silent:
            _warn(f"The wrappers {', '.join(lost)} are in other processes, and are left out. Give them as `wrappers`.")
        known = tuple(one for one in spec.additional_wrappers if one.kwargs is not None and "Record" not in one.name)
        keywords = {key: value for key, value in spec.kwargs.items() if key not in _OF_VECTORS}
        return gym.make(dataclasses.replace(spec, kwargs=keywords, additional_wrappers=known))
    return None


def _can_be_copied(env: Any) -> bool:
    try:
        wrap(env.unwrapped, env)
    except TypeError as error:
        _warn(f"The training env's wrappers cannot be copied ({error}), and are left out. Give them as `wrappers`.")
        return False
    return True


def _warn(message: str) -> None:
    warnings.warn(f"ValidationCallback: {message}", RuntimeWarning, stacklevel=2)
