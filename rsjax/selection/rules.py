"""Final rules, for any policy's `rule=`.

A final rule is any equinox module with `__call__(task, state, key)` that returns a score for each
alternative; the largest is selected. An optional `check(task)` runs before sampling starts.
"""

from collections.abc import Callable
from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.inference.chances import prob_best
from rsjax.inference.data import Summary
from rsjax.inference.joint import JointPosterior
from rsjax.inference.posteriors import Posterior
from rsjax.inference.profiles import Utility, utility_moments
from rsjax.numerics import random
from rsjax.numerics.arrays import as_size
from rsjax.numerics.sorting import median
from rsjax.numerics.tracing.promotion import StandardPromotion
from rsjax.ranking.state import State
from rsjax.ranking.task import Task


class PosteriorMean(StandardPromotion, eqx.Module):
    """Select the best posterior expected utility, which minimises expected opportunity cost.

    With a convex utility this rewards uncertainty, so it suits policies that sample what it would
    select, such as `EUI`.
    """

    def __call__(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        return _by_posterior(task, state, lambda *given: utility_moments(*given)[0])


class PosteriorCenter(StandardPromotion, eqx.Module):
    """Select the best utility at the centre of the parameters' posterior.

    Unlike `PlugIn` it heeds a prior, and does not take an estimate of 0 or 1 at its word.
    """

    def __call__(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        return _by_posterior(task, state, lambda posterior, utility: utility(posterior.middle()))


class PosteriorMedian(StandardPromotion, eqx.Module):
    """Select the best posterior median utility, taking each posterior as normal.

    It is the plug-in choice for a monotone utility of one parameter. Near a utility's peak it
    discounts an estimate that is uncertain, and unlike `PosteriorMean` it never rewards one.
    """

    def __call__(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        # A Kronecker sequence, spread evenly in any dimension; 0 and the mirror images join it.
        steps = np.array([1 / 62, *(0.618034 * np.sqrt(np.arange(1, task.family.dimension(task))))])
        half = np.vectorize(NormalDist().inv_cdf)((np.arange(31)[:, None] + 0.5) * steps % 1)
        scores = jnp.asarray(np.vstack([half, 0 * half[:1], -half]), task.dtype)

        def middle(posterior: Posterior, utility: Utility) -> Array:
            return median(random.comparable(jax.vmap(lambda z: utility(posterior.at(z)))(scores)))

        return _by_posterior(task, state, middle)


class ProbabilityBest(StandardPromotion, eqx.Module):
    """Select the alternative likeliest to be best. Monotone changes of the utility do not matter.

    Args:
        draws: The number of posterior draws.
    """

    draws: int = eqx.field(static=True)

    def __init__(self, draws: int = 1024) -> None:
        self.draws = as_size(draws, "draws")

    def __call__(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        chances = prob_best(JointPosterior.of(task, state.data), self.draws, key)
        return _where_proper(task, state, chances)


def _by_posterior(task: Task, state: State, score: Callable[[Posterior, Utility], Array]) -> Array:
    def one(summary: Summary, index: Array) -> Array:
        return score(task.posterior_of(summary, index), task.utility_of(index))

    return _where_proper(task, state, task.each(one, state.summaries))


def _where_proper(task: Task, state: State, scores: Array) -> Array:
    """The scores of the alternatives with a posterior, or the plug-in ones while none has one."""
    proper = (state.counts >= task.family.least_samples) | (not task.family.needs_data(task))
    fallback = jnp.where(jnp.any(proper) | (state.counts == 0), -jnp.inf, state.value)
    # A utility that is infinite on its sample has no posterior to integrate.
    return jnp.where(proper, jnp.where(jnp.isinf(state.value), state.value, scores), fallback)
