"""`allocate`: the optimal static allocation, as a differentiable function of the problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from rsjax.engine.sources.distributions import DistributionSource
from rsjax.engine.status import warn_of
from rsjax.inference.rates import has_own_rate, rate_for
from rsjax.inference.truth import divisible, knows_truth, true_moments
from rsjax.numerics.arrays import (
    as_positive,
    cast_floats,
    computed_once,
    concrete,
    one_each,
    require,
)
from rsjax.numerics.normal import log_tail
from rsjax.numerics.simplex.dense import minimise_function
from rsjax.numerics.simplex.driver import Optimum
from rsjax.numerics.simplex.pairwise import minimise_pairs
from rsjax.numerics.tracing.functions import must_be_jittable
from rsjax.numerics.tracing.promotion import standard_promotion
from rsjax.ranking.problem import RankingProblem
from rsjax.ranking.ratios import normalised, ocba_ratios, subset_ratios
from rsjax.selection.allocation.departures import departures_of
from rsjax.selection.allocation.several import allocate_over_criteria
from rsjax.selection.allocation.shares import Allocation
from rsjax.stats import rates

_OBJECTIVES = ("ocba", "apcs", "rate", "aeoc")
_UNCONVERGED = (
    "The search did not converge, so the weights may not be optimal, nor their derivatives right."
)


@standard_promotion
def allocate(
    problem: RankingProblem,
    objective: str | Callable[[Array], Array] = "ocba",
    *,
    budget: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    rate: rates.Rate | None = None,
) -> Allocation:
    """The best shares of a budget, given the true distributions.

    The weights are differentiable, in forward and reverse mode and to second order, with respect
    to the distribution, the utility, the context, the costs and the budget.

    | objective | optimises |
    | --- | --- |
    | `"ocba"` | the closed form of OCBA, with delta-method variances |
    | `"apcs"` | the Bonferroni bound on PCS, `1 - sum cdf(-gap_i / stderr_i)` |
    | `"rate"` | Glynn and Juneja's large-deviations rate, `min G_i` |
    | `"aeoc"` | Gao and Shi's bound on opportunity cost, `sum gap_i exp(-budget G_i)` |

    `G_i` is the least `w_b KL(Q_b || P_b) + w_i KL(Q_i || P_i)` over distributions Q of equal
    utility: those of the family, or tilts of `Recorded` runs. For a utility that jumps, or where no
    such Q is found, it is the delta method's normal rate; `Allocation.method` says which was used.
    Under `jit` a failed search gives OCBA's weights instead, with `converged` False.

    With `subject_to`, or for a `Pareto`, "ocba" is OCBA-CO's or MOCBA's closed form, and "apcs" and
    "rate" run over every way to go wrong, with correlated normal errors; for a front the optimum is
    a local one. The weights are then differentiable in thresholds too.

    Args:
        problem: A `Selection` over a numpyro distribution or `Recorded` outputs; or over any
            source, given `rate`.
        objective: A name above, or a jittable function of the weights to minimise.
        budget: Needed for "apcs" and "aeoc". With `costs` it is a total cost.
        costs: The cost of one observation of each alternative. By default the problem's own; if
            those are a function of the output, its mean.
        rate: An `rs.rates` object that replaces the problem's own means and rate functions.

    Raises:
        ValueError: The best alternatives tie, so that only "ocba" has an answer. Under `jit` the
            weights are then OCBA's, with `converged` False.

    Warns:
        ReliabilityWarning: The search did not converge. Under `jit`, check `converged`.

    Example:
        >>> import rsjax as rs
        >>> rs.allocate(rs.catalog.exponential_designs(), "aeoc", budget=1000).counts(20).tolist()
        [6, 4, 4, 2, 1, 1, 1, 1, 0, 0]
    """
    _check(problem, objective, budget, rate)
    size = problem.task.size
    costs = _own_costs(problem) if costs is None else costs
    cost = None if costs is None else one_each(as_positive(costs, "costs"), size, "costs")
    total = as_positive(1.0 if budget is None else budget, "budget")
    if total.shape != ():
        raise ValueError(f"budget must be one number, not shape {total.shape}; use jax.vmap.")
    if callable(objective):
        allocation = _allocate_by_function(objective, size, cost, problem.dtype)
    elif problem.task.others:
        allocation = allocate_over_criteria(problem, objective, total, cost)
    else:
        allocation = _allocate_by_utility(problem, objective, total, cost, rate)
    if (converged := concrete(allocation.converged)) is not None and not converged:
        hint = " Try float64." if allocation.weights.dtype == jnp.float32 else ""
        warn_of([_UNCONVERGED + hint])
    return allocation


def _allocate_by_utility(
    problem: RankingProblem,
    objective: str,
    budget: Array,
    costs: Array | None,
    rate: rates.Rate | None,
) -> Allocation:
    inputs = (problem.task, problem.source if rate is None else None, rate, budget, costs)
    zero = jnp.zeros((), problem.dtype)
    allocation, value, variance = _allocate(objective, True, zero, *inputs)
    require(value + variance, np.isfinite, "Each utility and its variance must be finite")
    if (utilities := concrete(value)) is not None and objective != "ocba":
        _check_separated(utilities, rate)
    converged = concrete(allocation.converged)
    if "divergence" in allocation.method and converged is not None and not converged:
        # The utilities may never meet, as when a known price separates two bounded ones.
        return _allocate(objective, False, zero, *inputs)[0]
    return allocation


def _check(problem: Any, objective: Any, budget: Any, rate: Any) -> None:
    if not isinstance(problem, RankingProblem):
        raise TypeError(f"problem must be an rs.Selection, not {type(problem).__name__}.")
    if callable(objective):
        return
    if objective not in _OBJECTIVES:
        raise ValueError(
            f"objective must be one of {_OBJECTIVES} or a function, not {objective!r}."
        )
    if objective in ("apcs", "aeoc") and budget is None:
        raise ValueError(f"The objective {objective!r} depends on the budget: give budget=.")
    if problem.task.top > 1 and objective != "ocba":
        raise ValueError(f"The objective {objective!r} selects one alternative; top= needs 'ocba'.")
    source, task = problem.source, problem.task
    if task.others and (objective == "aeoc" or rate is not None):
        raise ValueError("With constraints or a front, use 'ocba', 'apcs' or 'rate', and no rate=.")
    if rate is None:
        if not knows_truth(task, source):
            raise ValueError(
                "allocate needs the true parameters of the problem's family. Build the problem on "
                "a numpyro distribution of that family, or on rs.Recorded(outputs) of a pilot run."
            )
    elif not isinstance(rate, rates.Rate) or rate.mean.shape != (task.size,):
        raise ValueError(f"rate must be an rs.rates object for {task.size} alternatives.")
    elif task.utility is not None:
        raise ValueError(
            "rate describes sample means, so it cannot serve a problem with a utility."
        )


def _check_separated(utilities: np.ndarray, rate: rates.Rate | None) -> None:
    tied = np.flatnonzero(utilities == utilities.max())
    if len(tied) > 1:
        raise ValueError(
            f"Alternatives {tied.tolist()} tie for the best utility, so no allocation is optimal. "
            "Remove all but one, or use 'ocba', which shares the budget among them."
        )
    if isinstance(rate, rates.EmpiricalRate) and not (overlaps := rate.reachable(tied[0])).all():
        raise ValueError(
            f"The samples of alternatives {np.flatnonzero(~overlaps).tolist()} do not overlap "
            "those of the best, so their empirical rate is infinite. Drop them, or sample more."
        )


@eqx.filter_jit
def _allocate(
    objective: str, search: bool, zero: Array, *inputs: Any
) -> tuple[Allocation, Array, Array]:
    task, source, rate, budget, given_costs = cast_floats(inputs, zero.dtype)
    costs = jnp.ones(task.size, zero.dtype) if given_costs is None else given_costs
    if rate is None:
        value, variance = true_moments(task, source)
    else:
        value, variance = task.sign * rate.mean, rate.variance
    spread, best = divisible(variance, value), jnp.argmax(value)
    is_best = jnp.arange(task.size) == best
    exact = rate is not None or (has_own_rate(task) and isinstance(source, DistributionSource))
    departures = None
    if objective in ("ocba", "apcs"):
        rate, exact = rates.Normal(value, spread), task.utility is None and objective == "apcs"
    elif rate is None:
        rate = rate_for(task, value, spread, jnp.finfo(zero.dtype).eps)
        departures = departures_of(task, source) if search and not exact else None
        exact |= not isinstance(rate, rates.Normal)
    name = f"{type(rate).__name__.removesuffix('Rate').lower()} rate" + (
        "" if exact else " by the delta method"
    )
    method = f"{objective}, {name if departures is None else departures.name}"

    if task.top == 1:
        ocba = normalised(ocba_ratios(computed_once(value), variance, costs)[0] * costs)
    else:
        ocba = normalised(subset_ratios(value, variance, task.top) * costs)
    gap = value[best] - value
    tied = jnp.any((gap == 0) & ~is_best)
    # The best's own term is never used, but must not be singular, or its gradient would be NaN.
    stand_in = jnp.where(is_best, jnp.argmin(value), jnp.arange(task.size))
    rivals = jax.tree.map(lambda leaf: jnp.append(leaf[stand_in], leaf[best][None], axis=0), rate)

    def decay(best_weight: Array, weights: Array) -> Array:
        if departures is not None:
            pairs = jnp.column_stack(jnp.broadcast_arrays(best, stand_in)).astype(jnp.int32)
            both = jnp.broadcast_arrays(best_weight / costs[best], weights / costs)
            units = jnp.sqrt(spread[best] + spread[stand_in])
            return jax.vmap(departures.reversal)(pairs, jnp.column_stack(both), units)
        sizes = jnp.append(weights / costs, 1)
        return rivals.reversal(task.size, best_weight / costs[best], sizes)[:-1]

    def terms(best_weight: Array, weights: Array) -> Array:
        exponent = decay(best_weight, weights)
        if objective == "apcs":
            return log_tail(jnp.sqrt(2 * budget * exponent))
        return jnp.log(gap[stand_in]) - budget * exponent if objective == "aeoc" else -exponent

    solution = Optimum(ocba, zero)
    if objective != "ocba" and task.size > 1:
        start = 0.9 * ocba + 0.1 / task.size
        solved = minimise_pairs(terms, best, start, smooth=objective != "rate")
        usable = ~tied & jnp.all(jnp.isfinite(solved.weights)) & jnp.isfinite(solved.residual)
        solution = Optimum(
            jnp.where(usable, solved.weights, ocba), jnp.where(usable, solved.residual, jnp.inf)
        )
    weights = solution.weights
    safe = jnp.maximum(weights, jnp.finfo(zero.dtype).tiny ** 0.25)
    heights = jnp.where(is_best, -jnp.inf, terms(safe[best], safe))
    if objective in ("ocba", "rate"):
        height = -jnp.max(heights)
    else:
        height = jnp.sum(jnp.exp(heights))
        height = 1 - height if objective == "apcs" else height
    converged = solution.converged & jnp.all(jnp.isfinite(value + variance))
    allocation = Allocation(weights, height, solution.residual, converged, given_costs, method)
    return allocation, value, variance


def _own_costs(problem: RankingProblem) -> Array | None:
    if (costs := problem.task.costs) is None or costs.of_output is None:
        return None if costs is None else costs.known
    source = problem.source
    if not source.has_population:
        raise ValueError(
            "The problem's costs depend on outputs that are not known here. Pass allocate each "
            "alternative's expected cost, as costs=."
        )

    def expected(index: Array) -> Array:
        points = source.population(index)
        runs = points.values.T.reshape(-1, *source.shape)
        each = jax.vmap(lambda y: costs.of(index, y, source.outputs))(runs)
        return jnp.sum(each * points.sizes) / points.count

    return jax.lax.map(expected, jnp.arange(problem.task.size))


def _allocate_by_function(function: Callable, size: int, costs: Any, dtype: Any) -> Allocation:
    start = jnp.full(size, 1 / size, dtype)
    with must_be_jittable("The objective"):
        first = function(start)
        jax.eval_shape(lambda weights: function(weights), start)
    if jnp.shape(first) != ():
        raise ValueError(f"The objective must return a scalar, not shape {jnp.shape(first)}.")
    require(first, np.isfinite, "The objective must be finite at equal weights")
    solution, value = _minimise(function, start)
    return Allocation(
        solution.weights, value, solution.residual, solution.converged, costs, "your function"
    )


@eqx.filter_jit
def _minimise(function: Callable, start: Array) -> tuple[Optimum, Array]:
    solution = minimise_function(lambda w: jnp.asarray(function(w), start.dtype), start)
    return solution, function(solution.weights)
