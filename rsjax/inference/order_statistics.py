"""What a sample quantile's influence function does not show.

That function smooths the quantile over a window of ranks, but the estimate is one order statistic.
The difference is small for one alternative with outputs that vary freely. It matters once pairing
has cancelled the smooth part, and where the outputs take only a few values.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from rsjax.inference.data import Data, Estimates
from rsjax.inference.estimand import Estimand
from rsjax.inference.marginals import DEVIATES, Ranked
from rsjax.stats.influence import plug_in, unsmoothed
from rsjax.stats.observed import JointObserved, Names, Observed
from rsjax.stats.sketch import Points

_SHIFTS = np.linspace(-1, 1, 16)


def reads_order_statistics(task: Estimand) -> bool:
    """Whether a criterion reads a quantile of the observations themselves."""
    return not task.assumes_family and any("icdf" in usage.asks for usage in task.surveys)


def roughness(
    task: Estimand, points: Points, index: Int[Array, ""], reach: ArrayLike = 1.0
) -> Float[Array, "c shifts"]:
    """Rows whose products are the covariances of the errors that smoothing leaves out.

    They are how the criteria stray from a straight line across this share of the window. Two
    alternatives stray together as far as their cases keep their ranks.
    """
    shifts = jnp.asarray(_SHIFTS, task.dtype)

    def at(shift: Array) -> Array:
        criteria = unsmoothed(task.criteria_of(index), shift)
        return plug_in(criteria, task.outputs, points, points.count)

    found = jax.vmap(at)(shifts * reach).T
    found -= found[:, :1]  # So that a constant leaves no rounding.
    slope = jnp.sum(found * shifts, axis=1, keepdims=True) / jnp.sum(shifts**2)
    rest = found - jnp.mean(found, axis=1, keepdims=True) - slope * shifts
    return jnp.nan_to_num(rest, posinf=0, neginf=0) / (len(shifts) - 2) ** 0.5


def ranked(
    task: Estimand,
    points: Points,
    apart: dict[int, Points],
    index: Int[Array, ""],
    tails: Float[Array, " c"],
) -> Ranked:
    """An alternative's `Ranked`, where `tails` are the chances beyond the criteria's levels.

    Merging whole runs blurs ties, so the outputs that were also kept `apart` are read from there.
    """

    def observed(own: Points, names: Names = None) -> Observed | JointObserved:
        return own.weighted(names, own.sizes / own.count, own.count)

    outputs = observed(points, task.outputs)
    if isinstance(outputs, JointObserved):
        outputs = outputs.with_marginals({n: cast(Observed, observed(apart[n])) for n in apart})
    criteria, middle = task.criteria_of(index), len(DEVIATES) // 2
    found = jax.vmap(lambda z: criteria(outputs.ranked(z)))(jnp.asarray(DEVIATES, task.dtype))
    # Four deviates span one error of rank, so they are different runs unless the tail is thin.
    near = found[middle - 5 : middle + 6]
    coarse = [[apart.get(n, points).coarse for n in usage.quantiles] for usage in task.surveys]
    exact = jnp.stack([~jnp.any(jnp.array(own or [True])) for own in coarse])
    tied = exact & jnp.any(near[:-4] == near[4:], axis=0)
    # Ranks know nothing beyond the sample, so two of their errors must stay within it.
    within = points.count * tails >= 4 * (1 - tails)
    alone = np.array([usage.is_one_quantile for usage in task.surveys])
    rising = jnp.where(found[0] > found[-1], found[::-1], found)
    return Ranked(rising.T, tied, tied & within & alone)


def unsmoothed_at_bounds(task: Estimand, data: Data, found: Estimates, compared: bool) -> Estimates:
    """Smoothing helps to rank equal medians, but would put a median of 4 short of a bound of 4."""
    if (ranks := task.family.ranked(data)) is None or not task.family.adjustments:
        return found
    bounded = (np.arange(len(task.signs)) > 0) & task.has_constraints | (not compared)
    own = ranks.discrete & bounded
    return found._replace(
        value=jnp.where(own, ranks.middle, found.value),
        centre=jnp.where(own, ranks.middle, jnp.asarray(found.centre)),
    )
