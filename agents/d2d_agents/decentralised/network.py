"""A small network that corrects the costs of the hand-made rule."""

import dataclasses

import numpy as np

from d2d_baselines.toolkit import Costs, HistoryRule
from d2d_gym import Dynamics
from d2d_gym.support.arrays import Array

FEATURES, UNITS, OUTPUTS = 21, 12, 6
_FARTHEST = 5.0  # standard deviations: an input beyond counts as this


def features_of(seen: dict[str, Array]) -> Array:
    """Return the network's inputs, [feature, channel, row...], from what `HistoryRule` has worked out."""
    heard, quietest = seen["mean_interference"], seen["quietest"]
    columns = [
        seen["own_gain"] - seen["usual_own"],
        seen["enb_gain"] - seen["usual_enb"],
        seen["interference"] - heard,
        heard - quietest,
        heard.mean(0),
        np.log2(1 + seen["likely_sinr"]),
        np.minimum(abs(seen["mean_own_gain"] + np.log2(seen["full_power"]) - heard), 2),  # 0 where it hears itself
        np.linspace(0, 1, len(heard)).reshape(-1, *[1] * (heard.ndim - 1)),  # lets the pairs agree on channels' roles
        *(seen[name] for name in ("usual_own", "usual_enb", "quietest", "stays", "sent", "die")),
        *(seen[name] for name in ("last_rate", "mean_rate", "pace", "slots_left")),
        *((np.log2(seen["load"] + 0.01), seen["payload_left"]) if "load" in seen else (0, 0)),
        1,
    ]
    features = np.empty((FEATURES, *heard.shape), np.float32)
    for index, column in enumerate(columns):
        features[index] = column
    return features


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedRule(HistoryRule):
    """`HistoryRule`, with each channel's costs moved by output @ tanh(hidden @ x) + direct @ x.

    Attributes:
        centre: What comes off the features, (FEATURES, 1).
        scale: What then multiplies them to give x, (FEATURES, 1).
        hidden: (UNITS, FEATURES).
        output: (OUTPUTS, UNITS).
        direct: (OUTPUTS, FEATURES).
    """

    centre: Array
    scale: Array
    hidden: Array
    output: Array
    direct: Array

    def costs(self, seen: dict[str, Array], dynamics: Dynamics) -> Costs:
        features, trials = features_of(seen), len(self.hidden) if self.hidden.ndim > 2 else 1
        x = features.reshape(FEATURES, -1)
        x -= self.centre
        x *= self.scale
        x = np.clip(x, -_FARTHEST, _FARTHEST, out=x).reshape(FEATURES, -1, trials).transpose(2, 0, 1).copy()
        moves = self.output @ np.tanh(self.hidden @ x) + self.direct @ x
        channel, enb, power, drain, thrift, optimism = moves.transpose(1, 2, 0).copy().reshape(-1, *features.shape[1:])
        costs = super().costs(seen, dynamics)
        price, worth = (1.0, np.exp(-thrift)) if "load" in seen else (np.exp(0.5 * thrift), 1.0)
        return Costs(
            costs.channel + channel,
            costs.enb + 0.3 * enb,
            costs.power * np.exp(power),
            costs.drain * price + drain / (0.6 + seen["full_power"]),
            costs.worth * worth,
            costs.optimism * np.exp(0.5 * optimism),
        )
