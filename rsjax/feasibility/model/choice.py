"""The model of the outputs, with a cell for an alternative, and the truth."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from rsjax.engine.sources.base import Source
from rsjax.engine.sources.distributions import DistributionSource
from rsjax.feasibility.task import one_a_cell
from rsjax.inference import choice
from rsjax.inference.criteria import as_criterion
from rsjax.inference.estimand import Estimand
from rsjax.inference.truth import true_criteria
from rsjax.numerics.arrays import Numbers, as_floats, cast_floats, float_dtype, is_traced, to_host
from rsjax.stats.influence import plug_in
from rsjax.stats.sketch import Points
from rsjax.stats.utilities import Mean

Utility = Callable[[dist.Distribution], ArrayLike]
Utilities = Utility | Sequence[Utility | None] | None
Known = Sequence[str] | Mapping[str, Numbers]

_HEAD = 128  # The first runs that show how one run's outputs are correlated.


def cells_of(shape: tuple[int, ...], utility: Utilities) -> Estimand:
    """What is estimated. If the constraints' utilities differ, each cell has all as criteria."""
    constraints = math.prod(shape[1:])
    given = utility if isinstance(utility, list | tuple) else [utility] * constraints
    if len(given) != constraints or not all(one is None or callable(one) for one in given):
        raise ValueError(
            f"utility must be one function, or one for each constraint ({constraints}), "
            f"not {utility!r}."
        )
    each = [Mean() if one is None else one for one in (given if given is utility else given[:1])]
    plain = all(isinstance(one, Mean) for one in each)
    first, *others = (
        [None] if plain else [as_criterion(one, "utility", None, False) for one in each]
    )
    sign = as_floats(1.0, "The sign")
    task = Estimand(math.prod(shape), 1, sign, choice.UNCHOSEN, {}, None, first)
    return dataclasses.replace(task, others=tuple(others), quantities=constraints)  # type: ignore[arg-type]


def modelled(
    cells: Estimand, source: Source, shape: tuple[int, ...], family: object, known: Known
) -> Estimand:
    """The cells under their model."""
    if isinstance(known, Mapping):
        known = {
            name: one_a_cell(as_floats(value, f"known[{name!r}]"), shape, f"known[{name!r}]")
            for name, value in known.items()
        }
    model = choice.for_thresholds(cells, source.origin, family, known)
    shares_runs = source.outputs is not None and len(shape) > 1
    return dataclasses.replace(model, head=_HEAD, all_watched=True) if shares_runs else model


def true_values(source: Source, model: Estimand) -> Float[Array, " cells"] | None:
    """Each cell's true mean or utility, where the source reveals it."""
    if model.utility is None and isinstance(source, DistributionSource):
        return _true_means(source)
    if not source.has_population:
        return None
    find = true_criteria if source.outputs is None else _of_each_output
    table = find(*cast_floats((model, source), float_dtype(source)))
    values = own_column(table)
    return values if is_traced(values) else to_host(values)


def own_column(table: Float[Array, "cells c *rest"]) -> Float[Array, "cells *rest"]:
    """Each cell's entry for the criterion of its own constraint."""
    cells, width = table.shape[:2]
    return table[:, 0] if width == 1 else table[np.arange(cells), np.arange(cells) % width]


def _true_means(source: DistributionSource) -> Array | None:
    if source.family is dist.Normal:  # Stays on the host, with all its bits.
        return source.parameters["loc"]
    try:
        means = source.distribution.mean
    except NotImplementedError:
        return None
    return as_floats(means, "The mean of the distribution")


@eqx.filter_jit
def _of_each_output(model: Estimand, source: Source) -> Float[Array, "cells c"]:
    def one(cell: Array) -> Array:
        system, output = jnp.divmod(cell, source.shape[0])
        values, weights = source.population(system)[:2]
        return plug_in(
            model.criteria_of(cell), None, Points.of(values[output][None], weights), jnp.inf
        )

    return jax.lax.map(one, jnp.arange(model.size, dtype=jnp.int32))
