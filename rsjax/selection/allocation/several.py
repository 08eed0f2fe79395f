"""Optimal shares when each alternative has several criteria: constraints, or more objectives."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from rsjax.engine.sources.base import Source
from rsjax.numerics.arrays import cast_floats
from rsjax.numerics.normal import log_tail
from rsjax.numerics.simplex.dense import minimise_function
from rsjax.numerics.simplex.driver import Solution
from rsjax.numerics.small_matrices import diagonal
from rsjax.selection.allocation.shares import Allocation
from rsjax.selection.model.ratios import normalised
from rsjax.selection.model.truth import true_estimates
from rsjax.selection.task import Task

# The least exponent has corners, so "rate" maximises their power mean of this negative order.
_SHARPNESS = 64


@eqx.filter_jit
def allocate_over_criteria(
    objective: str,
    zero: Array,
    task: Task,
    source: Source,
    budget: Array,
    given_costs: Array | None,
) -> tuple[Allocation, Float[Array, "k c"], Float[Array, " k"]]:
    """The allocation; and the true criteria and error exponents, for the caller to check."""
    task, source, budget, given_costs = cast_floats((task, source, budget, given_costs), zero.dtype)
    costs = jnp.ones(task.size, zero.dtype) if given_costs is None else given_costs
    value, covariance = true_estimates(task, source)
    # A criterion that is known exactly would divide by zero.
    size = jnp.max(jnp.abs(value), axis=0)
    least = jnp.finfo(zero.dtype).eps * jnp.where(size > 0, size, 1) ** 2
    exact = diagonal(covariance) <= 0
    covariance += (exact * least)[:, :, None] * jnp.eye(len(size), dtype=zero.dtype)

    def exponents(weights: Array) -> Array:
        found = task.error_exponents(value, covariance * (costs / weights)[:, None, None])
        return jnp.maximum(found, jnp.finfo(zero.dtype).tiny ** 0.5)

    def loss(weights: Array) -> Array:
        if objective == "apcs":
            return logsumexp(log_tail(jnp.sqrt(2 * budget * exponents(weights))))
        return logsumexp(-_SHARPNESS * jnp.log(exponents(weights))) / _SHARPNESS

    solution = Solution(normalised(task.plain_shares(value, covariance) * costs), zero)
    if objective != "ocba":
        start = jax.lax.stop_gradient(0.9 * solution.weights + 0.1 / task.size)
        solution = minimise_function(loss, start)
    safe = jnp.maximum(solution.weights, jnp.finfo(zero.dtype).eps)
    height = 1 - jnp.exp(loss(safe)) if objective == "apcs" else jnp.min(exponents(safe))
    converged = solution.converged & jnp.all(jnp.isfinite(value))
    method = f"{objective} for the {task.goal}, normal rate by the delta method"
    allocation = Allocation(
        solution.weights, height, solution.residual, converged, given_costs, method
    )
    return allocation, value, task.error_exponents(value, covariance)
