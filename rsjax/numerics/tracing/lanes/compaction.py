"""A loop whose lanes end at different times, run only on those that are still going."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from rsjax.numerics.tracing.lanes.indexing import MOST_PLACES

Advance = Callable[[Int[Array, " width"], list[Array], Int[Array, ""]], tuple[list[Array], Array]]
"""From some lanes' numbers, their carry and the most turns, to their carry and who goes on."""

_FIRST_TURNS = 16
# A lane that ends idles until its round does: on average for half of this share of its run.
_GROWTH = 8
# Moving so many entries of a lane's carry takes about as long as a cheap step does.
_MOVED_A_STEP = 100


def in_rounds(
    advance: Advance, carry: list[Array], going: Bool[Array, " lanes"], width: int
) -> list[Array]:
    """The carry once no lane goes on. Each round packs the lanes that do into groups of `width`."""
    moving = sum(x.size for x in carry) / len(going) / _MOVED_A_STEP

    def round_(state: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        taken, carry, going = state
        # This length balances the moves so far against half a round of idling.
        balanced = jnp.sqrt(2 * moving * taken.astype(jnp.float32)).astype(jnp.int32)
        turns = jnp.maximum(jnp.maximum(taken // _GROWTH, balanced), _FIRST_TURNS)
        order = jnp.argsort(~going).astype(jnp.int32)

        def group(number: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            carry, going = state
            lanes = lax.dynamic_slice_in_dim(order, number * width, width)
            moved, goes_on = advance(lanes, [of_lanes(x, lanes) for x in carry], turns)
            written = [_with_lanes(x, lanes, new) for x, new in zip(carry, moved, strict=True)]
            return written, _with_lanes(going, lanes, goes_on)

        groups = -(-jnp.sum(going, dtype=jnp.int32) // width)
        carry, going = lax.fori_loop(jnp.int32(0), groups, group, (carry, going))
        return taken + turns, carry, going

    first = (jnp.int32(0), carry, going)
    return lax.while_loop(lambda state: jnp.any(state[2]), round_, first)[1]


def of_lanes(array: Array, lanes: Int[Array, " width"]) -> Array:
    """Some lanes of a batched array."""
    flat, places = _flattened(array, lanes)
    found = flat.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found.reshape(*array.shape[:-1], len(lanes))


def _with_lanes(array: Array, lanes: Int[Array, " width"], new: Array) -> Array:
    flat, places = _flattened(array, lanes)
    written = flat.at[..., places].set(
        new.reshape(*flat.shape[:-1], len(places)),
        mode="promise_in_bounds",
        unique_indices=True,
        wrap_negative_indices=False,
    )
    return written.reshape(array.shape)


def _flattened(array: Array, lanes: Int[Array, " width"]) -> tuple[Array, Array]:
    """A table as one row, and the lanes' places in it. XLA would take a lane at a time."""
    if not 0 < array.size <= MOST_PLACES:
        return array, lanes
    starts = jnp.arange(0, array.size, array.shape[-1], dtype=lanes.dtype)
    return array.ravel(), (starts[:, None] + lanes).ravel()
