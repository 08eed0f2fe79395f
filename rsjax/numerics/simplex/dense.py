"""An affine-scaling Newton method for any smooth function on the simplex."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from rsjax.numerics.simplex.driver import Solution, descend, frozen, stationary_point

Objective = Callable[[Float[Array, " k"]], Float[Array, ""]]

_LENGTHS = np.array([1, 2, 8, 1 / 2, 1 / 8, 1 / 64, 1 / 1024, 1 / 65536])


class _Progress(NamedTuple):
    scale: Float[Array, ""]
    finished: Bool[Array, ""]


def _reduced(gradient: Array, weights: Array) -> Array:
    """The slope towards each vertex."""
    return gradient - jnp.sum(weights * gradient)


def _affine_newton(objective: Objective) -> optax.GradientTransformationExtraArgs:
    """The best of three directions: Newton's for the log, Newton's, and the scaled gradient."""

    def init(weights: Array) -> _Progress:
        return _Progress(jnp.ones((), weights.dtype), jnp.asarray(False))

    def update(gradient: Array, _: _Progress, weights: Array, *, hessian_times: Callable) -> tuple:
        eps, identity = jnp.finfo(weights.dtype).eps, jnp.eye(len(weights), dtype=weights.dtype)
        # Columns of `basis` span the simplex's plane, each scaled by the root of its weight.
        basis = (identity - weights[:, None]) * jnp.sqrt(weights)
        curved = jax.vmap(hessian_times, 1, 1)(basis)
        hessian = jax.vmap(_reduced, (1, None), 1)(curved, weights) * jnp.sqrt(weights)[:, None]
        value = objective(weights)
        scale = jnp.sum(weights * (jnp.abs(gradient) + jnp.abs(jnp.diag(hessian))))
        scale = jnp.where(scale > 0, scale, 1)
        slope, hessian = _reduced(gradient, weights) / scale, hessian / scale
        scaled = slope * jnp.sqrt(weights)
        # The slope on the diagonal steers weights to zero without crossing it.
        damping = jnp.diag(jnp.abs(slope) + eps) + jnp.sqrt(jnp.outer(weights, weights))
        of_log = hessian - jnp.outer(scaled, scaled) * jnp.where(value > 0, scale / value, 0)
        systems = jnp.stack([of_log, hessian, identity * jnp.max(jnp.abs(slope))]) + damping
        solved = jax.vmap(lambda a: cho_solve((jnp.linalg.cholesky(a), True), -scaled))(systems)
        directions = jnp.sum(basis * solved[:, None, :], axis=-1)
        steps = jnp.asarray(_LENGTHS, weights.dtype)[:, None, None] * directions
        trials = jnp.maximum(weights + steps.reshape(-1, len(weights)), weights / 200 + eps**2)
        trials /= jnp.sum(trials, axis=1, keepdims=True)
        values = jax.vmap(objective)(trials)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        # Near the minimum the values differ only by rounding; then trust the full Newton step.
        noise = 16 * eps * jnp.abs(value)
        chosen = jnp.argmax(values <= jnp.min(values) + noise)
        improves = values[chosen] <= value + noise
        finished = ~improves | (_violation(weights, slope) < eps**0.7)
        return jnp.where(improves, trials[chosen] - weights, 0), _Progress(scale, finished)

    return optax.GradientTransformationExtraArgs(init, update)


def _violation(weights: Array, slope: Array) -> Array:
    return jnp.max(jnp.abs(jnp.minimum(weights * len(weights), slope)))


def minimise_function(objective: Objective, start: Float[Array, " k"]) -> Solution:
    """A local minimum of a twice differentiable function of weights that sum to 1."""
    fixed = frozen(objective, start)
    weights, progress = descend(_affine_newton(fixed), fixed, start)
    gradient = jax.grad(fixed)(weights) / progress.scale
    slope = _reduced(gradient, weights)
    residual = _violation(weights, slope)
    free = (weights * len(weights) > slope) | (weights > jnp.finfo(start.dtype).eps ** 0.5)

    def lagrangian(point: Array) -> Array:
        return objective(point[:-1]) / progress.scale + point[-1] * (jnp.sum(point[:-1]) - 1)

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.vmap(times)(jnp.eye(len(right), dtype=right.dtype)), right)

    point = jnp.append(weights, -jnp.sum(weights * gradient))
    weights = free * stationary_point(lagrangian, point, jnp.append(free, True), solve)[:-1]
    return Solution(weights / jnp.sum(weights), jnp.where(jnp.isnan(residual), jnp.inf, residual))
