"""What the observations say of each cell while a policy samples."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax.feasibility.task import FeasibilityTask
from rsjax.inference import records
from rsjax.inference.constants import runs_to_trust
from rsjax.inference.data import Data, Summary
from rsjax.inference.model import Follower
from rsjax.inference.reliance import only_averages
from rsjax.numerics.arrays import finite, put, take


class Gap(NamedTuple):
    """A cell's count, its estimated gap, and the deviation of one observation's effect on that."""

    count: Int[Array, "*cells"]  # type: ignore[assignment]
    mean: Float[Array, "*cells"]
    sd: Float[Array, "*cells"]


class Readings(NamedTuple):
    """The model's data, and each cell's gap and deviation where they are costly to compute."""

    data: Data
    cached: tuple[Float[Array, " cells"], Float[Array, " cells"]] | None

    @classmethod
    def empty(cls, task: FeasibilityTask) -> Self:
        """The readings before any observation."""
        zeros = jnp.zeros_like(task.threshold)
        return cls(
            records.no_data(task.model), None if only_averages(task.model) else (zeros, zeros)
        )

    def gaps(self, task: FeasibilityTask) -> Gap:
        """Every cell's gap."""
        return Gap(self.data.counts, *self.cached or _measure_all(task, self.data.summaries))

    def add(
        self, task: FeasibilityTask, cell: Array, y: Array, n0: Int[Array, ""]
    ) -> tuple["Readings", Gap]:
        """The readings with one more observation, and the cell's own gap.

        That counts the observations behind its estimate, which may lag a little.
        """
        model = task.model
        follower = Follower(
            self.cached, lambda rows, _: _measure_all(task, rows), n0, jnp.asarray(False)
        )
        data, summary, cached = records.learn(model, self.data, cell, y, follower)
        data = data._replace(summaries=put(data.summaries, cell, summary))
        own = _measure(task, summary, cell)
        count = (
            summary.moments.count
            if cached is None
            else take(model.family.fitted_counts(data), cell)
        )
        return Readings(data, cached and put(cached, cell, own)), Gap(count, *own)

    def reserve(self, task: FeasibilityTask, action: Array) -> "Readings":
        """The readings with an action's observations counted."""
        summaries = self.data.summaries
        count = summaries.moments.count.at[jnp.stack(task.cells_of(action))].add(1)
        summaries = summaries._replace(moments=summaries.moments._replace(count=count))
        return self._replace(data=self.data._replace(summaries=summaries))

    def is_proportion(self, task: FeasibilityTask, cell: Array) -> Bool[Array, ""]:
        """Whether an estimate is a share of successes that is compared with a chance."""
        threshold = task.threshold[cell]
        scores = task.model.family.scores(task.model, self.data, cell)
        is_chance = (threshold > 0) & (threshold < 1)
        if task.test.is_rate or scores is None:
            return is_chance & task.test.is_rate
        own = take(scores, cell % len(scores.mean))
        return is_chance & own.is_rate & (own.low == 0) & (own.high == 1)

    def working_sd(self, task: FeasibilityTask, row: Gap, cell: Array) -> Float[Array, ""]:
        """The standard deviation that a policy should plan with.

        A proportion's is taken two thirds of the way to the threshold. `gap^2 / (2 sd^2)` is then
        its Kullback-Leibler divergence to third order, and is finite before the first success.
        """
        if not task.may_mislead:
            return row.sd
        between = task.threshold[cell] + task.sign[cell] * row.mean / 3
        binomial = jnp.sqrt(jnp.maximum(between * (1 - between), 0))
        return jnp.where(self.is_proportion(task, cell), binomial, row.sd)

    def working_sds(self, task: FeasibilityTask, gaps: Gap) -> Float[Array, " cells"]:
        """`working_sd` for every cell."""
        return jax.vmap(lambda *row: self.working_sd(task, *row))(gaps, jnp.arange(task.cells))


def _measure(task: FeasibilityTask, summary: Summary, cell: Array) -> tuple[Array, Array]:
    value, covariance = task.model.estimates_of(summary, cell, guard=True)
    own = cell % len(value) if len(value) > 1 else 0
    gap = jnp.where(summary.moments.count > 0, task.gap(cell, value[own]), 0)
    return finite(gap), jnp.sqrt(finite(covariance[own, own])) if task.sd is None else task.sd[cell]


def _measure_all(task: FeasibilityTask, summaries: Summary) -> tuple[Array, Array]:
    return task.model.each(lambda *row: _measure(task, *row), summaries)


def must_wait(task: FeasibilityTask, row: Gap, risk: Array | float) -> Bool[Array, ""]:
    """Whether an estimate shows no spread, and is too young for that to be believed."""
    return task.may_mislead & (row.sd <= 0) & (row.count < runs_to_trust(risk))
