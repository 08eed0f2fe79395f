"""Gao and Chen's allocation of a fixed budget."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from rsjax.feasibility.model.evidence import Readings
from rsjax.feasibility.model.posterior import assessed
from rsjax.feasibility.policies.base import CellPolicy
from rsjax.feasibility.result import FeasibilityResult, Reason, summarise
from rsjax.feasibility.task import FeasibilityTask, least_sampled
from rsjax.inference.constants import is_owed_runs
from rsjax.numerics.arrays import as_count
from rsjax.numerics.tracing.control import either


class _Turn(NamedTuple):
    readings: Readings
    current: Int[Array, ""]
    left: Int[Array, ""]
    taken: Int[Array, ""]
    valid: Bool[Array, ""]


class GC(CellPolicy[_Turn]):
    """Spend a budget so that all systems become equally unlikely to be misjudged.

    After the first stage, each batch goes to the system with the least evidence
    `n (mean - threshold)^2 / variance`. In the limit the counts are proportional to
    `variance / (mean - threshold)^2`, which maximises the rate at which the probability of any
    error falls. For another utility the mean is its estimate, and the variance its model's. A
    system that shows no spread keeps a modest share of the budget.

    With several constraints, a system that looks feasible is as safe as its weakest constraint,
    and that one is sampled. One that looks infeasible has the sum of the evidence of the
    constraints that it violates, and the clearest of them is sampled.

    This rule is derived from that limit, and was not checked against the source's own steps. It
    does not match the figures that He and Kim report for GC: with their batch of 5 and `n0=5`, all
    verdicts are right less often, by 0.04 to 0.08. They do not state their first stage.

    Args:
        n0: The first stage, for each constraint of each system.
        batch: The number of observations that each later decision allocates.

    References:
        Gao and Chen, "Efficient Feasibility Determination With Multiple Performance Measure
        Constraints".
    """

    n0: Int[Array, ""]
    batch: Int[Array, ""]

    def __init__(self, n0: ArrayLike = 5, batch: ArrayLike = 1) -> None:
        self.n0 = as_count(n0, "n0")
        self.batch = as_count(batch, "batch")

    def prepare(self, task: FeasibilityTask, budget: Int[Array, ""]) -> Self:
        task.check_budget(budget, task.first_stage(self.n0, if_known=1))
        return self

    def start(self, task: FeasibilityTask, budget: Int[Array, ""], key: PRNGKeyArray) -> _Turn:
        zero = jnp.zeros((), jnp.int32)
        return _Turn(Readings.empty(task), zero, zero, zero, task.is_valid(budget, self.n0))

    def ask(self, task: FeasibilityTask, state: _Turn, key: PRNGKeyArray) -> Array:
        # All replications agree on this test, so it stays a real branch under vmap.
        cell = either(
            state.left > 0, lambda: state.current, lambda: self._neediest(task, state.readings)
        )
        return task.action(cell)

    def _neediest(self, task: FeasibilityTask, readings: Readings) -> Int[Array, ""]:
        gaps = readings.gaps(task)
        sd = readings.working_sds(task, gaps)
        clarity = jnp.where(sd > 0, (gaps.mean / sd) ** 2, jnp.inf)
        evidence = gaps.count * clarity
        if task.constraints > 1:
            evidence = _pooled(task, evidence, clarity, gaps.mean > 0)
        if task.may_mislead:
            owed = is_owed_runs(gaps.sd, gaps.count, gaps.count.sum())
            evidence = jnp.where(owed, 0.0, evidence)
        evidence = jnp.where(gaps.count < self.n0, -1.0, evidence)
        return least_sampled(gaps.count, evidence == evidence.min())

    def tell_cell(self, task: FeasibilityTask, state: _Turn, cell: Array, y: Array) -> _Turn:
        return state._replace(readings=state.readings.add(task, cell, y, self.n0)[0])

    def tell(self, task: FeasibilityTask, state: _Turn, action: Array, y: Array) -> _Turn:
        return self._counted(task, super().tell(task, state, action, y), action)

    def reserve(self, task: FeasibilityTask, state: _Turn, action: Array) -> _Turn:
        reserved = state._replace(readings=state.readings.reserve(task, action))
        return self._counted(task, reserved, action)

    def decide(self, task: FeasibilityTask, state: _Turn, key: PRNGKeyArray) -> FeasibilityResult:
        found = assessed(task, state.readings.data)
        return summarise(
            task,
            found,
            meets=found.gap <= 0,
            reason=jnp.full(task.systems, Reason.BUDGET.value),
            valid=state.valid,
        )

    def _counted(self, task: FeasibilityTask, state: _Turn, action: Array) -> _Turn:
        """The state with one observation fewer left in the batch."""
        taken, opens = state.taken + 1, state.left == 0
        left = jnp.where(taken > self.n0 * task.streams, self.batch - 1, 0)
        return state._replace(
            current=jnp.where(opens, task.cells_of(action)[0], state.current),
            left=jnp.where(opens, left, state.left - 1),
            taken=taken,
        )


def _pooled(task: FeasibilityTask, evidence: Array, clarity: Array, violated: Array) -> Array:
    """Each infeasible-looking system's evidence, put on its clearest violation alone."""
    evidence, violated = task.by_system(evidence), task.by_system(violated)
    total = jnp.where(violated, evidence, 0).sum(axis=1, keepdims=True)
    clarity = jnp.where(violated, task.by_system(clarity), -1)
    pooled = jnp.where(clarity == clarity.max(axis=1, keepdims=True), total, jnp.inf)
    return jnp.where(violated.any(axis=1, keepdims=True), pooled, evidence).ravel()
