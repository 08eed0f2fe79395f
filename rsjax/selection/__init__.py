"""Selecting the best of several alternatives: the policies, final rules and their base classes."""

from rsjax.selection.allocation import Allocation
from rsjax.selection.aoap import AOAP
from rsjax.selection.eui import EUI
from rsjax.selection.halving import SequentialHalving
from rsjax.selection.kn import KN
from rsjax.selection.knowledge_gradient import KnowledgeGradient, graph_prior, kernel_prior
from rsjax.selection.ocba import OCBA, UOCBA, BudgetAdaptiveOCBA
from rsjax.selection.opportunity_cost import LL, OCBALL, OEA
from rsjax.selection.optimal import allocate
from rsjax.selection.policy import ScorePolicy, SelectionPolicy
from rsjax.selection.problem import Selection
from rsjax.selection.result import SelectionResult
from rsjax.selection.rules import (
    GoodSelection,
    PlugIn,
    PosteriorMean,
    PosteriorMedian,
    ProbabilityBest,
)
from rsjax.selection.smooth import SmoothOCBA
from rsjax.selection.state import State
from rsjax.selection.static import Equal, Static
from rsjax.selection.task import Task
from rsjax.selection.top_two import TemperedTopTwo, TopTwoThompson
from rsjax.selection.tuning import Tuned, relaxed_loss, tune

__all__ = [
    "AOAP",
    "EUI",
    "KN",
    "LL",
    "OCBA",
    "OCBALL",
    "OEA",
    "UOCBA",
    "Allocation",
    "BudgetAdaptiveOCBA",
    "Equal",
    "GoodSelection",
    "KnowledgeGradient",
    "PlugIn",
    "PosteriorMean",
    "PosteriorMedian",
    "ProbabilityBest",
    "ScorePolicy",
    "Selection",
    "SelectionPolicy",
    "SelectionResult",
    "SequentialHalving",
    "SmoothOCBA",
    "State",
    "Static",
    "Task",
    "TemperedTopTwo",
    "TopTwoThompson",
    "Tuned",
    "allocate",
    "graph_prior",
    "kernel_prior",
    "relaxed_loss",
    "tune",
]
