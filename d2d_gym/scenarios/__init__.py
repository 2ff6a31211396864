"""The scenarios of the published set-ups. Each is one file of plain NumPy, which you can copy and change."""

from d2d_gym.scenarios.base import Scenario
from d2d_gym.scenarios.gaussian import Gaussian
from d2d_gym.scenarios.square import Square
from d2d_gym.scenarios.streets import Streets

__all__ = ["Gaussian", "Scenario", "Square", "Streets"]
