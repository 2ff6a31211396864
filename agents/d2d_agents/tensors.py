"""Small helpers on tensors that all the networks use."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from d2d_gym.toolkit import GAIN_UNIT_DB

IMPOSSIBLE = -1e8  # the logit of a choice that is never made


def linear(log_gain: Tensor, low: float = -4, high: float = 4) -> Tensor:
    """Return an observed gain, held between `low` and `high`, as a ratio."""
    return torch.exp(log_gain.clamp(low, high) * (GAIN_UNIT_DB / 10 * math.log(10)))


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread: as fast on small tensors, and the same result on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
