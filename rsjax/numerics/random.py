"""Counter-based random numbers that fuse into the surrounding loop, and random tie-breaking."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt, UInt32

from rsjax.numerics.arrays import computed_once, is_traced
from rsjax.numerics.tracing.promotion import standard_promotion

_THREEFRY = "threefry2x32"

Seed: TypeAlias = int | np.integer | np.ndarray | PRNGKeyArray
"""What `key=` takes: an int, a typed key or an old-style `PRNGKey`."""


def key_words(key: Any) -> UInt32[Array, "2"]:
    """The two words behind an int seed, a typed key or an old-style `PRNGKey`."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(f"key must be one key, not {key.shape} of them; use jax.vmap.")
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if isinstance(key, int) and not isinstance(key, bool):
        seed: Any = np.array([(key >> 32) & 0xFFFFFFFF, key & 0xFFFFFFFF], np.uint32)
        return seed
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", float)
    if shape == (2,) and dtype == np.uint32:
        return key
    if shape == () and jnp.issubdtype(dtype, jnp.integer):
        return jax.random.key_data(jax.random.key(key)) if is_traced(key) else key_words(int(key))
    raise TypeError(f"key must be an int seed or a JAX random key, not {key!r}.")


def as_key(key: Seed) -> PRNGKeyArray:
    """An int seed, typed key or old-style `PRNGKey` as a typed Threefry key."""
    return jax.random.wrap_key_data(jnp.asarray(key_words(key)), impl=_THREEFRY)


def substream(key: PRNGKeyArray, stream: ArrayLike, position: ArrayLike) -> PRNGKeyArray:
    """The key of draw `position` in stream `stream`, at the cost of two additions.

    Threefry is a block cipher, so neighbouring keys give independent output. `key` must itself
    come from `split` or `fold_in`, or its substreams would overlap those of the next seed.
    """
    words = jax.random.key_data(key)
    moved = [words[n] + jnp.asarray(x).astype(jnp.uint32) for n, x in enumerate((stream, position))]
    return jax.random.wrap_key_data(jnp.stack(moved), impl=_THREEFRY)


def sibling(key: PRNGKeyArray) -> PRNGKeyArray:
    """A second key, in a stream that no index reaches."""
    return substream(key, np.uint32(1 << 31), 0)


@jax.jit
def threefry(key: PRNGKeyArray, counter: UInt32[Array, "*shape"]) -> tuple[Array, Array]:
    """The 64 bits of Threefry-2x32 at `(0, counter)`.

    JAX's own runs as a rolled loop on the CPU, which costs more than a whole step of a policy.
    """
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    left, right = jnp.broadcast_to(schedule[0], counter.shape), counter + schedule[1]
    for block in range(1, 6):
        for bits in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[block % 3]
        right = right + schedule[(block + 1) % 3] + np.uint32(block)
    return left, right


@jax.jit
def fold_in(key: PRNGKeyArray, index: ArrayLike) -> PRNGKeyArray:
    """`jax.random.fold_in`, in a form that compiles faster."""
    words = threefry(key, jnp.asarray(index).astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=_THREEFRY)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform numbers strictly between 0 and 1, which agree in both precisions to rounding."""
    high, low = threefry(key, jnp.arange(int(np.prod(shape)), dtype=jnp.uint32).reshape(shape))
    if dtype == jnp.float64:
        fraction = ((low >> 12).astype(dtype) + 0.5) * 2.0**-20
        return computed_once((high.astype(dtype) + fraction) * 2.0**-32)
    return computed_once(((high >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Standard normal numbers, by inversion."""
    return computed_once(2**0.5 * jax.lax.erf_inv(2 * uniform(key, shape, dtype) - 1))


def _scramble(word: Any) -> Any:
    """MurmurHash3's finaliser, a bijection of 32-bit words."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def priorities(key: PRNGKeyArray, size: int) -> UInt32[Array, " size"]:
    """Distinct numbers in a random order, at two operations each."""
    words = jnp.asarray(key_words(key))
    salt = _scramble(_scramble(words[0] + np.uint32(0x9E3779B9)) + words[1])
    factor = _scramble(salt + np.uint32(0x9E3779B9)) | 1
    return (_scramble(np.arange(1, size + 1, dtype=np.uint32)) ^ salt) * factor


@standard_promotion
def argmax(values: Float[Array, "*shape"], key: PRNGKeyArray) -> Int[Array, ""]:
    """The flat index of the largest value. Ties break at random, and NaN never wins."""
    values = jnp.asarray(values).ravel()
    return largest(
        comparable(values) if jnp.issubdtype(values.dtype, jnp.floating) else values, key
    )


def comparable(values: Float[Array, " k"]) -> Float[Array, " k"]:
    """The values as `largest` needs them, with minus infinity for NaN."""
    return computed_once(jnp.where(jnp.isnan(values), -jnp.inf, values))


def largest(values: Float[Array, " k"], key: PRNGKeyArray) -> Int[Array, ""]:
    """`argmax` of values that are whole numbers, or have been made `comparable`."""
    if jnp.issubdtype(values.dtype, jnp.signedinteger):
        values = _unsigned(values)
    # The low bits carry the index, so that one more maximum breaks the tie and names the winner.
    index_mask = np.uint32((1 << max(values.size - 1, 1).bit_length()) - 1)
    tickets = (priorities(key, values.size) & ~index_mask) | np.arange(values.size, dtype=np.uint32)
    tickets = jnp.where(values == jnp.max(values), tickets, np.uint32(0))
    if values.size > 2**12:
        return (jnp.max(tickets) & index_mask).astype(jnp.int32)
    # XLA's CPU reductions are fastest on floats, and positive ones order as their bits do.
    as_floats = jax.lax.bitcast_convert_type(tickets & 0x1FFFFFFF | 0x20000000, jnp.float32)
    return jax.lax.bitcast_convert_type(jnp.max(as_floats), jnp.int32) & int(index_mask)


def _unsigned(values: Int[Array, " k"]) -> UInt[Array, " k"]:
    """Unsigned numbers in the same order.

    In a maximum of several negated integers, such as `-counts`, NVIDIA's assembler drops every
    other sign (ptxas 13.0, for an H100). Here the maximum no longer reads a negation.
    """
    bits = jnp.iinfo(values.dtype).bits
    unsigned = np.dtype(f"uint{bits}")
    return jax.lax.bitcast_convert_type(values, unsigned) ^ unsigned.type(1 << (bits - 1))


def ranking(values: Float[Array, " k"], key: PRNGKeyArray) -> Int[Array, " k"]:
    """Indices from the largest value to the smallest, with ties at random and NaN last."""
    descending = jnp.where(jnp.isnan(values), jnp.inf, -values)
    return jnp.lexsort((priorities(key, values.size), descending)).astype(jnp.int32)


def log_gamma(key: PRNGKeyArray, shape: Float[Array, ""]) -> Float[Array, ""]:
    """The log of a Gamma(shape, 1) number, by Marsaglia and Tsang's method without its loop.

    If the first proposal is rejected, the second is taken untested. That is wrong with probability
    below 0.003, which is close enough for draws from a posterior, but not for data.
    """
    uniforms = uniform(key, (4,), shape.dtype)
    boosted = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    first, second = (2**0.5 * jax.lax.erf_inv(2 * u - 1) for u in uniforms[:2])
    x, retry = (z * jax.lax.rsqrt(9 * boosted) for z in (first, second))
    log_ratio = first**2 / 2 + boosted * (3 * jnp.log1p(x) - x * (3 + x * (3 + x)))
    x = jnp.where(jnp.log(uniforms[2]) < log_ratio, x, jnp.maximum(retry, -0.9))
    boost = jnp.where(shape < 1, jnp.log(uniforms[3]) / shape, 0)
    return jnp.log(boosted) + 3 * jnp.log1p(x) + boost
