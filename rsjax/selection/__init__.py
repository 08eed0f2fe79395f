"""Selecting the best of several alternatives: the policies, final rules and their base classes."""

from typing import TYPE_CHECKING

from rsjax.numerics.lazy import on_demand

if TYPE_CHECKING:
    from rsjax.ranking.policy import PlugIn, SelectionPolicy
    from rsjax.ranking.score_policy import ScorePolicy
    from rsjax.ranking.state import State
    from rsjax.ranking.static import Equal, Static
    from rsjax.ranking.task import Task
    from rsjax.selection.allocation.optimal import allocate
    from rsjax.selection.allocation.shares import Allocation
    from rsjax.selection.gains import Gains
    from rsjax.selection.guarantees.certify import Certify
    from rsjax.selection.guarantees.gsp import GSP
    from rsjax.selection.guarantees.kn import KN
    from rsjax.selection.guarantees.knockout import KnockoutTournament
    from rsjax.selection.guarantees.stopping import GoodSelection
    from rsjax.selection.guarantees.survivors import PASS
    from rsjax.selection.policies.aoap import AOAP
    from rsjax.selection.policies.bayesian.eui import EUI
    from rsjax.selection.policies.bayesian.knowledge_gradient import (
        KnowledgeGradient,
        graph_prior,
        kernel_prior,
    )
    from rsjax.selection.policies.bayesian.neural import NeuralPolicy
    from rsjax.selection.policies.bayesian.paced import PacedTopTwo
    from rsjax.selection.policies.bayesian.thompson import TopTwoThompson
    from rsjax.selection.policies.bayesian.top_two import TemperedTopTwo
    from rsjax.selection.policies.constrained import OCBACO, SCORE, FeasibleTopTwo
    from rsjax.selection.policies.halving import SequentialHalving
    from rsjax.selection.policies.ocba import OCBA, UOCBA, BudgetAdaptiveOCBA
    from rsjax.selection.policies.opportunity_cost import LL, OCBALL, OEA
    from rsjax.selection.policies.paired import PairedTopTwo
    from rsjax.selection.policies.smooth import SmoothOCBA
    from rsjax.selection.problem import Selection
    from rsjax.selection.result import SelectionResult
    from rsjax.selection.rules import (
        PosteriorCenter,
        PosteriorMean,
        PosteriorMedian,
        ProbabilityBest,
    )
    from rsjax.selection.tuning.relaxation import relaxed_loss
    from rsjax.selection.tuning.tune import Tuned, tune
else:
    __getattr__, __dir__ = on_demand(__name__)

__all__ = [
    "AOAP",
    "EUI",
    "GSP",
    "KN",
    "LL",
    "OCBA",
    "OCBACO",
    "OCBALL",
    "OEA",
    "PASS",
    "SCORE",
    "UOCBA",
    "Allocation",
    "BudgetAdaptiveOCBA",
    "Certify",
    "Equal",
    "FeasibleTopTwo",
    "Gains",
    "GoodSelection",
    "KnockoutTournament",
    "KnowledgeGradient",
    "NeuralPolicy",
    "PacedTopTwo",
    "PairedTopTwo",
    "PlugIn",
    "PosteriorCenter",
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
