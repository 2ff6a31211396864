"""One episode of a slotted reference, in a plain loop."""

from d2d_baselines import Policy
from d2d_baselines.toolkit import named
from d2d_gym import D2DSlotsEnv
from d2d_gym.support.episodes import run_episode


def play(scheduler, trace, dynamics):
    """Return the last `info`. A scheduler is a reference's name, a function of the view or a `RowRule`."""
    policy = named(scheduler, slotted=True).make() if isinstance(scheduler, str) else scheduler
    interface = getattr(policy, "env_settings", {"action_mode": "joint", "observation": "local"})
    env = D2DSlotsEnv(**interface, config=trace.config, **dynamics.to_dict())
    return run_episode(env, Policy(policy, env), seed=0, options={"trace": trace}).info
