"""The path under which saved Stable-Baselines3 models may name `EquivariantPolicy`."""

from d2d_agents.one_shot.policy import EquivariantPolicy

__all__ = ["EquivariantPolicy"]
