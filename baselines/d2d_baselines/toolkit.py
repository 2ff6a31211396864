"""What the packages above this one may use of it, beside its public names. Not public."""

from d2d_baselines._local_search import improve
from d2d_baselines._optimal import best_known, is_loose

__all__ = ["best_known", "improve", "is_loose"]
