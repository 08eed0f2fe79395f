"""The estimates and errors on which every test rests.

The methods take NumPy arrays as well as JAX's, so that a stopping rule can run after each
observation without launching a program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rsjax.inference.marginals import Ranked
from rsjax.numerics.arrays import computed_once, namespace

_MOST_JUDGES, _MOST_COMPARED = 64, 1024


class Evidence(NamedTuple):
    """Every alternative's signed criteria; column 0 is the objective.

    Attributes:
        value: The estimates.
        centre: The middles of their posteriors, from which the errors are measured.
        error: Their variances; infinite where there is no estimate.
        freedom: The degrees of freedom of those.
        counts: The observations behind them.
        root: A root of the correlation of the objectives' errors, if they are not independent. It
            keeps a small difference of large errors, which a correlation near 1 rounds away.
    """

    value: Float[Array, "k c"]
    centre: Float[Array, "k c"]
    error: Float[Array, "k c"]
    freedom: Float[Array, "k c"]
    counts: Int[Array, " k"]
    root: Float[Array, "k m"] | None

    def margins(self, slack: ArrayLike = 0.0) -> Float[Array, "k c-1"]:
        """By how many normal deviates each constraint is met, when this much is forgiven."""
        return deviates(self.centre[:, 1:] + slack, self.error[:, 1:], self.freedom[:, 1:])

    def leads(self, leader: Int[Array, ""], slack: ArrayLike = 0.0) -> Float[Array, " k"]:
        """By how many normal deviates `leader`'s objective, plus `slack`, is above each one's."""
        xp, known = namespace(self, leader), self.error[:, 0] < np.inf
        centre = xp.where(known, self.centre[:, 0], 0)
        return deviates(centre[leader] - centre + slack, *self.apart(leader))

    def apart(self, one: Int[Array, ""] | int) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The variance of each objective's difference from one's, and its degrees of freedom."""
        xp, error = namespace(self, one), self.error[:, 0]
        freedom = xp.maximum(self.freedom[:, 0], xp.finfo(error.dtype).eps)
        finite = xp.where(xp.isfinite(error), error, 0)
        total, both = error + error[one], finite + finite[one]
        # Welch and Satterthwaite's degrees of freedom; for pairs, those of the fewer.
        part = finite / xp.where(both > 0, both, 1)
        inverse = part**2 / freedom + (1 - part) ** 2 / freedom[one]
        if self.root is not None:
            rows = xp.sqrt(finite)[:, None] * self.root
            total = xp.where(total < xp.inf, xp.sum((rows - rows[one]) ** 2, axis=1), total)
            inverse = xp.maximum(inverse, 1 / xp.minimum(freedom, freedom[one]))
        return total, 1 / xp.maximum(inverse, xp.finfo(error.dtype).tiny)

    def correlation_with(self, one: Int[Array, ""]) -> Float[Array, " k"]:
        """That of each objective's error with one's."""
        if self.root is None:
            return jnp.zeros_like(self.error[:, 0])
        return jnp.sum(self.root * self.root[one], axis=1)


def deviates(margin: Array, error: Array, freedom: Array) -> Array:
    """The normal deviate that is as extreme as Student's t, or a little less.

    It is `sqrt((freedom - 1/2) log(1 + t**2 / freedom))`, from Wallace's "Bounds on Normal
    Approximations to Student's and the Chi-square Distributions". A margin of exactly 0 that has no
    error is met.
    """
    xp = namespace(margin, error, freedom)
    limits, known = xp.finfo(error.dtype), xp.isfinite(error)
    t = xp.where(known, margin, 0) / xp.sqrt(xp.where(known & (error > 0), error, 1))
    freedom = xp.clip(freedom, 1, 1 / limits.eps)
    squared = (freedom - 0.5) * xp.log1p(xp.minimum(xp.abs(t), limits.max**0.25) ** 2 / freedom)
    z = xp.sign(t) * xp.sqrt(squared)
    return xp.where(error > 0, z, xp.where(margin >= 0, xp.inf, -xp.inf))


def rounding(value: Array, error: Array) -> Array:
    """A difference that only the order of the arithmetic can have made.

    That is a few units in the last place, or else the second half of a standard error's digits.
    """
    eps, stderr = jnp.finfo(value.dtype).eps, jnp.sqrt(error)
    found = jnp.where(
        stderr > 4 * eps * jnp.abs(value), eps**0.5 * stderr, 4 * eps * jnp.abs(value)
    )
    return jnp.where(found < jnp.inf, found, 0)


def met(margin: Array, error: Array, bound: ArrayLike = 0.0) -> Array:
    """The margins over a bound, with those that are only `rounding` made zero."""
    return jnp.where(jnp.abs(margin) <= rounding(margin + bound, error), 0, margin)


def tied(value: Float[Array, " k"], error: Float[Array, " k"]) -> Float[Array, " k"]:
    """The estimates, with those that differ only by `rounding` made equal."""
    value, slack = computed_once(value), rounding(value, error)
    if len(value) > _MOST_COMPARED:  # Only ties for the lead are settled.
        return jnp.where(jnp.nanmax(value) - value <= slack, jnp.nanmax(value), value)
    near = jnp.abs(value - value[:, None]) <= jnp.minimum(slack, slack[:, None])
    return jnp.max(jnp.where(near, value[:, None], value), axis=0)


def contenders(
    evidence: Evidence, level: Float[Array, ""], top: int, ranks: Ranked | None = None
) -> Bool[Array, " k"]:
    """Gupta's subset: all but those that are infeasible, or beaten, beyond a Bonferroni bound.

    Among ties the `ranks`, here signed, must rule one out too.
    """
    value, error = evidence.centre, evidence.error
    size, constraints = value.shape[0], value.shape[1] - 1
    tests = top * (max(size - 1, 1) + constraints + (size if constraints else 0))
    z, margins = -ndtri((1 - level) / tests), evidence.margins()
    if ranks is not None:
        low, high = ranks.ends(z)
        margins = jnp.where((ranks.tied & (low < 0) & (high >= 0))[:, 1:], 0, margins)
    sure = jnp.all(margins >= z, axis=1) & jnp.isfinite(error[:, 0])
    # Whatever is beaten at all is almost always beaten by one of the highest lower bounds.
    low = jnp.where(sure, value[:, 0] - z * jnp.sqrt(error[:, 0]), -jnp.inf)
    judges = jax.lax.top_k(low, min(size, max(_MOST_JUDGES, top)))[1]

    def beats(count: Array, judge: Array) -> tuple[Array, None]:
        ahead = (evidence.leads(judge) > z) & (value[judge, 0] > value[:, 0])
        if ranks is not None:
            apart = ranks.gains(judge, z, evidence.correlation_with(judge))[1] < 0
            ahead &= apart | ~(ranks.tied[judge, 0] | ranks.tied[:, 0])
        return count + (sure[judge] & ahead), None

    beaten = jax.lax.scan(beats, jnp.zeros(size, jnp.int32), judges)[0]
    return jnp.all(margins >= -z, axis=1) & (beaten < top)
