"""The default model for a plain mean, which assumes no more than Student's t does."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.inference.data import Data, Rows
from rsjax.inference.estimand import COCHRAN, Estimand
from rsjax.inference.marginals import is_binary
from rsjax.inference.model import Index
from rsjax.inference.parametric.closed_forms import NormalFamily
from rsjax.inference.records import by_quantity


class _Marks(NamedTuple):
    """An output, its negative, and 1 unless it is a zero or a one. Stacked, they cost a launch."""

    high: Float[Array, "*batch"]
    negated_low: Float[Array, "*batch"]
    not_binary: Float[Array, "*batch"]

    @classmethod
    def of(cls, y: Float[Array, "*batch"]) -> "_Marks":
        return cls(y, -y, (~is_binary(y)).astype(y.dtype))


class SampleMean(NormalFamily):
    """Student's t, or a rate while every output is 0 or 1.

    Its memory is the greatest of each quantity's `_Marks`, over all alternatives.
    """

    def start(self, task: Estimand) -> _Marks:
        return _Marks(*(jnp.full(task.quantities, -jnp.inf, task.dtype) for _ in _Marks._fields))

    def observe(self, task: Estimand, memory: _Marks, index: Index, y: Array) -> _Marks:
        return by_quantity(task, jnp.maximum, memory, index, _Marks.of(y))

    def observe_block(
        self, task: Estimand, memory: _Marks, indices: Array, y: Array, size: Index
    ) -> _Marks:
        def greatest(old: Array, new: Array) -> Array:
            return jnp.maximum(old, jnp.max(jnp.where(jnp.arange(len(y)) < size, new, -jnp.inf)))

        return jax.tree.map(greatest, memory, _Marks.of(y))

    def is_rate(self, task: Estimand, data: Data, index: Array) -> Array | None:
        # A policy that keeps the summaries by itself has not looked.
        return None if data.memory is None else data.memory.not_binary[index % task.quantities] <= 0

    def fit(self, task: Estimand, rows: Rows) -> Data | None:
        data = super().fit(task, rows)
        marks = _Marks(*(column.max(axis=0) for column in _Marks.of(rows.values)))  # type: ignore[arg-type]
        return data and data._replace(memory=marks)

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


def _least_skewness(task: Estimand, data: Data) -> Float[np.ndarray, " k"]:
    """A lower bound on the size of each sample's skewness; 0 for a rate.

    Outputs that reach no further than `d` from their mean on one side have a skewness of at least
    `sd / d - d / sd` towards the other, by Cauchy and Schwarz's inequality.
    """
    moments, memory = jax.device_get((data.summaries.moments, data.memory))
    high, negated_low, not_binary = (x[np.arange(task.size) % task.quantities] for x in memory)
    sd, origin = np.sqrt(moments.squares / np.maximum(moments.count, 1)), moments.origin
    reach = np.minimum(high - origin - moments.offset, negated_low + origin + moments.offset)
    bounded = (not_binary > 0) & (reach > 0) & (reach < sd) & (sd < np.inf)
    ratio = np.where(bounded, sd, 1) / np.where(bounded, reach, 1)
    return ratio - 1 / ratio
