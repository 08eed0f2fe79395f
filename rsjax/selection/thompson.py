"""Top-two Thompson sampling."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.numerics import random
from rsjax.numerics.arrays import as_fraction
from rsjax.selection.beliefs import Beliefs
from rsjax.selection.policy import BayesianPolicy
from rsjax.selection.rules import ProbabilityBest
from rsjax.selection.state import State
from rsjax.selection.task import Task


class TopTwoThompson(BayesianPolicy):
    beta: Float[Array, ""] = eqx.field(
        default=0.5, kw_only=True, converter=lambda beta: as_fraction(beta, "beta")
    )

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        raise NotImplementedError

    def final_rule(self, task: Task) -> Callable[..., Array]:
        return ProbabilityBest()
