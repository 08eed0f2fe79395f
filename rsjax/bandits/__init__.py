"""Restless bandits whose rewards are ARMA processes."""

from rsjax.bandits.arma import ARMA
from rsjax.bandits.base import BanditPolicy, BanditResult
from rsjax.bandits.baselines import UCB, Static, Thompson
from rsjax.bandits.estimation import fit
from rsjax.bandits.problem import RestlessBandit
from rsjax.bandits.temporal import Lookahead, TemporalExp2, TemporalExploit

__all__ = [
    "ARMA",
    "UCB",
    "BanditPolicy",
    "BanditResult",
    "Lookahead",
    "RestlessBandit",
    "Static",
    "TemporalExp2",
    "TemporalExploit",
    "Thompson",
    "fit",
]
