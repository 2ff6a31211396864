"""An objective of your own, with its proven optimum. Usage: custom_objective.py [EPISODES]"""

import dataclasses
import sys

import d2d_bench


@dataclasses.dataclass(frozen=True)
class Served:
    """Counts the pairs that meet an SINR floor and leave their cellular UE above it. A plain function would do too."""

    floor: float = 4.0  # a field is a setting: "objective.floor"

    def __call__(self, ue):
        if ue.cellular or ue.power_w == 0:
            return 0.0
        return 1.0 if ue.sinr >= self.floor and ue.cellular_sinr >= self.floor else -1.0


if __name__ == "__main__":
    # The bids, the searches and the proof all aim at this objective. An objective with a state needs a wrapper: see
    # deadlines.py.
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    print(d2d_bench.evaluate("myopic", "D2DPower-v0", episodes, settings={"objective": Served()}))
