"""The errors of reports and of measurements."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.sampling import ERRORS, Key, branch, normal
from d2d_gym.support.arrays import Floats

GAINS, INTERFERENCE, ECHO, PRICE = range(4)  # what is reported or measured
BEFORE_THE_EPISODE = -1  # stands for the slot of the pairs' first measurement


class Errors(NamedTuple):
    """`Dynamics.report_error_db` and `Dynamics.report_step_db`, as the kernels take them."""

    deviation_db: float
    step_db: float


@kernel
def misreport(errors: Errors, key: Key, occasion: tuple[int, int, int], values: Floats, unit: float) -> bool:
    """Add a normal error in dB to each value above 0, and then round its level in dB relative to `unit`, in place.

    `occasion` has three parts: the kind of value, such as `GAINS`; the slot; and the number of the probe, counted from
    1, or 0 for the slot itself. The errors depend only on the occasion and the episode's `key`, so every policy meets
    the same errors.
    """
    key = branch(branch(branch(branch(key, ERRORS), occasion[0]), occasion[1]), occasion[2])
    for index in range(values.size):
        if values.flat[index] > 0:
            level_db = 10 * math.log10(values.flat[index] / unit)
            if errors.deviation_db:
                level_db += errors.deviation_db * normal(key, index)
            if errors.step_db:
                level_db = errors.step_db * np.rint(level_db / errors.step_db)
            values.flat[index] = unit * math.exp(level_db * (math.log(10.0) / 10))
    return True
