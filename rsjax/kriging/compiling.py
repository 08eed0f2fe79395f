"""Forms of plain operations that XLA compiles faster. A design's time is mostly compilation."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

_LONGEST, _MOST_PIECES = 32, 4


def once(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, divided by a 1 that XLA cannot see, so that it is not copied into each of its uses."""
    return x / jnp.where(x < jnp.inf, 1, 2).astype(x.dtype)


def _folded(values: Array, combine: Callable[[Array, Array], Array], fill: float) -> Array:
    """The values with pieces of their last axis combined, where that makes it short enough.

    On the CPU, XLA makes three kernels of a reduction along more than 32 numbers.
    """
    *batch, length = values.shape
    pieces = -(-length // _LONGEST)
    if not isinstance(values, jax.Array) or not 1 < pieces <= _MOST_PIECES:
        return values
    values = values.astype(jnp.int32) if values.dtype == bool else values
    padding = [(0, 0, 0)] * len(batch) + [(0, -length % pieces, 0)]
    padded = jax.lax.pad(values, np.asarray(fill, values.dtype), padding)
    return functools.reduce(combine, jnp.split(padded, pieces, axis=-1))


def total(values: Shaped[Array, "*batch n"]) -> Shaped[Array, "*batch"]:
    """The sum over the last axis. NumPy's arrays stay NumPy's."""
    return _folded(values, jnp.add, 0).sum(axis=-1)


def least(values: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The minimum over the last axis."""
    return _folded(values, jnp.minimum, np.inf).min(axis=-1)
