"""The published test problems, each as a function."""

from rsjax.catalog._bandits import *  # noqa: F403
from rsjax.catalog._feasibility import *  # noqa: F403
from rsjax.catalog._kriging import *  # noqa: F403
from rsjax.catalog._multiattribute import *  # noqa: F403
from rsjax.catalog._spectral import *  # noqa: F403
from rsjax.catalog._selection import *  # noqa: F403
