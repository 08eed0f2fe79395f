"""The true utilities and their variances, where the source reveals them."""

from collections.abc import Callable
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from rsjax.inference.choice import Origin
from rsjax.inference.constants import working_variance
from rsjax.inference.estimand import Estimand
from rsjax.inference.reliance import only_averages
from rsjax.numerics.arrays import take
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.stats.influence import fitted_influence, plug_in, unsmoothed
from rsjax.stats.information import (
    NOMINAL_COUNT,
    correlated,
    covariance_root,
    evaluate,
    free_parameters,
    propagate,
)
from rsjax.stats.sketch import Points

_MOST_VALUES = 2**22  # Of the populations that are held at once.


class Revealing(Protocol):
    """What a source reveals: a family's parameters in its `origin`, or a population, or neither."""

    has_population: ClassVar[bool]

    @property
    def origin(self) -> Origin: ...

    def population(self, index: Int[Array, ""]) -> Points: ...


def is_well_specified(task: Estimand, source: Revealing) -> bool:
    """Whether the truth is a point of the model's own family."""
    return task.assumes(source.origin.family)


def knows_truth(task: Estimand, source: Revealing) -> bool:
    """Whether `true_moments` can be had."""
    by_population = source.has_population and (only_averages(task) or not task.assumes_family)
    return is_well_specified(task, source) or by_population


@Compiled
def true_criteria(task: Estimand, source: Revealing) -> Float[Array, "k c"]:
    """Every alternative's criteria, unsigned, under the source's own distribution."""
    origin, own = source.origin, source.origin.family
    # Unless the model is the source's family, `y.loc` and `y.scale` are a mean and a deviation.
    renamed = any(usage.parameters for usage in task.surveys) and task.free_form
    if own is not None and (task.assumes(own) or own is dist.Normal or not renamed):
        indices = jnp.arange(task.size, dtype=jnp.int32)
        return jax.vmap(lambda i, given: evaluate(task.criteria_of(i), own, given))(
            indices, origin.parameters
        )

    def of_population(index: Array) -> Array:
        points, criteria = source.population(index), task.criteria_of(index)
        if not origin.cases or not task.free_form:
            return plug_in(criteria, origin.outputs, points, jnp.inf)
        # The truth about a finite set is what running all of it reports.
        return plug_in(unsmoothed(criteria), origin.outputs, points, points.count)

    return _over_populations(of_population, task.size, source)


def true_estimates(
    task: Estimand, source: Revealing
) -> tuple[Float[Array, "k c"], Float[Array, "k c c"]]:
    """The true signed criteria, and the model's covariance of them for one observation."""
    origin, signs, jumps = source.origin, task.signs, any(usage.jumps for usage in task.surveys)

    def by_family(index: Array) -> Array:
        assert origin.parameters is not None
        given, free = take(origin.parameters, index), free_parameters(origin.family, task.known)
        root = covariance_root(origin.family, given, free)
        checked_at = NOMINAL_COUNT if task.jumps else None
        functions = [task.utility_of(index, number) for number in range(len(signs))]
        variances = jnp.stack(
            [propagate(f, given, free, root, None, checked_at) for f in functions]
        )
        return correlated(task.utilities_of(index), given, free, root, variances)

    def by_influence(index: Array) -> Array:
        own, _ = fitted_influence(
            task.criteria_of(index), origin.outputs, source.population(index), jumps
        )
        return own.covariance * signs[:, None] * signs

    if is_well_specified(task, source):
        covariances = jax.vmap(by_family)(jnp.arange(task.size, dtype=jnp.int32))
    else:
        covariances = _over_populations(by_influence, task.size, source)
    return signs * true_criteria(task, source), covariances


def true_moments(
    task: Estimand, source: Revealing
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """`true_estimates` for the utility alone."""
    value, covariance = true_estimates(task, source)
    return value[:, 0], covariance[:, 0, 0]


def divisible(variance: Float[Array, " k"], value: Float[Array, " k"]) -> Float[Array, " k"]:
    """True variances, with zeros raised to a level too small to matter."""
    return working_variance(variance, jnp.full_like(value, 1 / jnp.finfo(value.dtype).eps), value)


def _over_populations(function: Callable[[Array], Array], size: int, source: Revealing) -> Array:
    """A function of each alternative's index, for as many at once as memory allows."""
    indices = jnp.arange(size, dtype=jnp.int32)
    at_once = _MOST_VALUES // jax.eval_shape(lambda i: source.population(i), indices[0]).values.size
    if at_once >= len(indices):
        return jax.vmap(function)(indices)
    return jax.lax.map(function, indices, batch_size=max(at_once, 1))
