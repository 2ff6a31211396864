"""A policy together with the options that say how it is to be played."""

import dataclasses
from typing import Any

from d2d_gym.support import checks
from d2d_gym.toolkit import ACTION_MODES, SLOT_OBSERVATIONS

_TAKES = ("cell", "observation", "view", "observations", "row")
BY_PAIR = ("observations", "row")  # what a policy of our PettingZoo envs takes


@dataclasses.dataclass(frozen=True)
class Entry:
    """A policy, with options that say how it is to be played.

    Attributes:
        source: The policy: a reference's name, "agent" or the name of a shipped agent, a training folder, a model file,
            an SB3 model, an agent or a function. "module:name" imports a model, an agent, a function or an `Entry`.
        action_mode: The action mode of the env in which the policy acts. For an SB3 model it follows from the spaces.
        observation: The observation of that env. For an SB3 model it follows from the spaces too.
        takes: What a function is given, if its first parameter's name or type does not say: the "cell", the env's
            "observation", the "view" of a slot, PettingZoo's dict of "observations", or one pair's "row" of them.
        wrappers: The Gymnasium or PettingZoo wrappers under which the policy was trained: the wrapped env itself, a
            function from env to env, or a list of such functions from the inside out. `[]` states that it needs none.
        vec_normalize: An SB3 model's `VecNormalize`, or the file that it saved. False states that the model needs none.
        frame_stack: The number of frames in an SB3 model's `VecFrameStack`.
        samples: For a one-shot agent, the number of rollouts of which the agent keeps the best.
        fast: Whether a one-shot agent places the pairs in a few passes and then searches briefly.
        rounds: For a policy of `D2DParallelEnv`, how many rounds the pairs play. The default is that env's 10.
    """

    source: Any
    _: dataclasses.KW_ONLY
    action_mode: str | None = None
    observation: str | None = None
    takes: str | None = None
    wrappers: Any = None
    vec_normalize: Any = None
    frame_stack: int | None = None
    samples: int | None = None
    fast: bool | None = None
    rounds: int | None = None

    def __post_init__(self) -> None:
        allowed = {"action_mode": ACTION_MODES, "observation": SLOT_OBSERVATIONS, "takes": _TAKES}
        for name, words in allowed.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), words)
        for name in ("frame_stack", "rounds"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), 1)
        if self.fast is not None:
            checks.flag("fast", self.fast)
