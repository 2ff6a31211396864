"""The adapters to Stable-Baselines3: our envs for its learners, and its models for our evaluation."""

from d2d_agents.sb3.models import load_model

__all__ = ["load_model"]
