"""Users' Stable-Baselines3 models, in the form that evaluation takes."""

import base64
import contextlib
import dataclasses
import hashlib
import inspect
import json
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import sb3_contrib
import stable_baselines3
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize, unwrap_vec_wrapper

from d2d_agents.sb3.choice_policy import ChoicePolicy
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import Entry, EnvPlayer, Player, RoundsPlayer, Task, complain, layers_of, mode_in_rounds
from d2d_gym.support import checks, seeds
from d2d_gym.support.disk import FilePath, atomic_write
from d2d_gym.support.episodes import reset_of, seeded

_STATISTICS = ".vecnormalize.pkl"  # the ending of the file with the statistics of `VecNormalize`, beside a model's .zip
_RESHAPING = gym.ObservationWrapper, gym.ActionWrapper, gym.wrappers.FrameStackObservation
_SAMPLED_CASES = 32  # enough to estimate the mean and the spread of an observation
_NORMALISED = (
    "This model seems to have been trained under VecNormalize: give its statistics as vec_normalize, or "
    "vec_normalize=False if its observations were not normalised"
)

# A checkpoint names only its policy's module. Algorithms that share a policy act alike, so any of them can load it.
_LOADERS: dict[str, type[BaseAlgorithm]] = {
    "sb3_contrib.common.maskable.policies": sb3_contrib.MaskablePPO,
    "sb3_contrib.common.recurrent.policies": sb3_contrib.RecurrentPPO,
    "sb3_contrib.ars.policies": sb3_contrib.ARS,
    "sb3_contrib.crossq.policies": sb3_contrib.CrossQ,
    "sb3_contrib.qrdqn.policies": sb3_contrib.QRDQN,
    "sb3_contrib.tqc.policies": sb3_contrib.TQC,
    "stable_baselines3.common.policies": stable_baselines3.A2C,
    "stable_baselines3.dqn.policies": stable_baselines3.DQN,
    "stable_baselines3.sac.policies": stable_baselines3.SAC,
    "stable_baselines3.td3.policies": stable_baselines3.TD3,
}


def described(path: FilePath) -> dict[str, Any]:
    """Return what an SB3 checkpoint says of itself, with its pickles unread."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = dict(json.loads(archive.read("data")))
        return data | {"policy_module": data["policy_class"]["__module__"]}
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is cut off, or is not a Stable-Baselines3 model") from None


def load_model(path: FilePath) -> BaseAlgorithm:
    """Load a checkpoint of SB3 or sb3-contrib, with any statistics beside it. Load only pickles that you trust."""
    data, policy = described(path), None
    with contextlib.suppress(AttributeError, ImportError):
        policy = pickle.loads(base64.b64decode(data["policy_class"][":serialized:"]))
    modules = [kind.__module__ for kind in getattr(policy, "__mro__", ()) if kind not in BasePolicy.__mro__]
    loader = next((_LOADERS[module] for module in modules if module in _LOADERS), None)
    if loader is None:
        raise ValueError(
            f"{path} is a model of an unknown algorithm, with a policy from {data['policy_module']}. Load it yourself "
            "and pass the model. Known: those of Stable-Baselines3 and sb3-contrib."
        )
    if loader is stable_baselines3.A2C and "clip_range" in data:
        loader = stable_baselines3.PPO
    model = loader.load(Path(path), device="cpu", custom_objects={"buffer_size": 1, "seed": None})
    if (beside := Path(path).with_suffix(_STATISTICS)).is_file():
        model._vec_normalize_env = _statistics(beside)
    return model


def save_model(path: Path, model: BaseAlgorithm) -> Path:
    """Write a checkpoint atomically, with the statistics of any `VecNormalize` beside it, and return its path."""
    if statistics := model.get_vec_normalize_env():
        with atomic_write(path.with_suffix(_STATISTICS)) as file:
            pickle.dump(statistics, file)  # as its own `save` does
    with atomic_write(path) as file:
        model.save(file)  # type: ignore[arg-type]
    return path


def model_player(model: Any, task: Task, entry: Entry, *, strict: bool = True) -> Player:
    """Return the player of a model or its policy. Signs of a missing wrapper raise if `strict`, and otherwise warn."""
    trained_in = training_env_of(model) if entry.wrappers is None else None
    names = [type(layer).__name__ for layer in layers_of(trained_in, _RESHAPING)] if trained_in else []
    for layer in layers_of(task.env()):  # a user's id brings these by itself
        if type(layer).__name__ in names:
            names.remove(type(layer).__name__)
    if names:
        advice = "Give that env as Entry(model, wrappers=env), or wrappers=[] to do without them."
        complain(f"This model's env has the wrappers {', '.join(names)}. {advice}", strict)
    if entry.takes is not None:
        checks.choice("A model's takes", entry.takes, ("observation", "row"))
    resized = _at_the_tasks_size(model, task)
    predictor = Predictor(model, entry.vec_normalize, entry.frame_stack, resized)
    in_env = entry.takes == "observation" or entry.wrappers or entry.observation or resized is not None
    mode = None if in_env else mode_in_rounds(predictor, task)
    if mode and not entry.takes and not entry.rounds and task.env().observation_space == predictor.observation_space:
        mode = None  # at three channels, a pair's spaces are also those of the default env
        if getattr(model, "n_envs", 0) % task.config.num_pairs == 0:
            message = "This model's spaces fit D2DParallelEnv too. If it was trained there, give takes='row'."
            warnings.warn(f"{message} takes='observation' says that it was not.", RuntimeWarning, stacklevel=2)
    player: Player
    if mode:
        player = RoundsPlayer(predictor, task, dataclasses.replace(entry, action_mode=mode))
    else:
        player = EnvPlayer(predictor, task, entry, strict=strict)
    saved = isinstance(model, OffPolicyAlgorithm) and not model.env and not model.get_vec_normalize_env()
    if saved and entry.vec_normalize is None and isinstance(player, EnvPlayer) and _standardises(model, player, task):
        player.doubts = ["These rows seem to have been trained under VecNormalize, but are scored on raw observations"]
        warnings.warn(_NORMALISED, RuntimeWarning, stacklevel=2)
    player.identity = predictor.fingerprint().hex()
    return player


def _at_the_tasks_size(model: Any, task: Task) -> ChoicePolicy | None:
    """Return a model's `ChoicePolicy` for the task's number of choices, if it reads the task's default observation."""
    policy = model.policy if isinstance(model, BaseAlgorithm) else model
    if not isinstance(policy, ChoicePolicy) or not task.config:
        return None
    env: Any = task.env("sequential", "channels")
    return policy.for_env(env) if list(policy.fields) == list(env.unwrapped.observation_fields) else None


def training_env_of(model: Any) -> gym.Env[Any, Any] | None:
    """Return the first of a model's envs with its Gymnasium wrappers, if it has one in this process."""
    envs = model.env.unwrapped if isinstance(model, BaseAlgorithm) and model.env else None
    return envs.envs[0] if isinstance(envs, DummyVecEnv) else None


class Predictor:
    """A model's deterministic `predict`, on observations normalised and stacked as in its training.

    `resized` plays in place of the model's own policy.
    """

    def __init__(
        self,
        model: Any,
        vec_normalize: VecNormalize | FilePath | bool | None = None,
        frame_stack: int | None = None,
        resized: BasePolicy | None = None,
    ) -> None:
        if isinstance(model, BaseAlgorithm):
            if vec_normalize is None:
                vec_normalize = model.get_vec_normalize_env()
            if vec_normalize is None and _seems_normalised(model):
                raise ValueError(_NORMALISED)
            stacker = unwrap_vec_wrapper(model.env, VecFrameStack) if model.env else None
            if frame_stack is None and isinstance(stacker, VecFrameStack):
                frame_stack = stacker.stacked_obs.n_stack
            model = model.policy
        if resized is not None:
            model = resized
        self._policy = model
        if reset := reset_of(model):  # a policy of the user's own class may have a memory
            self.reset = reset
        self._frames = frame_stack or 1
        self._statistics = None if vec_normalize is None or vec_normalize is False else _statistics(vec_normalize)
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self.observation_space = _one_frame(model.observation_space, self._frames)
        self.action_space = model.action_space
        self._normalises_stack = False
        if self._statistics:
            shapes = _shapes(self._statistics.observation_space)
            self._normalises_stack = shapes == _shapes(model.observation_space)
            if not self._normalises_stack and shapes != _shapes(self.observation_space):
                raise ValueError(f"vec_normalize is for observations of shape {shapes}, and the model is not")

    def predict(self, observation: Any, state: Any = None, deterministic: bool = True, action_masks: Any = None) -> Any:
        """Return the action and the new `state`: the stacked frames and the model's memory, or None at the start."""
        stack, memory = state or (None, None)
        if self._statistics and not self._normalises_stack:
            observation = self._statistics.normalize_obs(observation)
        if self._frames > 1:
            observation = stack = _push(observation, stack, self._frames)
        if self._statistics and self._normalises_stack:
            observation = self._statistics.normalize_obs(observation)
        masks = {"action_masks": action_masks} if self._takes_masks else {}
        with one_thread():
            action, memory = self._policy.predict(observation, state=memory, deterministic=deterministic, **masks)
        return action, (stack, memory)

    def fingerprint(self) -> bytes:
        """Return a hash of the weights and the statistics."""
        learned = self._statistics.obs_rms if self._statistics and self._statistics.norm_obs else {}
        parts = learned.values() if isinstance(learned, dict) else [learned]
        weights = [value.cpu().numpy() for value in self._policy.state_dict().values()]
        arrays = [*weights, *(moment for part in parts for moment in (part.mean, part.var))]
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _standardises(model: Any, player: EnvPlayer, task: Task) -> bool:
    """Tell whether a model's last observation looks like its last raw observation, standardised by `VecNormalize`.

    Without `VecNormalize` the two observations come from successive steps, and both lie near the mean observation.
    """
    if model._last_obs is None or model._last_original_obs is None:
        return False
    with seeded(0):
        cases = task.own[:_SAMPLED_CASES] or map(task.case, seeds.VALIDATION[:_SAMPLED_CASES])
        samples = [player.first_observation(case) for case in cases]
    as_standardised, as_raw = [], []
    for name in samples[0] if isinstance(samples[0], dict) else [None]:
        both = model._last_original_obs, model._last_obs
        raw, seen, *fields = (np.atleast_1d(x if name is None else x[name]) for x in (*both, *samples))
        raw, seen = (x[..., -fields[0].shape[-1] :].reshape(len(x), -1) for x in (raw, seen))  # the latest of a stack
        usual = np.reshape(fields, (-1, raw.shape[1]))
        varies = usual.std(0) > 1e-3
        raw, seen, mean, spread = (x[..., varies] for x in (raw, seen, usual.mean(0), usual.std(0)))
        as_standardised += abs(seen - (raw - mean) / spread).ravel().tolist()
        as_raw += abs((seen - mean) / spread).ravel().tolist()
    return bool(as_raw and np.median(as_raw) > max(1.0, 3 * np.median(as_standardised)))


def _seems_normalised(model: BaseAlgorithm) -> bool:
    """Tell whether a model trained under `VecNormalize`, from the last observations that its checkpoint keeps.

    An on-policy model keeps a raw observation only under `VecNormalize`, but an off-policy model always does. Raw
    observations stay in their bounds and abound in round numbers, such as counts and zeros. Normalised observations do
    not.
    """
    raw, seen = model._last_original_obs, model._last_obs
    if raw is None or not isinstance(model, OffPolicyAlgorithm):
        return raw is not None
    if seen is None:
        return False
    space = model.observation_space
    box: Any = spaces.flatten_space(space)
    first = [{name: row[0] for name, row in x.items()} if isinstance(x, dict) else x[0] for x in (raw, seen)]
    flat_raw, flat_seen = (np.asarray(spaces.flatten(space, observation)) for observation in first)
    round_raw, round_seen = (flat * 4 % 1 == 0 for flat in (flat_raw, flat_seen))
    choices = getattr(model.action_space, "n", 0) if isinstance(space, spaces.Box) else 0
    counts = slice(2 * choices, 3 * choices)  # of the "channels" observation, where a cap of 0 adds constant zeros
    lost_counts = round_raw[counts].all() and not round_seen[counts].all()
    return bool((flat_seen < box.low).any() or lost_counts or round_seen.mean() < round_raw.mean() / 4)


def _one_frame(space: Any, frames: int) -> Any:
    """Return the space of one frame. `VecFrameStack` made `space` from it by repeating each bound on the last axis."""
    if frames == 1:
        return space
    if isinstance(space, spaces.Dict):
        return spaces.Dict({name: _one_frame(field, frames) for name, field in space.items()})
    if space.shape[-1] % frames:
        raise ValueError(f"The model's observations, of shape {space.shape}, are no stack of frame_stack={frames}")
    return spaces.Box(space.low[..., ::frames], space.high[..., ::frames], dtype=space.dtype)


def _push(frame: Any, stack: Any, frames: int) -> Any:
    """Add a frame as `VecFrameStack` does: at the end of the last axis, with zeros before an episode's first."""
    if isinstance(frame, dict):
        return {name: _push(field, stack and stack[name], frames) for name, field in frame.items()}
    stack = np.tile(np.zeros_like(frame), frames) if stack is None else stack
    return np.concatenate([stack[..., frame.shape[-1] :], frame], axis=-1)


def _shapes(space: Any) -> object:
    return {name: field.shape for name, field in space.items()} if isinstance(space, spaces.Dict) else space.shape


def _statistics(source: Any) -> VecNormalize:
    """Return a `VecNormalize` without its envs, copied from the wrapper or from the file that its `save` wrote."""
    if isinstance(source, VecNormalize) and not source.venv:  # it has been loaded, and cannot be pickled again
        return source
    saved = pickle.dumps(source) if isinstance(source, VecNormalize) else Path(source).read_bytes()
    try:
        statistics = pickle.loads(saved)
    except (pickle.UnpicklingError, AttributeError, EOFError, ImportError, LookupError, ValueError):
        statistics = None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"vec_normalize must be a VecNormalize or a file from its save(); {source} is neither")
    return statistics
