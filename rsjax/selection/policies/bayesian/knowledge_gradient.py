"""The knowledge gradient, under independent or correlated beliefs."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rsjax.inference.data import Summary
from rsjax.inference.parametric.correlated import joint_normal
from rsjax.inference.priors import JointPrior
from rsjax.inference.profiles import utility_moments
from rsjax.inference.reliance import Pivot, pivot
from rsjax.numerics.arrays import as_floats, as_positive, finite, lead, one_each, put, require
from rsjax.numerics.normal import log_loss, log_student_loss
from rsjax.numerics.tracing.promotion import standard_promotion
from rsjax.ranking.state import State
from rsjax.ranking.task import Task
from rsjax.selection.policies.bayesian.base import BayesianPolicy
from rsjax.selection.rules import PosteriorMean


class _Change(NamedTuple):
    """A posterior mean, the scale of its next change, and that change's degrees of freedom."""

    mean: Array
    scale: Array
    dof: Array | None  # None where the change is normal.


class KnowledgeGradient(BayesianPolicy):
    """Sample whatever most raises the best posterior expected utility, in expectation.

    A batch moves the posterior mean `m_i` by `c_i X`, so under independent beliefs the score is

        c_i E[max(X - |m_i - max over j != i of m_j| / c_i, 0)].

    X is standard normal, and `c^2` is the posterior variance times `batch / (n + batch)`, where n
    includes what the prior is worth. That is exact for a normal mean with known variance, and an
    approximation otherwise. If that variance is unknown, X is really Student's t. Its heavy tails
    spend more on distant rivals, which selected correctly less often on `normal_designs()`, so the
    exact form is left to `published=True`.

    Under correlated beliefs the score is `E[max(m + c_i Z)] - max(m)` for a vector `c_i`, computed
    exactly, with any estimated variances taken as known.

    Args:
        published: For a normal mean with unknown variance and no prior, use the exact
            `c^2 = sd^2 batch / (n (n + batch))` and Student's t with `n - 1` degrees of freedom (at
            least 2, below which the score is infinite). Other problems are not affected.
        prior: As for `EUI`. Or, for the mean of a normal family, a `dist.MultivariateNormal` over
            all alternatives, as `kernel_prior` and `graph_prior` build; a step then costs O(k^3).
        n0: The first stage; see `ScorePolicy` for it, `n0_fraction`, `batch` and `rule`.

    References:
        Frazier, Powell and Dayanik, "A Knowledge-gradient Policy for Sequential Information
        Collection" and "The Knowledge-gradient Policy for Correlated Normal Beliefs". For unknown
        variances, Chick, Branke and Schmidt, "Sequential Sampling to Myopically Maximize the
        Expected Value of Information".
    """

    published: bool = eqx.field(default=False, kw_only=True, static=True)
    supports_joint_prior: ClassVar[bool] = True

    def start(self, task: Task, budget: Int[Array, ""], key: PRNGKeyArray) -> State:
        return self._with_changes(self.informed(task), super().start(task, budget, key))

    def revise(self, task: Task, state: State) -> State:
        return self._with_changes(task, super().revise(task, state))

    def _with_changes(self, task: Task, state: State) -> State:
        if isinstance(state.prior, JointPrior):
            return state
        return state._replace(
            memory=task.each(lambda s, i: self._change(task, s, i), state.summaries)
        )

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        if isinstance(state.prior, JointPrior):
            mean, covariance, noise = joint_normal(self.informed(task), state.data)
            spread = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0) + noise / self.batch)
            slopes = covariance / jnp.where(spread > 0, spread, 1)[:, None]
            return jax.vmap(log_expected_gain, (None, 0))(task.sign * mean, slopes)
        mean, scale, dof = state.memory
        z = jnp.abs(lead(mean)) / scale
        return jnp.log(scale) + (log_loss(z) if dof is None else log_student_loss(z, dof))

    def final_rule(self, task: Task) -> Callable[..., Array]:
        return PosteriorMean()

    def absorb(self, task: Task, state: State, action: Array, summary: Summary) -> State:
        stored = super().absorb(task, state, action, summary)
        if isinstance(state.prior, JointPrior):
            return stored
        return stored._replace(
            memory=put(state.memory, action, self._change(task, summary, action))
        )

    def _change(self, task: Task, summary: Summary, index: Array) -> _Change:
        posterior = task.posterior_of(summary, index)
        revealed = self.batch / (posterior.weight + self.batch)
        if self.published and pivot(task) is Pivot.STUDENT:
            mean, variance = task.mean_of(summary, index)
            scale = jnp.sqrt(variance * revealed / posterior.weight)
            return _Change(finite(mean), finite(scale), jnp.maximum(posterior.weight - 1, 2))
        mean, variance = utility_moments(posterior, task.utility_of(index))
        return _Change(finite(mean), finite(jnp.sqrt(variance * revealed)), None)


def log_expected_gain(heights: Float[Array, " k"], slopes: Float[Array, " k"]) -> Float[Array, ""]:
    """`log(E[max(heights + slopes Z)] - max(heights))`, by walking the lines' upper envelope."""

    def to_next_line(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        height, slope, total = carry
        steeper = slopes > slope
        crossing = jnp.where(steeper, (height - heights) / (slopes - slope), jnp.inf)
        line = jnp.argmax(jnp.where(steeper & (crossing == jnp.min(crossing)), slopes, -jnp.inf))
        gain = jnp.log(slopes[line] - slope) + log_loss(jnp.abs(crossing[line]))
        return heights[line], slopes[line], jnp.logaddexp(total, jnp.nan_to_num(gain, nan=-jnp.inf))

    flattest = jnp.min(slopes)
    height = jnp.max(jnp.where(slopes == flattest, heights, -jnp.inf))
    first = (height, flattest, jnp.full_like(height, -jnp.inf))
    healthy = jnp.all(jnp.isfinite(heights + slopes))
    return jax.lax.while_loop(lambda c: healthy & (c[1] < jnp.max(slopes)), to_next_line, first)[2]


@standard_promotion
def kernel_prior(
    features: ArrayLike, kernel: Callable[[Array, Array], Array], mean: ArrayLike = 0.0
) -> dist.MultivariateNormal:
    """A correlated prior in which alternatives with similar features have similar means.

    Args:
        features: Shape `(k,)` or `(k, d)`.
        kernel: The covariance of two points of shape `(d,)`, such as `rs.kriging.Gaussian(1, 4)`.
        mean: The prior mean, one number or one an alternative.
    """
    points = jnp.asarray(as_floats(features, "features"))
    points = points.reshape(len(points), -1)
    pair = getattr(kernel, "evaluate", kernel)
    covariance = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(points, points)
    return _normal(mean, covariance.reshape(len(points), len(points)))


@standard_promotion
def graph_prior(
    similarity: ArrayLike,
    strength: ArrayLike = 1.0,
    *,
    scale: ArrayLike = 1.0,
    mean: ArrayLike = 0.0,
) -> dist.MultivariateNormal:
    """A correlated prior with covariance `scale**2 (I + strength L)^-1`, for a graph's Laplacian L.

    Args:
        similarity: A symmetric, non-negative `(k, k)` matrix of edge weights.
        strength: How strongly neighbours resemble each other.
        scale: The prior standard deviation of an alternative with no neighbours.
        mean: The prior mean, one number or one an alternative.
    """
    weights = as_floats(similarity, "similarity")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise ValueError(f"similarity must be a square matrix, not shape {weights.shape}.")
    require(weights, lambda w: w >= 0, "similarity must not be negative")
    require(weights, lambda w: np.isclose(w, w.T), "similarity must be symmetric")
    laplacian = jnp.diag(jnp.sum(weights, axis=1)) - weights
    precision = jnp.eye(len(weights)) + as_positive(strength, "strength") * laplacian
    return _normal(mean, as_positive(scale, "scale") ** 2 * jnp.linalg.inv(precision))


def _normal(mean: ArrayLike, covariance: Array) -> dist.MultivariateNormal:
    # numpyro factorises the covariance, which a smooth kernel makes singular to rounding.
    jitter = 4 * len(covariance) * jnp.finfo(covariance.dtype).eps * jnp.diag(jnp.diag(covariance))
    center = jnp.asarray(one_each(as_floats(mean, "mean"), len(covariance), "mean"))
    return dist.MultivariateNormal(center, (covariance + covariance.T) / 2 + jitter)
