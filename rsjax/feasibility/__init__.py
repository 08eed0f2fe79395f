"""Feasibility determination: which systems have a mean on the right side of a threshold."""

from rsjax.feasibility.bfd import BFD
from rsjax.feasibility.bk import BK
from rsjax.feasibility.gc import GC
from rsjax.feasibility.problem import Feasibility
from rsjax.feasibility.result import FeasibilityResult, Reason
from rsjax.feasibility.rewards import CustomReward, LinearReward, NormalReward, ZeroOneReward
from rsjax.feasibility.solution import ContinuationRegion, Solution

__all__ = [
    "BFD",
    "BK",
    "GC",
    "ContinuationRegion",
    "CustomReward",
    "Feasibility",
    "FeasibilityResult",
    "LinearReward",
    "NormalReward",
    "Reason",
    "Solution",
    "ZeroOneReward",
]
