"""Maximising an acquisition function over the unit cube, away from the points already chosen."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from rsjax.kriging.compiling import least, once, total
from rsjax.kriging.kernels import squared_distance
from rsjax.kriging.policies.layouts import scattered
from rsjax.numerics import random

_CANDIDATES = 1024
_CLIMBERS = 8


def squared_gap(
    x: Float[Array, "m d"], taken: Array, used: Bool[Array, " n"]
) -> Float[Array, " m"]:
    """The squared distance from each point to the nearest used one, within the cube."""
    squared = squared_distance(x[:, None], taken, jnp.ones((), x.dtype))
    return least(jnp.where(used, squared, x.shape[1]))


def maximise(
    score: Callable[[Array], Array],
    taken: Float[Array, "n d"],
    used: Bool[Array, " n"],
    key: PRNGKeyArray,
    *,
    apart: bool = True,
    snap: Callable[[Array], Array] = lambda x: x,
    is_open: Callable[[Array], Array | bool] = lambda x: True,
) -> Float[Array, " d"]:
    """Score many candidates, then climb the gradient from the best few.

    Args:
        score: The log of the criterion, for rows of points.
        taken: The design so far.
        used: Which of its rows count.
        key: Shifts the candidates, so that no region is missed at every step.
        apart: Keep a thousandth of the cube from the design, if any allowed point does. Otherwise
            a criterion that peaks on a design point would return there for ever.
        snap: Moves rows of points to the nearest that are allowed.
        is_open: Which rows of points may be chosen, unless none may.
    """
    count, size = taken.shape
    spacing = jnp.maximum(total(used), 1).astype(taken.dtype) ** (-1 / size)
    separation = 0.99 * min(1e-3, 0.25 / count)

    def allowed(x: Array, values: Array) -> Array:
        values = jnp.fmax(values, -1e30)
        if apart:
            # Finite, so that the best repeat wins once whole numbers have run out.
            values = jnp.where(squared_gap(x, taken, used) > separation**2, values, _last(values))
        return jnp.where(is_open(x), values, -jnp.inf)

    def climb(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # Each coordinate has its own stride, which grows until the slope changes sign.
        x, strides, peaks, heights = carry
        values, pull = jax.vjp(lambda at: score(snap(at)), x)
        uphill = jnp.where(pull(jnp.ones_like(values))[0] > 0, 1, -1)
        strides = jnp.where(uphill * strides > 0, 1.3, -0.4) * strides
        values = allowed(snap(x), values)
        peaks = jnp.where((values > heights)[:, None], x, peaks)
        return jnp.clip(x + strides, 0, 1), strides, peaks, jnp.maximum(values, heights)

    candidates = once(snap(_candidates(taken, spacing, key, apart)))
    heights, best = jax.lax.top_k(allowed(candidates, score(candidates)), _CLIMBERS)
    starts = candidates[best]
    strides = jnp.full_like(starts, 0.5 * len(candidates) ** (-1 / size))
    steps = min(6 + 4 * size, 40)
    _, _, peaks, heights = jax.lax.fori_loop(0, steps, climb, (starts, strides, starts, heights))
    return snap(peaks[jnp.argmax(heights)])


def _last(values: Array) -> Array:
    """The values in their own order, but below any that `allowed` leaves alone."""
    return -1e31 * (2 - jnp.arcsinh(values) / 100)


def _candidates(
    taken: Float[Array, "n d"], spacing: Array, key: PRNGKeyArray, apart: bool
) -> Array:
    (count, size), dtype = taken.shape, taken.dtype
    repeats = taken[:0] if apart else taken
    if size == 1:
        line = np.linspace(0, 1, (1000 if apart else 250) * -(-count // 250) + 1)[:, None]
        return jnp.vstack([jnp.asarray(line, dtype), repeats])
    shift_key, near_key = key, random.sibling(key)
    pool = jnp.asarray(scattered(_CANDIDATES, size), dtype)
    # Stretched and clipped, so that faces and corners are among the candidates.
    spread = 1.1 * ((pool + random.uniform(shift_key, (size,), dtype)) % 1) - 0.05
    near = taken + 0.4 * spacing / size**0.5 * random.normal(near_key, (2, count, size), dtype)
    return jnp.clip(jnp.vstack([spread, *near, repeats]), 0, 1)
