"""What a row of a table knows, in the words of the column `knows`. It follows from how the policy is played."""

from d2d_gym import Dynamics
from d2d_gym.toolkit import LOCAL_OBSERVATIONS

ALL_GAINS = "all gains"
ALL_SLOTS = "all slots"  # the hindsight bound
CANNOT_TELL = "cannot tell"  # a wrapper may show a policy anything


def knowledge_of(observation: str | None, dynamics: Dynamics | None, *, by_row: bool) -> str:
    """Return the text of the column `knows` for a policy that sees `observation`, or if `by_row` one row of it."""
    if observation not in LOCAL_OBSERVATIONS:
        return ALL_GAINS
    parts = ["own row" if by_row else "all rows"]
    if observation == "local_signals" and dynamics:
        parts.append("1 probe" if dynamics.probes == 1 else f"{dynamics.probes} probes")
        if dynamics.neighbours:
            parts.append("1 neighbour" if dynamics.neighbours == 1 else f"{dynamics.neighbours} neighbours")
    return ", ".join(parts)
