"""The loop and the implicit derivative that both kinds of objective share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PyTree

from rsjax.numerics.arrays import Tree, select

_MOST_STEPS = 200


class Optimum(NamedTuple):
    """A minimiser, and the largest relative violation of the KKT conditions there."""

    weights: Float[Array, " k"]
    residual: Float[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.residual < 3 * jnp.finfo(self.weights.dtype).eps ** 0.5


def descend(
    optimiser: optax.GradientTransformationExtraArgs,
    objective: Callable[[Tree], Array],
    start: Tree,
) -> tuple[Tree, PyTree]:
    """Apply an optimiser until its state says `finished`; returns the point and that state."""

    def step(carry: tuple[PyTree, PyTree, int]) -> tuple[PyTree, PyTree, int]:
        point, state, turn = carry
        gradient, hessian_times = _linearised(jax.grad(objective), point)
        updates, state = optimiser.update(gradient, state, point, hessian_times=hessian_times)
        finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(u)) for u in jax.tree.leaves(updates)]))
        moved = (optax.apply_updates(point, updates), state, turn + 1)
        return select(finite, moved, (*carry[:2], _MOST_STEPS))

    def unfinished(carry: tuple[PyTree, PyTree, int]) -> Array:
        return ~carry[1].finished & (carry[2] < _MOST_STEPS)

    return jax.lax.while_loop(unfinished, step, (start, optimiser.init(start), 0))[:2]


def _linearised(function: Callable[[Tree], Tree], point: Tree) -> tuple[Tree, Callable]:
    try:
        return jax.linearize(function, point)
    except NotImplementedError:  # JAX 0.11.2 cannot, for the gradient of a vmapped root.
        return function(point), lambda step: jax.jvp(function, (point,), (step,))[1]


def stationary_point(
    lagrangian: Callable[[Tree], Array],
    point: Tree,
    free: Tree,
    solve: Callable[[Callable, Tree], Tree],
) -> Tree:
    """`point`, with the derivatives that keep the Lagrangian stationary in its `free` entries."""

    def reduced(x: Tree) -> Array:
        inside = jax.tree.map(jnp.where, free, x, point)
        pinned = jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2) / 2, x, inside)
        return lagrangian(inside) + sum(jax.tree.leaves(pinned))

    return jax.lax.custom_root(jax.grad(reduced), point, lambda _, x: x, solve)
