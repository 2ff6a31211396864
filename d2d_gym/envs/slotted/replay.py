"""An episode played again, for pictures."""

from collections.abc import Container, Iterator

from d2d_gym.cell import Cell
from d2d_gym.envs.slotted.env import D2DSlotsEnv
from d2d_gym.rendering.history import History
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support.arrays import Ints


def replay(
    trace: Trace, dynamics: Dynamics, choices: Ints, shown: Container[int]
) -> Iterator[tuple[Cell, Ints, History]]:
    """Play `choices[slot, pair]`, and yield what `render` would draw after each `shown` number of slots."""
    env = D2DSlotsEnv(action_mode="joint", observation="csi", render_mode="ansi", traces=trace, **dynamics.to_dict())
    env.reset(seed=0)
    for slot in choices:
        env.step(slot)
        if env.slot in shown:
            yield env._simulator.scene(0)
