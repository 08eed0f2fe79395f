"""The base of policies that weigh several criteria: constraints, or objectives."""

from types import ModuleType
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.inference.constants import working_variance
from rsjax.inference.data import Summary
from rsjax.numerics import random
from rsjax.numerics.arrays import finite, put
from rsjax.numerics.small_matrices import diagonal
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


class AllCriteria(NamedTuple):
    """Every alternative's signed criteria, and their covariance for one observation."""

    value: Float[Array, "k c"]
    covariance: Float[Array, "k c c"]
    extra: PyTree = None


class CriteriaPolicy(ScorePolicy):
    """A `ScorePolicy` whose memory holds the `AllCriteria` of all criteria."""

    allows_common_random_numbers: ClassVar[bool] = True
    _longest_first_stage: ClassVar[int] = 12

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        zeros = jnp.zeros((task.size, len(task.signs)), task.dtype)
        memory = AllCriteria(zeros, zeros[:, :, None] * zeros[:, None])
        return super().start(task, budget, key)._replace(memory=memory)

    def absorb(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        row = tuple(map(finite, task.estimates_of(summary, action, guard=True)))
        value, covariance = put(state.memory[:2], action, row)
        memory = AllCriteria(value, covariance, state.memory.extra)
        return super().absorb(task, state, action, summary)._replace(memory=memory)

    def revise(self, task: Task, state: State) -> State:
        rows = task.each(lambda s, i: task.estimates_of(s, i, guard=True), state.summaries)
        memory = AllCriteria(finite(rows[0]), finite(rows[1]), state.memory.extra)
        return super().revise(task, state)._replace(memory=memory)

    def estimates(self, state: State) -> tuple[Float[Array, "k c"], Float[Array, "k c c"]]:
        """The values and covariances, with every variance positive."""
        value, covariance, _ = state.memory
        missing = working_variance(diagonal(covariance), state.counts, value) - diagonal(covariance)
        return value, covariance + missing[:, :, None] * jnp.eye(value.shape[1], dtype=value.dtype)

    def _owed(self, task: Task, state: State) -> Bool[Array, " k"]:
        # Among several criteria, an objective that varies nowhere is a known price.
        price = bool(task.others) & jnp.all(state.variance <= 0)
        return super()._owed(task, state) & ~price

    def _usual_first_stage(self, task: Task, equal_share: Array, xp: ModuleType) -> Array:
        return xp.clip(equal_share // 3, 1, self._longest_first_stage)


def remembering(state: State, extra: PyTree) -> State:
    """The state with what a `CriteriaPolicy` keeps beside its estimates."""
    return state._replace(memory=state.memory._replace(extra=extra))


def one_of_two(
    task: Task,
    threat: Int[Array, ""],
    partner: Int[Array, ""],
    chance: Float[Array, ""],
    key: PRNGKeyArray,
    costs: Float[Array, " k"] | None = None,
) -> Float[Array, " k"]:
    """Scores that pick the partner with this chance, and otherwise the threat.

    With costs, the odds are for each unit of cost.
    """
    if costs is not None:
        chance *= costs[threat] / (chance * costs[threat] + (1 - chance) * costs[partner])
    chosen = jnp.where(random.uniform(key, (), task.dtype) < chance, partner, threat)
    return (jnp.arange(task.size) == chosen).astype(task.dtype)
