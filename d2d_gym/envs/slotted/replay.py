"""An episode played again, for pictures."""

from collections.abc import Container, Iterator

from d2d_gym.cell import Cell
from d2d_gym.envs.actions import continuous_action
from d2d_gym.envs.slotted.env import D2DSlotsEnv
from d2d_gym.rendering.history import History
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support.arrays import Floats, Ints


def replay(
    trace: Trace, dynamics: Dynamics, choices: Ints, shown: Container[int], cap_w: Floats | None = None
) -> Iterator[tuple[Cell, Ints, History]]:
    """Play `choices[slot, pair]` under any caps, and yield what `render` draws after each `shown` number of slots."""
    mode, actions = (
        ("joint", choices) if cap_w is None else ("continuous", continuous_action(trace.config, choices, cap_w))
    )
    env = D2DSlotsEnv(action_mode=mode, observation="csi", render_mode="ansi", traces=trace, **dynamics.to_dict())
    env.reset(seed=0)
    for action in actions:
        env.step(action)
        if env.slot in shown:
            yield env._simulator.scene(0)
