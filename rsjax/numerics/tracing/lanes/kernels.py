"""The forms of arithmetic on lanes that each compiler turns into good kernels."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Int

from rsjax.numerics.tracing.lanes.values import Shape, Target, Value

UNROLLED = 16
"""The most rows that one operation names one by one. Its code grows with them."""
# Computing an entry again costs less than a kernel to store it, up to this many times or for this
# many operations.
_REPEATS, _LIGHT = 4, 2
# A reduction of so many rows vectorises badly once fused, so a small operand is stored.
_STORED_FIRST, _CACHED = range(129, 257), 2**16
# LLVM would write out the transposition of so few rows in full, for a sixth of a compilation.
_GATHERED = range(2, 129)
# A table with no more entries than this costs little to transpose.
_LONG = 64

REDUCTIONS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "reduce_and": (lax.bitwise_and, lax.reduce_and),
    "reduce_max": (lax.max, lax.reduce_max),
    "reduce_min": (lax.min, lax.reduce_min),
    "reduce_or": (lax.bitwise_or, lax.reduce_or),
    "reduce_sum": (lax.add, lax.reduce_sum),
}
RUNNING = {"cummax": lax.max, "cummin": lax.min, "cumsum": lax.add}


def _ways_to_fold(size: int) -> int:
    """Into how many parts to cut an axis: few that leave it short, and with few rows left over."""
    least = min(-(-size // UNROLLED), UNROLLED // 2)
    return min(range(least, UNROLLED + 1), key=lambda n: (size // n > UNROLLED, size % n, n))


@dataclasses.dataclass(frozen=True)
class Kernels:
    """Building blocks for a number of lanes and a compiler.

    With `by_rows`, even a short table is read and written at one row, and never passed over whole.
    """

    lanes: int
    target: Target
    by_rows: bool = False

    def spread(self, value: Value) -> Array:
        """The value with a lane axis, whether or not it had one."""
        return value.spread(self.lanes)

    def stored(self, x: Array) -> Array:
        """`x`, computed once. The CPU's compiler would repeat it for every entry that reads it."""
        return lax.optimization_barrier(x) if self.target is Target.CPU else x

    def laid_out(self, value: Value) -> Value:
        """The value, with a long table's lanes last in an accelerator's memory too.

        If occasional work would rather have them first, XLA transposes the table at every step.
        """
        x = value.array
        if self.target is not Target.ACCELERATOR or not value.batched:
            return value
        if x.size <= _LONG * self.lanes or not jnp.issubdtype(x.dtype, jnp.floating):
            return value
        return value._replace(array=with_layout_constraint(x, Layout(tuple(range(x.ndim)))))

    def lanes_first(self, value: Value) -> Array:
        """A result in the order that `vmap` gives. Kept apart, all of one size share a kernel."""
        x = self.spread(value)
        rows, is_key = x.size // self.lanes, jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        if self.target is not Target.CPU or is_key or rows not in _GATHERED or x.size >= 2**31:
            return self.stored(jnp.moveaxis(self.stored(x), -1, 0)) if x.ndim > 1 else x
        place, height = lax.iota(jnp.uint32, x.size), np.uint32(rows)
        place = lax.rem(place, height) * np.uint32(self.lanes) + lax.div(place, height)
        flat = self.stored(x.ravel()).at[self.stored(place)].get(mode="promise_in_bounds")
        return self.stored(flat)

    def before_repeating(self, value: Value, shape: Shape) -> Array:
        """The array, stored if broadcasting it to `shape` would repeat much work many times."""
        repeated = math.prod(shape) > _REPEATS * value.array.size
        return self.stored(value.array) if repeated and value.work > _LIGHT else value.array

    def replaced(self, where: Array, new: Array, old: Array) -> Array:
        """`jnp.where`, for a result that will overwrite `old`.

        LLVM would store only the new entries, under a mask, which takes AMD's AVX2 five times as
        long as storing them all. A last operation that changes nothing hides the pattern.
        """
        x = lax.select(jnp.broadcast_to(where, old.shape), jnp.broadcast_to(new, old.shape), old)
        if self.target is Target.CPU and jnp.issubdtype(x.dtype, jnp.floating):
            return x * self.stored(jnp.ones((), x.dtype))
        if self.target is Target.CPU and jnp.issubdtype(x.dtype, jnp.integer):
            return x + self.stored(jnp.zeros((), x.dtype))
        return x

    def folded(self, name: str, x: Array, axis: int) -> Array:
        """`x` reduced to one entry along an axis, by combining slices of it.

        XLA's own reduction visits one lane at a time on a CPU, and is a launch on an accelerator.
        """
        size, (combine, reduce) = x.shape[axis], REDUCTIONS[name]
        if size < 2 or (self.target is Target.ACCELERATOR and size > UNROLLED):
            return x
        x = self.stored(x) if size in _STORED_FIRST and x.size <= _CACHED else x
        rows: list[Array] = []
        while size > UNROLLED:
            ways = _ways_to_fold(size)
            size, left = divmod(size, ways)
            x, *rest = lax.split(x, [size * ways] + [1] * left, axis) if left else [x]
            stacked = x.reshape(*x.shape[:axis], ways, size, *x.shape[axis + 1 :])
            x, rows = self.stored(reduce(stacked, (axis,))), [*rows, *rest]
        return self.stored(functools.reduce(combine, [*lax.split(x, [1] * size, axis), *rows]))

    def _accumulated_short(self, name: str, x: Array, axis: int, reverse: bool) -> Array:
        """Each entry by itself, which is one kernel and no loop."""
        size, combine = x.shape[axis], RUNNING[name]
        parts = lax.split(x, [1] * size, axis)[:: -1 if reverse else 1]
        # The masks are constants. From an iota, XLA would compile a kernel for each.
        place = np.arange(size).reshape(-1, *[1] * (x.ndim - axis - 1))
        found = jnp.broadcast_to(parts[0], x.shape)
        for number, part in enumerate(parts[1:], 1):
            reached = place < size - number if reverse else place >= number
            found = lax.select(jnp.broadcast_to(reached, x.shape), combine(found, part), found)
        return self.stored(found)

    def accumulated(self, name: str, x: Array, axis: int, reverse: bool) -> Array:
        """A running sum or extreme, a row of all lanes at each turn of a loop.

        It is two small kernels, where XLA would write five that visit one lane at a time.
        """
        size, combine = x.shape[axis], RUNNING[name]
        if size <= UNROLLED:
            return self._accumulated_short(name, self.stored(x), axis, reverse)
        if size > 2 * UNROLLED and size % UNROLLED == 0:  # In blocks, for fewer turns.
            blocks = jnp.moveaxis(x, axis, 0).reshape(-1, UNROLLED, *np.delete(x.shape, axis))
            blocks = self.accumulated(name, blocks, 1, reverse)
            across = self._accumulated_short if len(blocks) <= UNROLLED else self.accumulated
            ends = across(name, blocks[:, :1] if reverse else blocks[:, -1:], 0, reverse)
            is_first = np.arange(len(blocks)) == (len(blocks) - 1 if reverse else 0)
            joined = combine(blocks, jnp.roll(ends, -1 if reverse else 1, axis=0))
            joined = jnp.where(is_first.reshape(-1, *[1] * x.ndim), blocks, joined)
            return jnp.moveaxis(self.stored(joined.reshape(size, *blocks.shape[2:])), 0, axis)
        rows = self.stored(jnp.moveaxis(x, axis, 0)) if axis else x

        def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, running, found = carry
            place = size - 1 - done if reverse else done
            row = lax.dynamic_index_in_dim(rows, place, allow_negative_indices=False)
            running = combine(running, row)
            found = lax.dynamic_update_index_in_dim(
                found, running, place, 0, allow_negative_indices=False
            )
            return done + 1, running, found

        first = jnp.int32(1), lax.index_in_dim(rows, size - 1 if reverse else 0), rows
        return jnp.moveaxis(lax.while_loop(lambda carry: carry[0] < size, turn, first)[2], 0, axis)

    def chosen(self, table: Array, index: Int[Array, " lanes"]) -> Array:
        """Each lane's row of a short table, by comparisons. They vectorise; a gather does not."""
        row, *others = lax.split(table, [1] * len(table))
        index = jnp.broadcast_to(index, row.shape)
        for number, other in enumerate(others, 1):
            # A comparison that many reads share is a kernel. With its number stored, one does all.
            row = lax.select(lax.ge(index, self.stored(jnp.int32(number))), other, row)
        return self.stored(row)
