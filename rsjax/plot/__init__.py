"""Plots, by matplotlib. Each function takes optional axes and returns them."""

from rsjax.plot._feasibility import *  # noqa: F403
from rsjax.plot._bandits import *  # noqa: F403
from rsjax.plot._kriging import *  # noqa: F403
from rsjax.plot._multiattribute import *  # noqa: F403
from rsjax.plot._selection import *  # noqa: F403
