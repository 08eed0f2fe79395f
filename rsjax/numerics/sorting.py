"""Sorting short vectors inside a vectorised loop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_SHORT = 256
_BLOCK = 16


def order_of(values: Float[Array, " m"]) -> Int[Array, " m"]:
    """A stable `argsort` of finite values.

    XLA's CPU sort calls a function for each comparison. Comparing all pairs in vector registers
    is several times faster up to a few hundred entries.
    """
    size = len(values)
    if size > _SHORT:
        return jnp.argsort(values).astype(jnp.int32)
    index = jnp.arange(size, dtype=jnp.int32)
    keys = _as_integers(values)
    padding = jnp.iinfo(keys.dtype).max
    padded = jnp.pad(keys, (0, -size % _BLOCK), constant_values=padding).reshape(-1, _BLOCK)

    def count_block(number: Array, ranks: Array) -> Array:
        # Written out, the comparisons fuse; as one reduction, XLA would store the whole square.
        block = jax.lax.optimization_barrier(padded[number])  # Or each entry would be a kernel.
        for offset, key in enumerate(block):
            earlier = (number * _BLOCK + offset < index).astype(keys.dtype)
            ranks += (key < keys + earlier).astype(jnp.int32)
        return ranks

    def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, count_block(*carry)

    first = jnp.zeros((), jnp.int32), jnp.zeros_like(index)
    ranks = jax.lax.while_loop(lambda carry: carry[0] < len(padded), turn, first)[1]
    return jnp.zeros_like(index).at[ranks].set(index, unique_indices=True)


def _as_integers(values: Float[Array, " m"]) -> Int[Array, " m"]:
    """Integers in the same order, with which one comparison also breaks a tie."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    size = jax.lax.bitcast_convert_type(jnp.abs(values), kind)
    return jax.lax.optimization_barrier(jnp.where(values < 0, -size, size))


def median(values: Float[Array, " m"]) -> Float[Array, ""]:
    """The middle one of a few values that are not NaN, by counting: for speed, as above."""
    below = jnp.sum(values[:, None] < values, axis=0, dtype=jnp.int32)
    return jnp.max(jnp.where(below <= len(values) // 2, values, -jnp.inf))
