"""What the packages above this one may use of it, beside its public names. Not public."""

from d2d_baselines._local_search import improve
from d2d_baselines._optimal import is_loose
from d2d_baselines._policy import best_known

__all__ = ["best_known", "improve", "is_loose"]
