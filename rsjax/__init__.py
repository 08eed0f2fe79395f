"""Differentiable ranking and selection in JAX."""

from rsjax import bandits, catalog, feasibility, kriging, multiattribute, plot, selection, spectral
from rsjax.engine.compare import Comparison, compare
from rsjax.engine.estimates import Estimate, Replications
from rsjax.engine.journal import JournalError
from rsjax.engine.protocols import Policy, Problem, Result
from rsjax.engine.replicate import replicate
from rsjax.engine.run import run
from rsjax.engine.sources import External, JaxSimulator, PythonSimulator
from rsjax.engine.status import ObservationError, SimulatorError, Status
from rsjax.engine.study import Study
from rsjax.numerics.random import argmax
from rsjax.selection import Selection, allocate, tune
from rsjax.stats import rates, utilities
from rsjax.stats.improvement import expected_improvement
from rsjax.stats.information import delta_variance, fisher_information

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "Estimate",
    "External",
    "JaxSimulator",
    "ObservationError",
    "Policy",
    "Problem",
    "PythonSimulator",
    "Replications",
    "Result",
    "SimulatorError",
    "Status",
    "argmax",
    "bandits",
    "catalog",
    "compare",
    "feasibility",
    "kriging",
    "multiattribute",
    "plot",
    "replicate",
    "run",
    "selection",
    "spectral",
]


def __getattr__(name: str) -> object:
    for package in (feasibility, multiattribute, bandits, kriging):
        if name in ("Feasibility", "MultiAttribute", "RestlessBandit", "Surface") and hasattr(
            package, name
        ):
            return getattr(package, name)
    raise AttributeError(name)
