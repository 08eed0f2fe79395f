"""Expected gains under a normal, as logs, with slopes that are quick to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from rsjax.numerics.normal import log_loss

_NOTHING = -1e30


@jax.custom_jvp
def log_gain(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log E[(Z - z)+]` for a standard normal Z.

    Differentiated term by term, its continued fraction would be dozens of kernels to compile.
    """
    return log_loss(z)


@log_gain.defjvp
def _log_gain_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is `-cdf(-z) / E[(Z - z)+]`; in the tail, `-(z + 2 / (z + 3 / ...))`, to 1e-5."""
    (z,), value = primals, log_gain(*primals)
    near = 0.5 * jax.lax.erfc(z * 0.5**0.5) * jnp.exp(-jnp.where(z < 6, value, 0))
    tail = jnp.maximum(z, 6)
    far = tail + 2 / (tail + 3 / (tail + 4 / (tail + 5 / tail)))
    return value, -jnp.where(z < 6, near, far) * tangents[0]


def log_expected_gain(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    """`log(E[max(a + b Z)] - max(a))`, as a sum over the corners of the lines' upper envelope."""
    fixed_a, fixed_b = jax.lax.stop_gradient((a, b))
    lead, steeper = fixed_a[:, None] - fixed_a, fixed_b - fixed_b[:, None]
    # Lines that differ by rounding alone are one line.
    level = jnp.abs(steeper) <= 16 * jnp.finfo(b.dtype).eps * jnp.abs(fixed_b).max()
    crossing = lead / jnp.where(level, 1, steeper)
    overtaken = jnp.where(~level & (steeper > 0), crossing, jnp.inf)
    overtakes = jnp.where(~level & (steeper < 0), crossing, -jnp.inf)
    beneath = level & ((lead < 0) | ((lead == 0) & np.tri(len(a), k=-1, dtype=bool)))
    end = overtaken.min(axis=1)
    on_top = jnp.where(beneath, jnp.inf, overtakes).max(axis=1) < end
    # Each line on the envelope hands over to the next steeper one that is.
    following = jnp.argmin(jnp.where(on_top & ~level & (steeper > 0), fixed_b, jnp.inf), axis=1)
    next_a, next_b = jnp.stack([a, b])[:, following]
    corner = on_top & (end < jnp.inf) & (next_b > b)
    turn = jnp.where(corner, next_b - b, 1)
    distance = jnp.minimum(jnp.abs(a - next_a) / turn, 1e4)
    return logsumexp(jnp.where(corner, jnp.log(turn) + log_gain(distance), _NOTHING))
