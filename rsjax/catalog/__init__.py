"""The published test problems, each as a function."""

from rsjax.catalog._bandits import arma_bandit
from rsjax.catalog._feasibility import feasibility
from rsjax.catalog._kriging import bump, mm1, peak, waves
from rsjax.catalog._multiattribute import multi_attribute
from rsjax.catalog._selection import (
    bernoulli_designs,
    exponential_designs,
    lotteries,
    normal_designs,
    slippage,
    staffing,
)
from rsjax.catalog._spectral import (
    clique_graph,
    least_favorable,
    parabola,
    parabola_graph,
    spectral_toy,
)

__all__ = [
    "arma_bandit",
    "bernoulli_designs",
    "bump",
    "clique_graph",
    "exponential_designs",
    "feasibility",
    "least_favorable",
    "lotteries",
    "mm1",
    "multi_attribute",
    "normal_designs",
    "parabola",
    "parabola_graph",
    "peak",
    "slippage",
    "spectral_toy",
    "staffing",
    "waves",
]
