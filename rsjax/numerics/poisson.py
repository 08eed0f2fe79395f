"""The Poisson distribution function, with no loop: JAX's `gammaincc` takes seconds to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.numerics.stirling import log_peak

_SUMMED = 32
_LOG_FACTORIALS = np.cumsum(np.log(np.maximum(np.arange(_SUMMED), 1)))
# The Taylor coefficients in eta of Temme's first four functions.
_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, -1 / 2488320),
    (25 / 6048, -139 / 51840, 1 / 1296, 1 / 497664),
    (101 / 155520, 571 / 2488320),
)


def _divergence(count: Array, rate: Array) -> Array:
    """`m - log1p(m)` at `m = rate / count - 1`, which is accurate near either end."""
    excess = (rate - count) / count
    log = jnp.where(excess < -0.5, jnp.log(rate / count), jnp.log1p(jnp.maximum(excess, -0.5)))
    return excess - log


def weighted_mass(count: Float[Array, "*shape"], rate: Float[Array, ""]) -> Float[Array, "*shape"]:
    """`count P(Y = count)`, for a whole `count` of at least 1 and a positive rate."""
    return jnp.exp(log_peak(count) - count * _divergence(count, rate))


@jax.custom_jvp
def fewer_than(count: Float[Array, "*shape"], rate: Float[Array, ""]) -> Float[Array, "*shape"]:
    """The chance that a Poisson variable is below a whole `count` of at least 1, to about 1e-10.

    Up to 32 it is a sum. Beyond, it is Temme's uniform expansion of the incomplete gamma function:
    with `eta**2 / 2 = m - log1p(m)` at `m = rate / count - 1`, and `z = eta sqrt(count)`,

        cdf(-z) + pdf(z) / sqrt(count) * sum over k of c_k(eta) / count**k.
    """
    rate = jnp.maximum(rate, jnp.finfo(rate.dtype).tiny)
    outcomes = jnp.arange(_SUMMED, dtype=rate.dtype)
    terms = jnp.exp(outcomes * jnp.log(rate) - rate - _LOG_FACTORIALS.astype(rate.dtype))
    summed = jnp.sum(jnp.where(outcomes < count[..., None], terms, 0), axis=-1)

    eta = jnp.sign(rate - count) * jnp.sqrt(2 * jnp.maximum(_divergence(count, rate), 0))
    near, series = jnp.clip(eta, -2, 2), jnp.zeros_like(eta)  # Further out, pdf(z) is nothing.
    for coefficients in reversed(_TEMME):
        series = series / count + sum(c * near**n for n, c in enumerate(coefficients))
    scaled = eta * jnp.sqrt(count / 2)
    correction = jnp.exp(-(scaled**2)) * jax.lax.rsqrt(2 * np.pi * count) * series
    return jnp.where(count <= _SUMMED, summed, jax.lax.erfc(scaled) / 2 + correction)


@fewer_than.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    count, rate = primals
    return fewer_than(count, rate), -weighted_mass(count, rate) / rate * tangents[1]
