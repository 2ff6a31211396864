"""An allocation as text."""

import numpy as np

from d2d_gym.outcome import Outcome

_BAR_WIDTH = 24


def describe(outcome: Outcome[float]) -> str:
    """Return a line for each channel, with its utility and its pairs."""
    longest = outcome.channel_utility.max() or 1.0
    lines = [f"total utility {outcome.total_utility:,.1f}", f"channel {'utility':>10} {'':{_BAR_WIDTH}} pairs"]
    for channel, utility in enumerate(outcome.channel_utility):
        bar = "#" * round(_BAR_WIDTH * utility / longest)
        pairs = " ".join(map(str, np.flatnonzero(outcome.assignment == channel)))
        lines.append(f"{channel:>7} {utility:>10,.1f} {bar:{_BAR_WIDTH}} {pairs}".rstrip())
    if (waiting := np.flatnonzero(outcome.assignment < 0)).size:
        lines.append(f"waiting: {' '.join(map(str, waiting))}")
    return "\n".join(lines) + "\n"
