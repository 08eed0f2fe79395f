"""The gradient of each criterion in the inputs' coordinates, from the runs that were made anyway.

With `psi` a run's influence on a criterion and `S` the total score of its N draws, the gradient is
`E[psi S]`. As the coordinates have unit information, `S` has the covariance `E[N] I`. So the
gradient is also `E[N]` times the slope of `psi` on `S`, whose regression leaves much less noise
(Wieland and Schmeiser). Where outputs and criterion are both continuous, the chain rule often has
less still.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.inference.data import Data
from rsjax.inference.estimand import Estimand
from rsjax.inference.inputs.coordinates import whitening
from rsjax.inference.inputs.layout import FIRST_STAGE, KEPT_RUNS, Report
from rsjax.numerics.linalg import dot
from rsjax.numerics.roots import safe_sqrt
from rsjax.numerics.sorting import order_of
from rsjax.stats.influence import influence_function, plug_in
from rsjax.stats.sketch import Points

# A share below a cut, or an average of a user's function, may jump as an output moves.
_CONTINUOUS = frozenset({"mean", "variance", "icdf", "tail_mean", "cumulant"})
_UNRANKED = frozenset({"mean", "variance", "cumulant", "cdf", "expect"})


class Gradients(NamedTuple):
    """Each signed criterion's change for one standard error of each coordinate.

    Attributes:
        value: The estimates.
        noise: Their variances, summed over each input's coordinates.
        bend: The second derivative along the gradient, over the first, in those units.
        draws: How often an average run draws from each input.
    """

    value: Float[Array, "k c p"]
    noise: Float[Array, "k c q"]
    bend: Float[Array, "k c"]
    draws: Float[Array, "k q"]


def gradients(task: Estimand, data: Data) -> Gradients:
    """Those of every alternative."""
    assert task.inputs is not None and data.input_runs is not None
    runs, sizes = data.input_runs.reshape(task.size, KEPT_RUNS, -1), jnp.asarray(task.inputs.sizes)
    counts = jnp.minimum(data.counts, KEPT_RUNS)
    value, noise, bend, draws = jax.lax.map(
        lambda index: _of_one(task, runs[index], counts[index], index), jnp.arange(task.size)
    )
    value = task.signs[:, None] * value * jax.lax.rsqrt(sizes)[task.inputs.owners]
    return Gradients(value, by_input(task, noise) / sizes, task.signs * bend, draws)


def by_input(task: Estimand, terms: Float[Array, "*batch p"]) -> Float[Array, "*batch q"]:
    """Sums over each input's coordinates."""
    assert task.inputs is not None
    owners = task.inputs.owners
    return jnp.stack([terms[..., owners == n].sum(axis=-1) for n in np.unique(owners)], axis=-1)


def _of_one(
    task: Estimand, runs: Float[Array, "kept length"], count: Int[Array, ""], index: Int[Array, ""]
) -> tuple[Float[Array, "c p"], Float[Array, "c p"], Float[Array, " c"], Float[Array, " q"]]:
    inputs, criteria, used = task.inputs, task.criteria_of(index), jnp.arange(len(runs)) < count
    assert inputs is not None
    # A row that no run has filled holds zeros, at which a utility may not be defined.
    outputs = jnp.where(used[:, None], runs[:, : task.width], runs[0, : task.width])
    if task.outputs is None and not all(usage.asks <= _UNRANKED for usage in task.surveys):
        order = order_of(outputs[:, 0])
        runs, outputs, used = runs[order], outputs[order], used[order]
    report, n = inputs.read(runs, task.width), jnp.maximum(count, 1).astype(task.dtype)
    used = used.astype(task.dtype)
    points, draws = Points(outputs.T, used, jnp.asarray(False)), dot(used, report.draws) / n
    psi = influence_function(criteria, task.outputs, points)[1]
    value, noise = _by_scores(psi, report.scores, used, draws[inputs.owners])
    continuous = np.array([u.asks <= _CONTINUOUS and not u.jumps for u in task.surveys])
    if continuous.any() and any(inputs.smooth):
        weights = jax.jacrev(
            lambda y: plug_in(criteria, task.outputs, points._replace(values=y), n)
        )(points.values)
        found = _by_chain_rule(weights * used, report)
        valid = continuous & ~jnp.any(report.broken > 0) & jnp.isfinite(found[1]).all(axis=1)
        own = inputs.smooth_coordinates
        # A nearly linear output leaves the regression even less noise.
        valid = valid[:, None] & ((found[1] < noise[:, own]) | (count < FIRST_STAGE))
        value, noise = (
            old.at[:, own].set(jnp.where(valid, new, old[:, own]))
            for old, new in zip((value, noise), found, strict=True)
        )
    known = jnp.isfinite(value + noise) & (count > 1)  # Otherwise the runs' own error is infinite.
    value, noise = jnp.where(known, value, 0), jnp.where(known, noise, 0)
    sizes = jnp.asarray(inputs.sizes)[inputs.owners]

    def bend(number: int) -> Array:
        def at(weights: Array) -> Array:
            return criteria(points.weighted(task.outputs, weights, n))[number]

        stderr = safe_sqrt(jnp.sum(value[number] ** 2 / sizes))
        score = dot(report.scores, value[number] / sizes) / stderr
        found, variance = _curvature(at, psi[number], score, used / n, n)
        # Its posterior mean if it is of order 1, at which the slope doubles in a standard error.
        return found * stderr / (stderr**2 + variance)

    bends = jnp.stack([bend(number) for number in range(len(value))])
    return value, noise, jnp.nan_to_num(bends, posinf=0, neginf=0), draws


def _curvature(
    at: Callable[[Array], Array], psi: Array, score: Array, shares: Array, count: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A criterion's second derivative along the direction that has this score, and its variance.

    The runs are reweighted by `exp(t score)`, half a deviation each way, which keeps four fifths of
    their worth. What is linear in the score is taken out.
    """
    score -= jnp.sum(shares * score)
    variance = jnp.sum(shares * score**2)
    step, slope = 0.5 * jax.lax.rsqrt(variance), jnp.sum(shares * psi * score) / variance

    def rest(t: Array) -> Array:
        weights = shares * jnp.exp(t * score)
        weights /= jnp.sum(weights)
        return at(weights) - slope * jnp.sum(weights * score)

    low, middle, high = jax.vmap(rest)(step * jnp.arange(-1, 2))
    noise = jnp.sum(shares * ((psi - slope * score) * (score**2 - variance)) ** 2) / count
    return (low - 2 * middle + high) / step**2, noise


def _by_scores(
    psi: Float[Array, "c n"], scores: Float[Array, "n p"], used: Array, draws: Float[Array, " p"]
) -> tuple[Float[Array, "c p"], Float[Array, "c p"]]:
    """The regression's gradient and its sandwich variance; or with too few runs, the average's."""
    n = jnp.maximum(jnp.sum(used), 2)
    centred = used[:, None] * (scores - dot(used, scores) / n)
    root = whitening(dot(centred.T, centred))
    inverse, rank = dot(root, root.T), jnp.sum(jnp.any(root != 0, axis=0))
    regresses, products = n > 2 * (rank + 1), dot(psi, centred)
    scale = jnp.where(regresses, inverse * draws, jnp.eye(len(root), dtype=root.dtype) / (n - 1))
    residual = psi - regresses * dot(centred, dot(inverse, products.T)).T
    noise = dot(residual**2, dot(centred, scale) ** 2) * n / (n - 1 - regresses * rank)
    return dot(products, scale), noise


def _by_chain_rule(
    weights: Float[Array, "c d n"], report: Report
) -> tuple[Float[Array, "c smooth"], Float[Array, "c smooth"]]:
    """The sum of each run's part, and its variance. `weights` are the slopes in the outputs."""
    parts = jnp.sum(weights[..., None] * report.slopes.swapaxes(0, 1), axis=1)
    # How much weight a tail gets is fixed, so only how its runs differ is noise.
    size = jnp.sum(jnp.abs(weights), axis=1)[..., None]
    squares = jnp.maximum(jnp.sum(size**2, axis=1, keepdims=True), jnp.finfo(size.dtype).tiny)
    typical = jnp.sum(parts * size, axis=1, keepdims=True) / squares
    return jnp.sum(parts, axis=1), jnp.sum((parts - typical * size) ** 2, axis=1)
