"""The gamma function's departure from Stirling's formula, and its slope.

They stand in for `gammaln`, `digamma` and `polygamma`, which take seconds to compile where they
are used often, and whose differences cancel for a large argument.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# B_2n / 2n. After the shift, the next term is below 1e-14.
_BERNOULLI = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
_SHIFT = 8


def _series(x: Array, coefficients: list[float]) -> Array:
    square, total = 1 / (x * x), 0 * x
    for coefficient in reversed(coefficients if x.dtype == jnp.float64 else coefficients[:3]):
        total = total * square + coefficient
    return total


def _raised(a: Array) -> tuple[Array, Array, Array]:
    """Whether `a` is too small for the series; it or else 1; and where the series is taken."""
    small = a < _SHIFT
    return small, jnp.where(small, a, 1), jnp.where(small, a + _SHIFT, a)


def _rising(a: Array) -> Array:
    """`a (a + 1) ... (a + 7)`, with the factors paired from the ends."""
    ends = a * (a + 7)
    return ends * (ends + 6) * (ends + 10) * (ends + 12)


@jax.custom_jvp
def log_peak(a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`a log a - a - log Gamma(a)`: the log density of a gamma variable's log, at its mode."""
    small, low, x = _raised(a)
    terms = [b / (2 * n + 1) for n, b in enumerate(_BERNOULLI)]
    shifted = low * jnp.log(low) - x * jnp.log(x) + _SHIFT + jnp.log(_rising(low))
    return jnp.log(x / (2 * jnp.pi)) / 2 - _series(x, terms) / x + jnp.where(small, shifted, 0)


def digamma_gap(a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log a - digamma(a)`, which is the slope of `log_peak`."""
    small, low, x = _raised(a)
    product, slope = jax.jvp(_rising, (low,), (jnp.ones_like(low),))
    shifted = jnp.log(low / x) + slope / product
    return (0.5 + _series(x, list(_BERNOULLI)) / x) / x + jnp.where(small, shifted, 0)


log_peak.defjvps(lambda tangent, _, a: tangent * digamma_gap(a))
