"""Selecting the best of several alternatives."""

from rsjax.selection.eui import EUI
from rsjax.selection.ocba import OCBA, UOCBA, BudgetAdaptiveOCBA
from rsjax.selection.policy import ScorePolicy, SelectionPolicy
from rsjax.selection.problem import Selection
from rsjax.selection.result import SelectionResult
from rsjax.selection.rules import GoodSelection, PlugIn, PosteriorMean, ProbabilityBest
from rsjax.selection.state import State
from rsjax.selection.static import Equal, Static
from rsjax.selection.task import Task
