"""Disjoint ranges of seeds. All lie above 2³², beyond any seed that NumPy's global generator, and so SB3, accepts."""

from d2d_gym.support import checks

EVALUATION = range(10**12, 10**12 + 1000)
VALIDATION = range(2 * 10**12, 2 * 10**12 + 10**6)
_TRAINING_START, _TRAINING_BLOCK, MAX_RUN_SEED = 2**44, 2**40, 2**22


def training(run_seed: int) -> range:
    """Return the block of env seeds that belongs to one training run."""
    start = _TRAINING_START + checks.integer("seed", run_seed, 0, MAX_RUN_SEED) * _TRAINING_BLOCK
    return range(start, start + _TRAINING_BLOCK)
