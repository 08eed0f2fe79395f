"""Stochastic kriging, and designs that choose where to simulate."""

from rsjax.kriging.base import MAX_DESIGN_POINTS
from rsjax.kriging.bayesian import BayesianKriging, fit_bayesian
from rsjax.kriging.data import MAX_POINTS
from rsjax.kriging.estimation import fit
from rsjax.kriging.kernels import Exponential, Gaussian, Matern32, Matern52
from rsjax.kriging.model import StochasticKriging
from rsjax.kriging.policies import KDSK, MaxMSE, SpaceFilling
from rsjax.kriging.problem import Surface
from rsjax.kriging.result import SurfaceResult

__all__ = [
    "KDSK",
    "MAX_DESIGN_POINTS",
    "MAX_POINTS",
    "BayesianKriging",
    "Exponential",
    "Gaussian",
    "Matern32",
    "Matern52",
    "MaxMSE",
    "SpaceFilling",
    "StochasticKriging",
    "Surface",
    "SurfaceResult",
    "fit",
    "fit_bayesian",
]
