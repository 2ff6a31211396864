"""Users' Stable-Baselines3 models, in the form that evaluation takes."""

import base64
import contextlib
import hashlib
import inspect
import json
import pickle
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
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize, unwrap_vec_wrapper

from d2d_agents.tensors import one_thread
from d2d_gym.support.atomic import FilePath, atomic_write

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
    """Load a checkpoint of SB3 or sb3-contrib. It holds pickles, so load only files that you trust."""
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
    return loader.load(Path(path), device="cpu", custom_objects={"buffer_size": 1, "seed": None})


def save_model(path: Path, model: BaseAlgorithm) -> Path:
    """Write a checkpoint atomically, and return its path."""
    with atomic_write(path) as file:
        model.save(file)  # type: ignore[arg-type]
    return path


class Predictor:
    """A model's deterministic `predict`, on observations normalised and stacked as in its training."""

    def __init__(
        self, model: Any, vec_normalize: VecNormalize | FilePath | bool | None = None, frame_stack: int | None = None
    ) -> None:
        if isinstance(model, BaseAlgorithm):
            if vec_normalize is None:
                vec_normalize = model.get_vec_normalize_env()
            if vec_normalize is None and _seems_normalised(model):
                raise ValueError(
                    "This model seems to have been trained under VecNormalize: give its statistics as vec_normalize, "
                    "or vec_normalize=False if its observations were not normalised"
                )
            stacker = unwrap_vec_wrapper(model.env, VecFrameStack) if model.env else None
            if frame_stack is None and isinstance(stacker, VecFrameStack):
                frame_stack = stacker.stacked_obs.n_stack
            model = model.policy
        self._policy, self._frames = model, frame_stack or 1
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
        """Return the action, and as the state the stack and any memory of the model's. It is None at the start."""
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


def reshaping_wrappers(model: Any) -> list[str]:
    """Return the Gymnasium wrappers that change observations or actions in the env that a model still holds."""
    envs = getattr(getattr(getattr(model, "env", None), "unwrapped", None), "envs", None)
    layer, names = envs[0] if isinstance(envs, list) else None, []
    while isinstance(layer, gym.Wrapper):
        if isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper | gym.wrappers.FrameStackObservation):
            names.append(type(layer).__name__)
        layer = layer.env
    return names


def _seems_normalised(model: BaseAlgorithm) -> bool:
    """Tell by the last observations, which a checkpoint keeps.

    An on-policy model keeps a raw one only under `VecNormalize`, but an off-policy model always does. Raw observations
    stay in their bounds and abound in round numbers, such as counts and zeros. Normalised ones do not.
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
    """Return the space that `VecFrameStack` made this one from, by repeating each bound along the last axis."""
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
    """Return a copy without its envs, of the wrapper or of the file that its `save` wrote."""
    saved = pickle.dumps(source) if isinstance(source, VecNormalize) else Path(source).read_bytes()
    try:
        statistics = pickle.loads(saved)
    except (pickle.UnpicklingError, AttributeError, EOFError, ImportError, LookupError, ValueError):
        statistics = None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"vec_normalize must be a VecNormalize or a file from its save(); {source} is neither")
    return statistics
