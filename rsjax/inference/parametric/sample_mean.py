"""The default model for a plain mean, which assumes no more than Student's t does."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.inference.data import Data, Rows
from rsjax.inference.estimand import COCHRAN, Estimand
from rsjax.inference.marginals import is_binary
from rsjax.inference.model import Index
from rsjax.inference.parametric.closed_forms import NormalFamily
from rsjax.numerics.arrays import AnyArray, namespace, put, take


class SampleMean(NormalFamily):
    """Student's t, or a rate while every output is 0 or 1.

    Its memory is the greatest of each quantity's `_marks`, over all alternatives.
    """

    def start(self, task: Estimand) -> Float[Array, "quantities 3"]:
        return jnp.full((task.quantities, 3), -jnp.inf, task.dtype)

    def observe(self, task: Estimand, memory: Array, index: Index, y: Array) -> Array:
        if task.quantities == 1:
            return jnp.maximum(memory, _marks(y))
        row = index % task.quantities
        return put(memory, row, jnp.maximum(take(memory, row), _marks(y)))

    def observe_block(
        self, task: Estimand, memory: Array, indices: Array, y: Array, size: Index
    ) -> Array:
        marks = jnp.where(jnp.arange(len(y))[:, None] < size, _marks(y), -jnp.inf)
        return jnp.maximum(memory, jnp.max(marks, axis=0))

    def is_rate(self, task: Estimand, data: Data, index: Array) -> Array | None:
        # A policy that keeps the summaries by itself has not looked.
        return None if data.memory is None else data.memory[index % task.quantities, 2] <= 0

    def fit(self, task: Estimand, rows: Rows) -> Data | None:
        data = super().fit(task, rows)
        return data and data._replace(memory=_marks(rows.values).max(axis=0))

    def cautions(self, task: Estimand, data: Data, labels: Sequence[object]) -> list[str]:
        """Cochran's rule, on a skewness that the runs are sure to have, and chance cannot give."""
        if data.memory is None or (data.first_runs is not None and not task.paired):
            return []  # First runs get a whole test of normality.
        counts, skewness = np.asarray(data.counts), _least_skewness(task, data)
        squared = skewness**2 * (counts != task.most_runs)
        # A normal sample's skewness has a variance of at most 6 / n; this asks for four errors.
        doubted = (counts < COCHRAN * squared) & (counts * squared > 4**2 * 6)
        worst = int(np.argmax(doubted * squared / np.maximum(counts, 1)))
        return [
            f"The mean of {labels[worst]} turns on a few of its {counts[worst]:,} outputs, whose "
            f"skewness is at least {skewness[worst]:.1f}, so intervals and chances may be too "
            f"sure. Take at least {COCHRAN * squared[worst]:,.0f} of each contender, or name a "
            "family= that fits."
        ] * bool(doubted.any())


def _marks(y: Float[AnyArray, "*batch"]) -> Float[AnyArray, "*batch 3"]:
    """An output, its negative, and 1 unless it is a zero or a one."""
    return namespace(y).stack([y, -y, (~is_binary(y)).astype(y.dtype)], axis=-1)


def _least_skewness(task: Estimand, data: Data) -> Float[np.ndarray, " k"]:
    """A lower bound on the size of each sample's skewness; 0 for a rate.

    Outputs that reach no further than `d` from their mean on one side have a skewness of at least
    `sd / d - d / sd` towards the other, by Cauchy and Schwarz's inequality.
    """
    moments, memory = jax.device_get((data.summaries.moments, data.memory))
    high, negated_low, not_binary = memory[np.arange(task.size) % task.quantities].T
    sd, origin = np.sqrt(moments.squares / np.maximum(moments.count, 1)), moments.origin
    reach = np.minimum(high - origin - moments.offset, negated_low + origin + moments.offset)
    bounded = (not_binary > 0) & (reach > 0) & (reach < sd) & (sd < np.inf)
    ratio = np.where(bounded, sd, 1) / np.where(bounded, reach, 1)
    return ratio - 1 / ratio
