"""One small problem of each kind, with its recommended policy, for tests of the engine."""

import numpy as np
import numpyro.distributions as dist

import rsjax as rs


def small_problems():
    """Problems by name, each with a policy (None for the recommended one) and a budget."""
    errors = {"errors": [-1, 0, 1], "error_probs": [[0.2, 0.6, 0.2]] * 2}
    arms = rs.bandits.ARMA(mean=[0.0, 0.5], ar=[[0.9], [0.5]], ma=None, noise_sd=1.0)
    return {
        "selection": (rs.Selection(dist.Normal(np.arange(4.0), 3.0)), None, 40),
        "feasibility": (
            rs.Feasibility(dist.Normal(np.array([-1.0, 0.2, 1.0]), 1.0), threshold=0.0),
            rs.feasibility.BK(0.5),
            200,
        ),
        "multiattribute": (
            rs.MultiAttribute(
                [[1, 3], [2, 2], [3, 3]], support=[1, 2, 3], value=lambda x: x.sum(), **errors
            ),
            None,
            10,
        ),
        "bandit": (rs.RestlessBandit(arms), None, 20),
        "surface": (
            rs.Surface(lambda x: (x**2).sum(), bounds=[(0.0, 1.0)], noise_sd=0.1),
            rs.kriging.SpaceFilling(),
            6,
        ),
    }
