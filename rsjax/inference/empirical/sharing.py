"""The errors of tails, and sharing their shape between alternatives as far as the data agree.

Alternative `i` has the excess `e_i` over a normal look-alike (`influence.Shape`), measured with
the variance `s_i**2`. The true excesses are taken as `N(mu, tau**2)`, so each estimate moves
towards `mu` by `s_i**2 / (tau**2 + s_i**2)` of the way, which fades as its data grow. The prior on
`mu` is flat, and that on the typical shrinkage is uniform (Daniels, "A Prior for the Variance in
Hierarchical Models"). The logs of the variances are shared in the same way.

Two things keep unlike shapes apart before their tails can show it. The excess may follow the log of
the spread, with a normal slope whose prior deviation is the mean excess: an elasticity of about 1.
And the shrinkage must explain the bulks' shapes too, which are measured far better, and can be no
more than the variances allow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax.inference.data import Fit
from rsjax.numerics.small_matrices import diagonal
from rsjax.numerics.tracing.control import set_apart
from rsjax.stats.influence import Influence, Shape

# Edges for the typical shrinkage, which crowd towards 0, where plain differences put it.
_EDGES = np.array([0, *2.0 ** np.array([-22, -18, -14, -10, -8, -6, -4, -3, -2, -1]), 3 / 4, 1])
# For normal outputs, mean + c sd has the variance (1 + c**2 / 2) / (1 + c)**2 in squared units.
_LEAST_NORMAL_VARIANCE = 1 / 3  # At c = 2.


def degrees_of_freedom(count: Array, kurtosis: Array) -> Array:
    """Satterthwaite's, for a sample variance: its relative variance is 2 over these."""
    n = jnp.maximum(count, 2)
    return jnp.maximum(2 / (jnp.maximum(kurtosis - 3, 0) / n + 2 / (n - 1)), 1)


def fits(
    own: Influence,
    shape: Shape,
    counts: Float[Array, " k"],
    tails: Float[Array, " m"],
    reads_tail: tuple[bool, ...],
    shares: tuple[bool, ...],
    quantiles: tuple[bool, ...],
) -> Fit:
    """The fits of all alternatives, where `tails` are the chances beyond each unknown's level."""
    n = jnp.maximum(counts, 1)[:, None]
    freedom = degrees_of_freedom(n, own.kurtosis)
    fit = Fit(own.value, own.covariance, jnp.zeros_like(own.value), own.skewness, freedom)
    if not any(reads_tail):
        return fit
    shape = _steadier(own, shape, n) if any(shares) else jax.tree.map(lambda x: x[:, 1], shape)
    member = (shape.unit > 0) & (n > 1) & np.array(reads_tail)
    unit = jnp.where(member, shape.unit, 1)
    variance, reached = diagonal(own.covariance) / unit**2, n * tails
    # A sample that has not reached the tail shows no variance there. A normal's is given the weight
    # of one observation in the tail (Kass and Wasserman's unit information), if it is larger.
    total = jnp.maximum(variance, (reached * variance + _LEAST_NORMAL_VARIANCE) / (reached + 1))
    freedom = jnp.minimum(freedom, 1 + 2 * reached)
    fit = fit._replace(freedom=jnp.where(member, freedom, fit.freedom))
    if any(shares):
        most = jnp.where(np.array(quantiles), _freedom_of_density(n, tails), n)
        fit, total = _shared(fit, own, shape, total, n, member & np.array(shares), most)
    total *= unit**2
    rescale = jnp.where(member & (variance > 0), jnp.sqrt(total / diagonal(own.covariance)), 1)
    covariance = own.covariance * rescale[:, :, None] * rescale[:, None, :]
    on_diagonal = member[:, :, None] & np.eye(len(shares), dtype=bool)
    return fit._replace(covariance=jnp.where(on_diagonal, total[:, :, None], covariance))


def _freedom_of_density(n: Array, tails: Array) -> Array:
    """That of a quantile's variance, which rests on the few gaps between the runs around it.

    Gaps are exponential. A window that reaches m runs each way averages them with a relative
    variance of 3 / (5 m), under Epanechnikov's kernel, and the variance is their square.
    """
    reach = 2 * jnp.sqrt(n * tails * (1 - tails))
    return jnp.maximum(2 / (4 * 3 / (5 * reach)), 1)


def _shared(
    fit: Fit,
    own: Influence,
    shape: Shape,
    variance: Array,
    n: Array,
    member: Bool[Array, "k m"],
    most_freedom: Array,
) -> tuple[Fit, Float[Array, "k m"]]:
    """The fit with shared tails, and its variances in squared units."""
    weights, unit = jnp.where(member, n, 0), jnp.where(member, shape.unit, 1)
    errors = diagonal(own.covariance) / unit**2, shape.variance, shape.slope * shape.variance
    each = jnp.stack([own.skewness, own.kurtosis, shape.excess, *errors])
    pooled = jnp.sum(weights * jnp.where(member, each, 0), 1) / jnp.maximum(jnp.sum(weights, 0), 1)
    skewness, kurtosis, excess, of_estimate, of_excess, of_both = pooled
    # Set apart, the three hierarchical models share their kernels.
    given, flat = functools.partial(set_apart, _given_shrinkage), 0 * weights
    # A sample that has missed the tail has a low estimate and a low variance at once.
    freedom = jnp.minimum(degrees_of_freedom(n, kurtosis), most_freedom)
    variances = given(jnp.log(variance), 2 / freedom, member, flat)
    change, left, common = set_apart(_shrink, variances)
    total = variance * jnp.exp(change + (left + common) / 2)
    noise = total * (of_excess / jnp.where(of_estimate > 0, of_estimate, 1))
    slope, shrinks = of_both / jnp.where(of_excess > 0, of_excess, 1), member & (noise > 0)
    measured = shrinks & (shape.bulk_variance > 0)
    bulks = given(shape.bulk, jnp.where(measured, shape.bulk_variance / n, 1), measured, flat)
    covariate = excess * jnp.log(unit)
    excesses = given(shape.excess, jnp.where(shrinks, noise / n, 1), shrinks, covariate)
    # Unlike variances show unlike shapes. Like ones show little, so never add to the shrinkage.
    against = jax.lax.cummax(variances.evidence, axis=0, reverse=True)
    evidence = excesses.evidence + bulks.evidence + against
    moved, rest, mutual = set_apart(_shrink, excesses._replace(evidence=evidence))
    # Sharing removes only the part of the error that the excess explains, and the skew with it.
    kept = jnp.where(shrinks, 1 - slope**2 * (noise - rest * n) / total, 1)
    return Fit(
        own.value + jnp.where(shrinks, unit * slope * moved, 0),
        own.covariance,
        jnp.where(shrinks, (unit * slope) ** 2 * mutual * n, 0),
        jnp.where(member, skewness * jnp.minimum(kept, 1), own.skewness),
        jnp.where(member, jnp.maximum(2 / (left + common), 1), fit.freedom),
    ), jnp.where(member, total * kept, variance)


def _steadier(own: Influence, shape: Shape, n: Float[Array, "k 1"]) -> Shape:
    """The shapes by whichever measure of spread leaves more of the error for sharing to remove.

    That is the standard deviation for outputs near the normal, and the other for a long tail.
    """
    variance = diagonal(own.covariance)[:, None]
    removable = (
        (shape.slope * shape.unit) ** 2 * shape.variance / jnp.where(variance > 0, variance, 1)
    )
    by_absolute, by_squared = jnp.nansum(n[:, None] * removable, axis=0)
    return jax.tree.map(lambda x: jnp.where(by_squared > by_absolute, x[:, 1], x[:, 0]), shape)


class _Conditional(NamedTuple):
    """The posterior of each true value, under each candidate for the typical shrinkage."""

    evidence: Float[Array, "edges 1 m"]
    change: Float[Array, "edges k m"]
    own: Float[Array, "edges k m"]
    common: Float[Array, "edges k m"]


@jax.jit
def _given_shrinkage(
    x: Float[Array, "k m"],
    noise: Float[Array, "k m"],
    member: Bool[Array, "k m"],
    covariate: Float[Array, "k m"],
) -> _Conditional:
    """The normal hierarchical model, in which the `covariate` has a standard normal slope."""
    x, tiny = jnp.where(member, x, 0), jnp.finfo(x.dtype).tiny ** 0.5
    typical = jnp.sum(member, 0) / jnp.maximum(jnp.sum(jnp.where(member, 1 / noise, 0), 0), tiny)
    shrinkage = jnp.asarray((_EDGES[1:] + _EDGES[:-1]) / 2, x.dtype)[:, None, None]
    precision = jnp.where(member, 1 / (typical * (1 / shrinkage - 1) + noise), 0)

    def weighted(terms: Array) -> Array:
        return jnp.sum(precision * terms, axis=-2, keepdims=True)

    total, pull = jnp.maximum(weighted(jnp.ones_like(x)), tiny), noise * precision
    both = jnp.stack([x, covariate])[:, None]
    miss, z = centred = both - weighted(both) / total
    (squares, cross), (_, spread) = weighted(centred[:, None] * centred)
    information = 1 + spread
    slope = cross / information
    logs = jnp.sum(jnp.log(jnp.where(member, precision, 1)), axis=1, keepdims=True)
    evidence = (logs - jnp.log(total) - jnp.log(information) - squares + slope * cross) / 2
    own = (1 - pull) * noise + (pull * z) ** 2 / information
    return _Conditional(evidence, pull * (slope * z - miss), own, pull**2 / total)


@jax.jit
def _shrink(given: _Conditional) -> tuple[Array, Array, Array]:
    """The posterior of each true value: its mean's change, its own variance and `mu`'s part."""
    prior = jnp.asarray(np.log(np.diff(_EDGES)), given.own.dtype)[:, None, None]
    weights = jax.nn.softmax(given.evidence + prior, axis=0)
    change = jnp.sum(weights * given.change, axis=0)
    own = jnp.sum(weights * (given.own + (given.change - change) ** 2), axis=0)
    return change, own, jnp.sum(weights * given.common, axis=0)
