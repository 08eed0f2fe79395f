"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from rsjax.numerics.arrays import select

Tree = TypeVar("Tree")

PERIOD = 64
"""The steps that an accelerator takes without the host. Periodic work falls on its multiples."""


def when(
    condition: Bool[Array, ""],
    update: Callable[[Tree], Tree],
    value: Tree,
    again: Callable[[Tree], Bool[Array, ""]] | None = None,
) -> Tree:
    """`update(value)` if `condition` holds, else `value`; repeated for as long as `again` holds.

    A vmapped `lax.cond` always runs both branches. This loop is skipped whenever no member of the
    batch needs it.
    """

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        # The barrier stops XLA from hoisting, as invariant, whatever is computed from `value`.
        pending, current = jax.lax.optimization_barrier(carry)
        updated = like(current, update(current))
        return ~pending if again is None else again(updated), updated

    return jax.lax.while_loop(lambda carry: carry[0], turn, (jnp.asarray(condition), value))[1]


def renewed(
    due: Bool[Array, ""], renew: Callable[[Tree, PyTree], Tree], value: Tree, inputs: PyTree
) -> Tree:
    """`when`, for a costly `renew(value, inputs)` that hardly reads `value`.

    XLA would hoist that out of the loop and always do it, so the inputs are made to depend on it.
    """

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        pending, tied = jax.lax.optimization_barrier((carry[0], inputs))
        return ~pending, like(carry[1], renew(carry[1], tied))

    return jax.lax.while_loop(lambda carry: carry[0], turn, (jnp.asarray(due), value))[1]


def either(
    condition: Bool[Array, ""], cheap: Callable[[], Array], costly: Callable[[], Array]
) -> Array:
    """`lax.cond` on a CPU. An accelerator computes both, since to branch it must ask the host."""
    on_cpu = jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False)
    return jax.lax.cond(
        condition & on_cpu, cheap, lambda: jnp.where(condition & ~on_cpu, cheap(), costly())
    )


@jax.named_scope("steps")
def in_strides(
    unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], value: Tree, stride: int
) -> Tree:
    """`lax.while_loop` in runs of a fixed length, which an accelerator takes without the host."""
    if stride == 1:
        return jax.lax.while_loop(unfinished, step, value)

    def masked(current: Tree) -> Tree:
        return select(unfinished(current), step(current), current)

    return jax.lax.while_loop(unfinished, lambda current: repeated(masked, current, stride), value)


@jax.named_scope("stride")
def repeated(step: Callable[[Tree], Tree], value: Tree, times: int) -> Tree:
    """So many steps, in a loop whose length XLA can see."""

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return carry[0] + 1, step(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0] < times, turn, (jnp.int32(0), value))[1]


def set_apart(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, fused with nothing around it.

    Two uses in one program then come to the same kernels, which XLA compiles only once.
    """
    return jax.lax.optimization_barrier(function(*jax.lax.optimization_barrier(arguments)))


def like(template: Tree, tree: Tree) -> Tree:
    """`tree` in the precisions of `template`, as the carry of a loop must be."""

    def match(old: Array, new: Array) -> Array:
        kinds = (jnp.floating, jnp.integer)
        if not eqx.is_array(old) or not eqx.is_array(new) or old.dtype == new.dtype:
            return new
        same_kind = any(jnp.issubdtype(old.dtype, k) & jnp.issubdtype(new.dtype, k) for k in kinds)
        return new.astype(old.dtype) if same_kind else new

    return jax.tree.map(match, template, tree)


def depends_on(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether any array that `function` returns is computed from its argument."""

    def probe(argument: Array) -> None:
        batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), argument)
        jax.vmap(lambda x: eqx.filter(function(x), eqx.is_array), out_axes=None)(batch)

    jax.eval_shape(lambda x: eqx.filter(function(x), eqx.is_array), example)
    try:
        jax.eval_shape(probe, example)
    except ValueError:  # The function itself traced above, so only out_axes=None can have failed.
        return True
    return False
