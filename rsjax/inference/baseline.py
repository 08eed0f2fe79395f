"""Every alternative against one of them, with intervals that hold together."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from rsjax.inference.chances import average, interval
from rsjax.inference.evidence import Evidence
from rsjax.inference.joint import JointPosterior
from rsjax.inference.marginals import Marginals
from rsjax.numerics import random
from rsjax.numerics.linalg import dot

_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 4096, 64, 2**22
_ROUNDS = 4  # Each takes about a digit off the error of the level.


def against(
    posterior: JointPosterior, baseline: Int[Array, ""], level: Array, draws: int
) -> Float[Array, "3 k"]:
    """The ends of each signed objective's gain over the baseline's, and the chance of a gain.

    As in Dunnett's "A Multiple Comparison Procedure for Comparing Several Treatments with a
    Control", each interval's own level is such that all hold together, given the correlation of the
    differences. The source pools the variances. Here each difference has its own, and its own
    degrees of freedom, so that with two alternatives it is Welch's t or the paired t. Rates that
    are not paired keep the shapes of their own intervals, and quantiles among ties their steps.
    """
    evidence, scores = posterior.evidence, posterior.scores()
    variance, freedom = evidence.apart(baseline)
    others, known = jnp.arange(len(variance)) != baseline, variance < jnp.inf
    sd = jnp.sqrt(jnp.where(known & others, variance, 0))
    gain = evidence.centre[:, 0] - evidence.centre[baseline, 0]
    gain = jnp.where(known, gain, 0)
    z = _critical_deviate(evidence, baseline, sd, freedom, 1 - level.astype(sd.dtype), draws)
    t = Marginals(0 * sd, 1 + 0 * sd, 0 * sd, freedom, 0 * sd, None)
    reach = jnp.where(known | ~others, sd * t.quantile_function()(z + 0 * sd), jnp.inf)
    chance = jnp.where(sd > 0, t.cdf(gain / jnp.where(sd > 0, sd, 1)), gain > 0)
    found = jnp.stack([gain - reach, gain + reach, jnp.where(known | ~others, chance, 0.5)])
    marks = [] if scores is None else [jnp.all(scores.is_rate[:, 0])]
    marks += [] if (ranks := posterior.signed_ranks) is None else [jnp.any(ranks.tied[:, 0])]
    is_plain = posterior.pairing is None and not posterior.task.prior
    if (marks and is_plain) or ranks is not None:
        drawn = average(posterior, lambda values: values[:, 0] > values[baseline, 0], draws)
    if marks and is_plain:
        uneven = jnp.any(jnp.stack(marks)) & known & others
        own = jnp.vstack([_from_own_intervals(posterior, baseline, z, draws), drawn])
        found = jnp.where(uneven, own, found)
    if ranks is not None:
        ends = ranks.gains(baseline, z, evidence.correlation_with(baseline))
        discrete = ranks.discrete[:, 0] & ranks.discrete[baseline, 0] & others
        found = jnp.where(discrete, jnp.vstack([ends, drawn]), found)
    if scores is None:
        return found
    widest = jnp.max(scores.high[:, 0]) - jnp.min(scores.low[:, 0])
    return found.at[:2].set(jnp.clip(found[:2], -widest, widest))


def _from_own_intervals(
    posterior: JointPosterior, baseline: Array, z: Array, draws: int
) -> Float[Array, "2 k"]:
    """The ends from each one's own interval, whose skew is kept.

    Each end of a difference adds two distances in squares, as in Newcombe's "Interval Estimation
    for the Difference Between Independent Proportions". The source takes Wilson's intervals.
    """
    centre = posterior.evidence.centre[:, 0]
    ends = posterior.task.sign * interval(posterior, 1 - 2 * ndtr(-z), draws)[..., 0]
    below, above = jnp.sort(ends, axis=0) - centre
    gain = centre - centre[baseline]
    reach = jnp.hypot(below, above[baseline]), jnp.hypot(above, below[baseline])
    return jnp.stack([gain - reach[0], gain + reach[1]])


def _critical_deviate(
    evidence: Evidence,
    baseline: Array,
    sd: Float[Array, " k"],
    freedom: Array,
    risk: Array,
    draws: int,
) -> Float[Array, ""]:
    """The z that any of the standardised differences passes, either way, with this chance.

    That chance is Bonferroni's bound times the mean of `1 / S`, where S differences pass z given
    that one does (Owen, Maximov and Chertkov, "Importance Sampling the Union of Rare Events with an
    Application to Power Systems Analysis").
    """
    size, dtype, error = len(sd), sd.dtype, evidence.error[:, 0]
    own = jnp.sqrt(jnp.where(error < jnp.inf, error, 0))
    unit = jnp.where(sd > 0, 1 / jnp.where(sd > 0, sd, 1), 0)
    tested, key = jnp.maximum(jnp.sum(sd > 0), 1), jax.random.key(0)
    count = max(min(draws, _MOST_DRAWS, _MOST_VALUES // size), _LEAST_DRAWS)
    given = jnp.argsort(sd <= 0)[jnp.arange(count) % tested]
    is_given = given[:, None] == jnp.arange(size)
    if evidence.root is None:
        errors = own * random.normal(key, (count, size), dtype)
        deviates = (errors - errors[:, baseline, None]) * unit
        correlation = jnp.where(is_given, 1, own[baseline] ** 2 * unit[given, None] * unit)
    else:
        rows = own[:, None] * evidence.root
        rows = (rows - rows[baseline]) * unit[:, None]
        shown = dot(rows, rows.T)
        doubt = _shrinkage(shown, sd > 0, freedom)
        rows = jnp.hstack([jnp.sqrt(1 - doubt) * rows, jnp.sqrt(doubt) * jnp.diag(sd > 0)])
        deviates = dot(random.normal(key, (count, rows.shape[1]), dtype), rows.T)
        correlation = jnp.where(is_given, 1, (1 - doubt) * shown[given])
    rest = deviates - correlation * jnp.sum(deviates * is_given, axis=1, keepdims=True)
    ranks = random.uniform(random.sibling(key), (count, 1), dtype)

    def refined(_: int, tail: Array) -> Array:
        passing = jnp.abs(rest + correlation * ndtri(ranks * tail)) > -ndtri(tail)
        return risk / (2 * tested * jnp.mean(1 / jnp.sum(passing | is_given, axis=1, dtype=dtype)))

    return -ndtri(jax.lax.fori_loop(0, _ROUNDS, refined, risk / (2 * tested)))


def _shrinkage(
    correlation: Float[Array, "k k"], tested: Bool[Array, " k"], freedom: Float[Array, " k"]
) -> Float[Array, ""]:
    """How much of a correlation matrix is noise: a few cases always look correlated.

    It is the sum of the entries' variances over that of their squares (Schäfer and Strimmer, "A
    Shrinkage Approach to Large-Scale Covariance Matrix Estimation and Implications for Functional
    Genomics"). To take that much away errs on the safe side.
    """
    pairs = tested & tested[:, None] & ~jnp.eye(len(tested), dtype=bool)
    squares = jnp.minimum(correlation**2, 1)
    noise = jnp.sum((1 - squares) ** 2 / jnp.maximum(freedom, 1), where=pairs)
    total = jnp.sum(squares, where=pairs)
    return jnp.where(noise < total, noise / jnp.where(total > 0, total, 1), 1)
