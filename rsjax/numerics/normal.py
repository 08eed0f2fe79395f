"""Functions of the normal and Student's t distributions that stay accurate in the tails."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Float

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
Z_95 = 1.959964
_TAIL = 4.0
_ORTHANT_NODES, _ORTHANT_VALUES = 512, 2**20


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
    """`cdf(-z) / pdf(z)`. JAX's `erfcx` would serve, but is wrong near 9.3 in float32."""
    near, far = jnp.where(z < _TAIL, z, 0.0), jnp.where(z < _TAIL, _TAIL, z)
    direct = 0.5 * jax.lax.erfc(near * 0.5**0.5) * jnp.exp(-log_pdf(near))
    return jnp.where(z < _TAIL, direct, 1 / (far + _fraction_tail(far)))


def log_loss(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log E[(Z - z)+] = log(pdf(z) - z cdf(-z))`, the log of the normal loss function."""
    near, far = jnp.where(z < _TAIL, z, 0.0), jnp.where(z < _TAIL, _TAIL, z)
    direct = jnp.exp(log_pdf(near)) - near * 0.5 * jax.lax.erfc(near * 0.5**0.5)
    tail = _fraction_tail(far)
    return jnp.where(z < _TAIL, jnp.log(direct), log_pdf(far) + jnp.log(tail) - jnp.log(far + tail))


def log_tail(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log cdf(-z)` for `z >= 0`, with derivatives that stay accurate however large `z` is."""
    return log_pdf(z) + jnp.log(mills_ratio(z))


def orthant(bounds: Float[Array, "*batch d"], root: Float[Array, "*batch d d"]) -> Array:
    """`P(root Z <= bounds)` for a standard normal Z and a lower triangular root.

    It is Genz's separation of variables, on a Kronecker sequence. The tightest bound need not come
    first, so the error may reach 0.005. For a diagonal root the result is exact. A large batch is
    taken in parts, so memory is bounded.
    """
    size, edge = bounds.shape[-1], jnp.finfo(bounds.dtype).eps
    primes = (n for n in itertools.count(2) if all(n % m for m in range(2, math.isqrt(n) + 1)))
    steps = np.append(1 / _ORTHANT_NODES, np.sqrt(list(itertools.islice(primes, size - 1))))
    nodes = jnp.asarray((np.arange(_ORTHANT_NODES) + 0.5) * steps[:, None] % 1, bounds.dtype)

    def condition(room: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, column, uniform = row
        share = ndtr(room[number] / column[number])
        return room - column[:, None] * ndtri(jnp.clip(uniform * share, edge, 1 - edge)), share

    def one(row: tuple[Array, Array]) -> Array:
        room = jnp.broadcast_to(row[0][:, None], nodes.shape)
        shares = jax.lax.scan(condition, room, (jnp.arange(size), row[1].T, nodes))[1]
        return jnp.mean(jnp.prod(shares, axis=0))

    rows = bounds.reshape(-1, size), root.reshape(-1, size, size)
    at_once = max(1, min(len(rows[0]), _ORTHANT_VALUES // nodes.size))
    return jax.lax.map(one, rows, batch_size=at_once).reshape(bounds.shape[:-1])


def log_student_partial_mean(z: Float[Array, "*shape"], dof: Float[Array, "*shape"]) -> Array:
    """`log E[T; T > z] = log((dof + z^2) / (dof - 1) pdf(z))` for Student's t, with `dof >= 2`."""
    # The density's constant by Stirling's series, within 0.001: two log-gammas would cancel.
    constant = (-1 / 4 + (1 / 24 - 1 / 20 / dof**2) / dof**2) / dof - LOG_SQRT_2PI
    return constant - jnp.log1p(-1 / dof) + (1 - dof) / 2 * jnp.log1p(z**2 / dof)


def log_student_loss(z: Float[Array, "*shape"], dof: Float[Array, "*shape"]) -> Array:
    """`log E[(T - z)+]` for Student's t, within 0.001, for `z >= 0` and `dof >= 2`.

    It is the partial mean times `E[1 - z / X]`, where X has a density proportional to `x pdf(x)`
    above z, so that `X^2 = z^2 + (dof + z^2) expm1(2 S / (dof - 1))` for an exponential S. The
    trapezoid rule in `log S` takes that mean, with no cancellation however large z is.
    """
    nodes = np.exp(0.8 * np.arange(-12, 5))
    weights = nodes * np.exp(-nodes)
    share = jnp.zeros_like(z)
    for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
        # (X / z)^2 - 1, capped so that z = 0 gives a share of 1.
        excess = jnp.minimum((1 + dof / z**2) * jnp.expm1(2 * node / (dof - 1)), 1e30)
        share += weight * excess / (1 + excess + jnp.sqrt(1 + excess))
    return log_student_partial_mean(z, dof) + jnp.log(share)


def gauss_legendre(size: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)
