"""Roots of increasing scalar functions, differentiable by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


def increasing_root(function: Callable[[Scalar], Scalar], start: Scalar, scale: Scalar) -> Scalar:
    """Where `function` crosses zero: Newton's method, kept inside a bracket as one appears.

    A NaN counts as a step past the end of the function's domain. With no root in reach, the last
    point is returned, so a caller that cannot rule that out must test it.

    Args:
        function: Increasing, and defined at `start`.
        start: A first guess.
        scale: The distance over which the function changes appreciably.
    """
    start, scale = jax.lax.stop_gradient((start, scale))
    eps = jnp.finfo(start.dtype).eps

    def solve(f: Callable[[Scalar], Scalar], _: Scalar) -> Scalar:
        def step(carry: tuple) -> tuple:
            x, low, high, _, turn = carry
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            above = jnp.where(jnp.isnan(value), x > start, value > 0)
            low, high = jnp.where(above, low, x), jnp.where(above, x, high)
            reach = 2 * (scale + jnp.abs(x - start))
            newton = x - jnp.clip(value / slope, -reach, reach)
            onward = x + jnp.where(above, -reach, reach)
            fallback = jnp.where(jnp.isfinite(low + high), (low + high) / 2, onward)
            inside = (newton >= low) & (newton <= high) & jnp.isfinite(slope) & (slope > 0)
            following = jnp.where(inside, newton, fallback)
            # Newton's error is the square of its last step; bisection's is the step itself.
            enough = jnp.where(inside, eps**0.6, eps) * scale + 2 * eps * jnp.abs(x)
            return following, low, high, jnp.abs(following - x) > enough, turn + 1

        infinity = jnp.full_like(start, jnp.inf)
        first = (start, -infinity, infinity, jnp.asarray(True), 0)
        return jax.lax.while_loop(lambda carry: carry[3] & (carry[4] < 80), step, first)[0]

    def cast(x: Scalar) -> Scalar:
        return function(x).astype(start.dtype)

    return jax.lax.custom_root(cast, start, solve, lambda g, y: y / g(jnp.ones_like(y)))
