"""Users' Stable-Baselines3 models, in the form that evaluation takes."""

import hashlib
import inspect
import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from d2d_agents.agent import one_thread
from d2d_gym.support.atomic import FilePath

# A checkpoint names only its policy's module. Algorithms that share a policy act alike, so any of them can load it.
_LOADERS: dict[str, type[BaseAlgorithm]] = {
    "sb3_contrib.common.maskable": sb3_contrib.MaskablePPO,
    "sb3_contrib.common.recurrent": sb3_contrib.RecurrentPPO,
    "sb3_contrib.qrdqn": sb3_contrib.QRDQN,
    "sb3_contrib.ars": sb3_contrib.ARS,
    "stable_baselines3.dqn": stable_baselines3.DQN,
}


def load_model(path: FilePath) -> BaseAlgorithm:
    """Load an SB3 checkpoint of any algorithm. It holds pickles, so load only files that you trust."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        module = data["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is cut off, or is not a Stable-Baselines3 model") from None
    on_policy = stable_baselines3.PPO if "clip_range" in data else stable_baselines3.A2C
    loader = next((kind for prefix, kind in _LOADERS.items() if module.startswith(prefix)), on_policy)
    return loader.load(Path(path), device="cpu", custom_objects={"buffer_size": 1, "seed": None})


class Predictor:
    """A model's deterministic `predict`, on observations normalised as in its training."""

    def __init__(self, model: Any, vec_normalize: VecNormalize | FilePath | None = None) -> None:
        if isinstance(model, BaseAlgorithm):
            vec_normalize = vec_normalize or model.get_vec_normalize_env()
            if vec_normalize is None and model._last_original_obs is not None and not hasattr(model, "replay_buffer"):
                raise ValueError("This model was trained under VecNormalize: give its statistics as vec_normalize")
            model = model.policy
        self._policy = model
        self._statistics = None if vec_normalize is None else _statistics(vec_normalize)
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self.observation_space, self.action_space = model.observation_space, model.action_space
        if self._statistics and (space := self._statistics.observation_space).shape != self.observation_space.shape:
            raise ValueError(f"vec_normalize is for observations of shape {space.shape}, and the model is not")

    def predict(self, observation: Any, state: Any = None, deterministic: bool = True, action_masks: Any = None) -> Any:
        """Return the action and any recurrent state."""
        if self._statistics:
            observation = self._statistics.normalize_obs(observation)
        masks = {"action_masks": action_masks} if self._takes_masks else {}
        with one_thread():
            return self._policy.predict(observation, state=state, deterministic=deterministic, **masks)

    def fingerprint(self) -> bytes:
        """Return bytes that change when the model's behaviour does."""
        return weights_digest(self._policy) + pickle.dumps(getattr(self._statistics, "obs_rms", None))


def weights_digest(module: torch.nn.Module) -> bytes:
    """Return a hash of a network's weights."""
    return hashlib.sha256(b"".join(value.cpu().numpy().tobytes() for value in module.state_dict().values())).digest()


def _statistics(source: VecNormalize | FilePath) -> VecNormalize:
    """Return a copy without its envs, of the wrapper or of the file that its `save` wrote."""
    saved = pickle.dumps(source) if isinstance(source, VecNormalize) else Path(source).read_bytes()
    try:
        statistics = pickle.loads(saved)
    except (pickle.UnpicklingError, AttributeError, EOFError, ImportError, LookupError, ValueError):
        statistics = None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"vec_normalize must be a VecNormalize or a file from its save(); {source} is neither")
    return statistics
