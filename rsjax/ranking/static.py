"""Allocations that are fixed before sampling."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rsjax.inference.data import Summary
from rsjax.inference.reliance import only_averages
from rsjax.numerics.arrays import as_floats, require
from rsjax.numerics.random import argmax
from rsjax.ranking.policy import SelectionPolicy, among_unfinished
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


class FixedPolicy(SelectionPolicy):
    """A policy that needs no estimates to choose what to sample."""

    allows_common_random_numbers: ClassVar[bool] = True
    supports_top: ClassVar[bool] = True
    reads_estimates: ClassVar[bool] = False

    def measure(self, task: Task, summary: Summary, index: Array) -> tuple[Array, Array]:
        zero = jnp.zeros((), task.dtype)
        return zero, zero

    def _least(self, task: Task) -> int:
        # The mean alone needs no estimate of the spread.
        return 1 if only_averages(task) else super()._least(task)


class Equal(FixedPolicy):
    """Sample every alternative equally often; any remainder goes to a random few.

    Args:
        rule: Replaces the plug-in final choice.
    """

    goals: ClassVar[tuple[str, ...]] = ("best", "best feasible", "front")
    minds_cases: ClassVar[bool] = True

    def ask(self, task: Task, state: State, key: PRNGKeyArray) -> Int[Array, ""]:
        return argmax(-state.counts, key)


def _as_weights(given: ArrayLike) -> Array:
    weights = as_floats(getattr(given, "weights", given), "weights")
    require(weights, lambda w: w >= 0, "weights must not be negative")
    require(weights, lambda w: np.sum(w) > 0, "weights must have a positive sum")
    return weights / weights.mean()


class Static(FixedPolicy):
    """Sample in fixed proportions, after the one or two observations that an estimate needs.

    The next observation goes to the largest `weight_i / (count_i + 1/2)`: Webster's apportionment,
    which keeps the proportions at every budget on the way.

    Args:
        weights: One non-negative number an alternative, on any scale; or an `Allocation`.
        rule: Replaces the plug-in final choice.
    """

    weights: Float[Array, " k"] = eqx.field(converter=_as_weights)
    goals: ClassVar[tuple[str, ...]] = Equal.goals
    minds_cases: ClassVar[bool] = True

    def prepare(self, task: Task, budget: Int[Array, ""]) -> Self:
        if self.weights.shape != (task.size,):
            raise ValueError(
                f"weights has shape {self.weights.shape}, but there are {task.size} alternatives."
            )
        return super().prepare(task, budget)

    def ask(self, task: Task, state: State, key: PRNGKeyArray) -> Int[Array, ""]:
        claim = among_unfinished(task, state, self.weights / (state.counts + 0.5))
        return argmax(jnp.where(state.missing > 0, -state.counts, claim), key)
