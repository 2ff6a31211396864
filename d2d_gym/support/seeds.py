"""Disjoint ranges of seeds. All lie above 2³², beyond any seed that NumPy's global generator, and so SB3, accepts."""

from d2d_gym.support import checks

EVALUATION = range(10**12, 10**12 + 1000)
VALIDATION = range(2 * 10**12, 2 * 10**12 + 10**6)
_TRAINING_START = 2**44  # above the evaluation and validation seeds
_TRAINING_BLOCK = 2**40  # how many env seeds each training run has to itself
MAX_RUN_SEED = 2**22  # keeps the last run's block below 2⁶³, where the seeds of unseeded envs begin


def training(run_seed: int) -> range:
    """Return the block of env seeds that belongs to one training run."""
    start = _TRAINING_START + checks.integer("seed", run_seed, 0, MAX_RUN_SEED) * _TRAINING_BLOCK
    return range(start, start + _TRAINING_BLOCK)
