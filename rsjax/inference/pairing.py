"""What shared cases, or common random numbers, say while a run goes on.

The runs are kept in a table with a column a case. Everything here works on their influence values
`psi`, which for a mean are the runs less their average, so it serves any utility. `cases.py` pairs
a finished table, whose empty cells need not be of chance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax.inference import records
from rsjax.inference.data import Data, Estimates, Scores
from rsjax.inference.empirical.model import Empirical
from rsjax.inference.estimand import Estimand
from rsjax.inference.model import Model
from rsjax.inference.order_statistics import reads_order_statistics, roughness
from rsjax.inference.parametric.families import Family
from rsjax.numerics.arrays import AnyArray, namespace
from rsjax.numerics.linalg import covariance_factor, dot, solve
from rsjax.numerics.roots import safe_sqrt
from rsjax.numerics.sorting import order_of
from rsjax.stats.influence import Outputs, influence_function, unsmoothed
from rsjax.stats.sketch import Points

# A slope starts with the weight of this many cases. The errors are those of whatever slope results.
_PRIOR_CASES = 5


class Influences(NamedTuple):
    """The kept runs, signed so that larger is better.

    Attributes:
        value: The estimates from all runs.
        psi: Each kept run's influence on its alternative's criteria; 0 where there is none.
        present: Which runs are kept.
        counts: The number of runs, kept or not.
        offset: By how much the kept runs' own estimate exceeds `value`.
        rough: Where `value` holds plain quantiles, their further errors; see `order_statistics.py`.
    """

    value: Float[Array, "k c"]
    psi: Float[Array, "k c head"]
    present: Bool[Array, "k head"]
    counts: Int[Array, " k"]
    offset: Float[Array, "k c"]
    rough: Float[Array, "k c shifts"] | None

    @classmethod
    def of(
        cls, task: Estimand, data: Data, value: Float[Array, "k c"], up_to_date: bool = True
    ) -> "Influences":
        """From the data and the model's signed estimates, which in a run may lag behind them."""
        runs = records.first_runs(task, data)
        assert runs is not None
        present = jnp.isfinite(runs[..., 0])
        each = jax.vmap(functools.partial(influences, task))
        plain, psi, rough = each(runs, present, jnp.arange(task.size))
        kept = jnp.sum(present, axis=1, keepdims=True)
        whole, usable = kept == data.counts[:, None], jnp.isfinite(plain) & (kept > 1)
        # A finite set's own utility is neither sketched nor smoothed.
        from_runs = isinstance(task.family, Empirical) or task.is_sample_mean
        if from_runs and (task.cases or not up_to_date):
            value = jnp.where(whole & usable, plain, value)
        elif "smoothing" in task.family.adjustments:
            rough = None
        rough = None if rough is None else rough * whole[..., None]
        is_plain = task.is_sample_mean or not task.assumes_family
        offset = jnp.where(~whole & usable & is_plain, plain - value, 0)
        return cls(value, psi, present, data.counts, offset, rough)

    @property
    def kept(self) -> Float[Array, " k"]:
        """The number of kept runs."""
        return jnp.sum(self.present, axis=1, dtype=self.psi.dtype)

    @property
    def variance(self) -> Float[Array, "k c"]:
        """That of one run's influence."""
        return jnp.sum(self.psi**2, axis=2) / jnp.maximum(self.kept - 1, 1)[:, None]


class Controls(NamedTuple):
    """Each alternative's regression on those that have had more cases.

    Attributes:
        shift: What to add to its estimate, for the cases that it has missed.
        slope: The regression's coefficient.
        residual: What is left of its influence values.
        reach: For each of its cases, one over the total weight of the controls.
    """

    shift: Float[Array, "k c"]
    slope: Float[Array, "k c"]
    residual: Float[Array, "k c head"]
    reach: Float[Array, "k head"]


def influences(
    task: Estimand, runs: Float[Array, "head d"], used: Bool[Array, " head"], index: Int[Array, ""]
) -> tuple[Float[Array, " c"], Float[Array, "c head"], Float[Array, "c shifts"] | None]:
    """An alternative's signed criteria on some runs, each run's influence, and any `roughness`."""
    place = jnp.min(jnp.where(used, jnp.arange(len(used)), len(used)))  # argmax is far slower.
    first, sizes = runs.at[place].get(mode="fill", fill_value=0), used.astype(task.dtype)
    runs = jnp.where(used[:, None], runs, first)
    if task.utility is None and not task.others:
        moved = runs[:, 0] - first[0]
        mean = jnp.sum(moved) / jnp.maximum(jnp.sum(sizes), 1)
        return task.signs * (first[0] + mean), (task.sign * sizes * (moved - mean))[None], None
    order = order_of(runs[:, 0]) if task.outputs is None else jnp.arange(len(runs))
    points, signs = Points(runs[order].T, sizes[order], jnp.asarray(False)), task.signs[:, None]
    (value, psi), rough = _fitted(task, points, index), None
    if reads_order_statistics(task):
        rough = signs * roughness(task, points, index, safe_sqrt(unrun_share(task, jnp.sum(used))))
        if task.most_runs:  # The truth is then an order statistic too, and at most as rough.
            rough *= 2**0.5
    return task.signs * value, jnp.zeros_like(psi).at[:, order].set(psi * signs), rough


def influence_of(task: Estimand, points: Points, index: Int[Array, ""]) -> Float[Array, "c m"]:
    """The influence of each of an alternative's points on its unsigned criteria."""
    return _fitted(task, points, index)[1]


def _fitted(task: Estimand, points: Points, index: Int[Array, ""]) -> tuple[Array, Array]:
    def criteria(y: Outputs) -> Array:
        # A criterion that needs a family has no influence function, so the output stands in.
        if not task.free_form:
            return jnp.stack([y.mean] * len(task.signs))
        return unsmoothed(task.criteria_of(index))(y)

    value, psi = influence_function(criteria, task.outputs, points)
    return value, jnp.nan_to_num(psi, posinf=0, neginf=0)


def can_be_paired(task: Estimand) -> bool:
    """Whether the posterior is only the samples' own errors: no prior's, and no user's draws."""
    plain = (Model.sampler, Family.sampler, Empirical.sampler)
    return not task.prior and type(task.family).sampler in plain


def controls(task: Estimand, found: Influences) -> Controls:
    """Regress each alternative, from the most sampled down, on the average of those before it.

    That average, weighted by the counts, measures each case's effect. An alternative whose cases
    were harder than usual is then credited with the difference, as with a control variate. The
    slope is drawn towards 1, or towards the ratio of the spreads if that is less.
    """
    whole = found.kept == found.counts
    comparable = task.is_sample_mean or not task.assumes_family
    adjusts = whole & task.free_form & (comparable | jnp.all(whole))

    def one(before: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, Controls]:
        (total, weight), (marked, count, offset, adjusts) = before, row
        present, psi = (marked[0] < jnp.inf).astype(dtype), jnp.where(marked < jnp.inf, marked, 0)
        reach = jnp.where(weight > 0, 1 / jnp.maximum(weight, 1), 0)
        effect, n = total * reach, jnp.maximum(jnp.sum(present), 1)
        excess = jnp.sum(effect * present, axis=1) / n
        centred = (effect - excess[:, None]) * present
        own, shared = jnp.sum(psi**2, axis=1), jnp.sum(centred**2, axis=1)
        usual = _PRIOR_CASES * jnp.sum(effect**2, axis=1) / jnp.maximum(jnp.sum(weight > 0), 1)
        guess = jnp.where(own < shared, safe_sqrt(_ratio(own, shared)), own > 0)
        slope = adjusts * _ratio(jnp.sum(psi * centred, axis=1) + usual * guess, shared + usual)
        shift = -slope * excess
        total += count * present * (psi + (offset - shift)[:, None])
        found = Controls(shift, slope, psi - slope[:, None] * centred, reach * present)
        return (total, weight + count * present), found

    order, dtype = _most_sampled_first(found), found.psi.dtype
    # One table for both, since a batch transposes each table that the loop reads.
    marked = jnp.where(found.present[:, None], found.psi, jnp.inf)
    rows = (marked, found.counts.astype(dtype), found.offset, adjusts)
    nothing = jnp.zeros_like(found.psi[0]), jnp.zeros_like(found.psi[0, 0])
    ranked = jax.lax.scan(lambda before, i: one(before, [x[i] for x in rows]), nothing, order)[1]  # type: ignore[arg-type]
    return jax.tree.map(lambda x: x[jnp.argsort(order)], ranked)


def adjusted(
    task: Estimand, data: Data, own: Estimates, scores: Scores | None
) -> tuple[Float[Array, "k c"], Float[Array, "k*c m"]]:
    """The signed estimates after `controls`, and a root of their errors' covariance.

    Two residuals' means have the covariance `s_ij (1 / max(n_i, n_j) - 1 / N)`, for N cases. Where
    all have the same cases nothing shifts, and a difference of means has the paired t's error.
    """
    found = Influences.of(task, data, task.signs * own.value)
    fit, (size, width) = controls(task, found), own.value.shape
    kept, n = jnp.maximum(found.kept, 1), jnp.maximum(found.counts, 1).astype(task.dtype)
    left = unrun_share(task, found.counts[:, None], _repeatable(task, found, fit.residual))
    rows = fit.residual * jax.lax.rsqrt(kept * jnp.maximum(kept - 1, 1))[:, None, None]
    rows = rows.reshape(size * width, -1)
    share = ((kept / n)[:, None] * left + 0 * own.value).ravel()
    # The model may allow for more than the runs show, as for a rate with no failure yet.
    shown, allowed = found.variance / n[:, None], jnp.where(own.variance < jnp.inf, own.variance, 0)
    covariance = dot(rows, rows.T) * jnp.minimum(share[:, None], share)
    # A residual holds a rate's own unshared part, and its controls' through the slope.
    apart = unshared_variance(scores, n[:, None])
    extra = jnp.where(shown > 0, apart * (1 + fit.slope**2), allowed)
    covariance += jnp.diag((extra * left).ravel())
    # Residuals may be a thousandth of the cases' effects, so each is factored on its own scale.
    sd = safe_sqrt(jnp.diag(covariance))
    unit = jnp.where(sd > 0, sd, 1)
    correlation = jnp.where(jnp.eye(len(sd), dtype=bool), 1, covariance / unit / unit[:, None])
    root = (sd[:, None] * covariance_factor(correlation)).reshape(size, width, -1)
    # An estimate's error is its residual's, plus its slope times the errors of its controls.
    order = _most_sampled_first(found)
    weights = dot((fit.reach / kept[:, None])[order], (found.present * n[:, None])[order].T)
    chains = jnp.eye(size, dtype=task.dtype) - fit.slope[order].T[:, :, None] * jnp.tril(
        weights, -1
    )
    root = jnp.stack([solve(chains[c], root[order, c]) for c in range(width)], axis=1)
    scale = jnp.where(shown > 0, safe_sqrt(_ratio(allowed, shown + apart)), 1)
    root = root[jnp.argsort(order)] * scale[:, :, None]
    root = root if found.rough is None else jnp.concatenate([root, found.rough], axis=2)
    return found.value + fit.shift, root.reshape(size * width, -1)


def unshared_variance(scores: Scores | None, counts: AnyArray) -> AnyArray | float:
    """The part of a rate's variance that no pairing removes, however alike its outcomes have been.

    A uniform prior is worth two cases, on which the alternatives are independent. For two rates
    that adds a half to each cell of their table, as in Agresti and Min's "Simple Improved
    Confidence Intervals for Comparing Matched Proportions".
    """
    if scores is None:
        return 0.0
    span = namespace(scores).where(scores.is_rate, scores.high - scores.low, 0)
    return span**2 / (2 * (counts + 2) * (counts + 3))


def unrun_share(task: Estimand, counts: Array, repeatable: Array | float = 0.0) -> Array:
    """What a finite set of cases leaves of a mean's variance: `1 - n / N`.

    With repeats, that holds for the `repeatable` share of it, in each round of the cases.
    """
    n = jnp.maximum(counts, 1).astype(task.dtype)
    if not task.cases:
        return jnp.ones_like(n)
    if not task.repeats:
        return jnp.maximum(task.cases - n, 0) / task.cases
    rest = (counts % task.cases).astype(task.dtype)
    return 1 - repeatable * (1 - rest * (1 - rest / task.cases) / n)


def _repeatable(task: Estimand, found: Influences, residual: Array) -> Array | float:
    """The share of a variance that comes again with the case. One made-up repeat shows none."""
    if not task.repeats or (lag := task.cases) >= task.head:
        return 0.0
    both = (found.present[:, lag:] & found.present[:, :-lag])[:, None]
    noise = jnp.sum(both * (residual[..., lag:] - residual[..., :-lag]) ** 2, axis=2) / 2
    variance = jnp.sum(residual**2, axis=2) / jnp.maximum(found.kept - 1, 1)[:, None]
    repeats = jnp.sum(both, axis=2).astype(task.dtype)
    return jnp.maximum(repeats - _ratio(noise, variance), 0) / (repeats + 1)


class Differences(NamedTuple):
    """A leader's objective less each alternative's, on the kept cases that both have had.

    Attributes:
        mean: The average difference.
        variance: That of one case's difference.
        shared: The number of those cases.
    """

    mean: Float[Array, " k"]
    variance: Float[Array, " k"]
    shared: Float[Array, " k"]


def differences(found: Influences, leader: Int[Array, ""]) -> Differences:
    """The paired comparisons with one alternative."""
    both, psi = found.present & found.present[leader], found.psi[:, 0]
    shared, apart = jnp.sum(both, axis=1, dtype=psi.dtype), both * (psi[leader] - psi)
    mean = jnp.sum(apart, axis=1) / jnp.maximum(shared, 1)
    variance = jnp.sum(both * (apart - mean[:, None]) ** 2, axis=1) / jnp.maximum(shared - 1, 1)
    if found.rough is not None:
        variance += shared * jnp.sum((found.rough[leader, 0] - found.rough[:, 0]) ** 2, axis=1)
    level = (found.value + found.offset)[:, 0]
    size = level**2 + found.variance[:, 0]
    rounding = (4 * jnp.finfo(psi.dtype).eps) ** 2 * (size + size[leader])
    return Differences(level[leader] - level + mean, variance * (variance > rounding), shared)


def _most_sampled_first(found: Influences) -> Int[Array, " k"]:
    return jnp.argsort(-found.counts, stable=True)


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)
