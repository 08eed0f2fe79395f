"""Optimal shares when each alternative has several criteria: constraints, or more objectives."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from rsjax.engine.sources.base import Source
from rsjax.inference.truth import true_estimates
from rsjax.numerics.arrays import cast_floats, concrete, require, select
from rsjax.numerics.normal import log_tail
from rsjax.numerics.rare_events import NEVER, Union
from rsjax.numerics.simplex.dense import minimise_in_stages
from rsjax.numerics.simplex.driver import Optimum
from rsjax.numerics.small_matrices import diagonal
from rsjax.ranking.constraints import Covariances, Values
from rsjax.ranking.problem import RankingProblem
from rsjax.ranking.ratios import normalised
from rsjax.ranking.task import Task
from rsjax.selection.allocation.shares import Allocation

# The least exponent has corners, so "rate" maximises power means of these negative orders in turn.
_SHARPNESS = (4, 16, 64, 256)
# For "apcs", the budget times the least exponent acts as a sharpness.
_DECAYS = (*_SHARPNESS, 1024, 4096, 16384)
# The Hessian is dense, and on a front each of its columns visits every pair.
_MOST_ALTERNATIVES = {"best feasible": 1000, "front": 100}
_IN_TURN_ABOVE = 30


def allocate_over_criteria(
    problem: RankingProblem, objective: str, budget: Array, costs: Array | None
) -> Allocation:
    """`allocate` for a problem with constraints or a front."""
    zero, task = jnp.zeros((), problem.dtype), problem.task
    if objective != "ocba" and task.size > (most := _MOST_ALTERNATIVES[task.goal]):
        raise ValueError(
            f"For the {task.goal}, {objective!r} takes at most {most:,} alternatives, not "
            f"{task.size:,}. Drop the hopeless ones, or use 'ocba'."
        )
    allocation, moments, exponents = _allocate(objective, zero, task, problem.source, budget, costs)
    require(moments, np.isfinite, "Each criterion and its variance must be finite")
    if objective != "ocba" and (known := concrete(exponents)) is not None and known.min() <= 0:
        raise ValueError(
            f"Alternative {known.argmin()} ties with another, or lies exactly on a constraint, so "
            "no allocation is optimal. Remove it, or use 'ocba'."
        )
    return allocation


@eqx.filter_jit
def _allocate(
    objective: str,
    zero: Array,
    task: Task,
    source: Source,
    budget: Array,
    given_costs: Array | None,
) -> tuple[Allocation, Values, Float[Array, " k"]]:
    """The allocation; and for the caller to check, criteria plus variances, and exponents."""
    task, source, budget, given_costs = cast_floats((task, source, budget, given_costs), zero.dtype)
    costs = jnp.ones(task.size, zero.dtype) if given_costs is None else given_costs
    value, covariance = true_estimates(task, source)
    moments = value + diagonal(covariance)
    value, covariance = _standardised(value, covariance)
    eps = jnp.finfo(zero.dtype).eps

    def exponents_at(weights: Array, union: Union | None = None) -> Float[Array, " k"]:
        # Unlike a quotient's, these derivatives stay finite in float32 at a weight of zero.
        per_run = costs * jnp.exp(-jnp.log(weights + eps**1.5))
        return task.error_exponents(value, covariance * per_run[:, None, None], union)

    # The closed forms divide by every variance.
    floored = covariance + jax.vmap(jnp.diag)(eps * (diagonal(covariance) == 0))
    solution = Optimum(normalised(task.plain_shares(value, floored) * costs), zero)
    start = 0.9 * solution.weights + 0.1 / task.size
    exponents = exponents_at(start)
    lowest = jax.lax.stop_gradient(jnp.min(exponents))
    unit = jnp.maximum(lowest, eps**2)

    def log_risk(weights: Array, stage: Array) -> Array:
        union = functools.partial(_minus_log_sum, objective, stage, unit)
        return logsumexp(-exponents_at(weights, union))

    if objective != "ocba":
        # In a tie, or where no mistake is possible, all weights are as good as each other.
        matters = (lowest > 0) & (lowest < NEVER / 2)

        def loss(weights: Array, stage: Array) -> Array:
            return jnp.where(matters, log_risk(weights, stage), jnp.sum(weights**2))

        stages = _stages(objective, budget, unit)
        found = minimise_in_stages(loss, start, stages, in_turn=task.size > _IN_TURN_ABOVE)
        plain = Optimum(solution.weights, jnp.where(lowest > 0, zero, jnp.inf))
        solution = select(matters, found, plain)
    if objective == "apcs":
        height = 1 - jnp.exp(log_risk(solution.weights, budget))
    else:
        height = jnp.min(exponents_at(solution.weights))
        height = jnp.where(height < NEVER / 2, height, jnp.inf)
    converged = solution.converged & jnp.all(jnp.isfinite(moments))
    method = f"{objective} for the {task.goal}, normal rate by the delta method"
    allocation = Allocation(
        solution.weights, height, solution.residual, converged, given_costs, method
    )
    return allocation, moments, exponents


def _minus_log_sum(
    objective: str, stage: Array, unit: Array, exponents: Float[Array, "*batch ways"]
) -> Float[Array, "*batch"]:
    """Of tail probabilities at a budget ("apcs"), or of powers at a sharpness ("rate").

    `unit` is near the least exponent of all, so that a near tie neither underflows nor overflows.
    """
    relative = jnp.maximum(exponents / unit, jnp.finfo(unit.dtype).eps ** 2)
    if objective == "apcs":
        return -logsumexp(log_tail(jnp.sqrt(2 * stage * unit) * jnp.sqrt(relative)), axis=-1)
    return -logsumexp(-stage * jnp.log(relative), axis=-1)


def _stages(objective: str, budget: Array, unit: Array) -> Float[Array, " s"]:
    if objective == "rate":
        return jnp.array(_SHARPNESS, unit.dtype)
    return jnp.append(jnp.minimum(jnp.array(_DECAYS, unit.dtype) / unit, budget), budget)


def _standardised(value: Values, covariance: Covariances) -> tuple[Values, Covariances]:
    """Each criterion in units of its largest noise, where noise as small as rounding is none."""
    exact = diagonal(covariance) <= (4 * jnp.finfo(value.dtype).eps * value) ** 2
    covariance = jnp.where(exact[:, None] | exact[:, :, None], 0, covariance)
    square = jnp.where(exact.all(axis=0), value**2, diagonal(covariance)).max(axis=0)
    # A power of two divides without rounding, so that it makes no ties.
    unit = jnp.ldexp(jnp.ones_like(square), jnp.frexp(jax.lax.stop_gradient(square))[1] // 2)
    return value / unit, covariance / unit / unit[:, None]
