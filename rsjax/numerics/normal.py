"""Functions of the standard normal distribution that keep their accuracy in the tails."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_TAIL = 4.0


def log_pdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log of the standard normal density."""
    return -0.5 * z * z - LOG_SQRT_2PI


def _fraction_tail(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / (z + 2 / (z + 3 / ...))`, the tail of Laplace's continued fraction, for `z >= 4`."""
    tail = jnp.zeros_like(z)
    for depth in range(36 if z.dtype == jnp.float64 else 12, 0, -1):
        tail = depth / (z + tail)
    return tail


def mills_ratio(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`cdf(-z) / pdf(z)`."""
    near, far = jnp.where(z < _TAIL, z, 0.0), jnp.where(z < _TAIL, _TAIL, z)
    direct = 0.5 * jax.lax.erfc(near * 0.5**0.5) * jnp.exp(-log_pdf(near))
    return jnp.where(z < _TAIL, direct, 1 / (far + _fraction_tail(far)))


def erfcx(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`exp(x**2) erfc(x)`. JAX's own is wrong near 9.3 in float32 and 26.6 in float64."""
    return mills_ratio(x * 2**0.5) * (2 / math.pi) ** 0.5


def log_loss(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log E[(Z - z)+] = log(pdf(z) - z cdf(-z))`, the log of the normal loss function."""
    near, far = jnp.where(z < _TAIL, z, 0.0), jnp.where(z < _TAIL, _TAIL, z)
    direct = jnp.exp(log_pdf(near)) - near * 0.5 * jax.lax.erfc(near * 0.5**0.5)
    tail = _fraction_tail(far)
    return jnp.where(z < _TAIL, jnp.log(direct), log_pdf(far) + jnp.log(tail) - jnp.log(far + tail))


def log_tail(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log cdf(-z)` for `z >= 0`, with derivatives that stay accurate however large `z` is."""
    return log_pdf(z) + jnp.log(mills_ratio(z))
