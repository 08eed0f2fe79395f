"""Single operations on arrays whose last axis holds the lanes."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, Int

from rsjax.numerics.tracing.lanes.values import Target, Value, bind

# Up to this many entries, rewriting a whole table under a mask beats scattering into it.
_MASKED_SIZE = 32
# The most rows that one operation names one by one. Its code grows with them.
_UNROLLED = 16
# Up to this many times, computing an entry again costs less than a kernel to store it.
_REPEATS = 4
# A reduction of so many rows vectorises badly once fused, so a small operand is stored.
_STORED_FIRST, _CACHED = range(129, 257), 2**16

_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "atan2", "bitcast_convert_type", "ceil", "clamp",
    "convert_element_type", "copy", "cos", "digamma", "div", "eq", "erf", "erf_inv", "erfc", "exp",
    "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "lgamma", "log",
    "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "polygamma", "pow",
    "rem", "round", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sqrt", "square", "stop_gradient", "sub", "tanh", "xor",
}  # fmt: skip
# These name their axes from the front, so an extra one at the back needs no new parameters.
_AXIS_BLIND = {
    "argmax", "argmin", "concatenate", "reduce_and", "reduce_max", "reduce_min", "reduce_or",
    "reduce_sum", "rev", "split", "squeeze", "stack", "unstack",
}  # fmt: skip

_REDUCTIONS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "reduce_and": (lax.bitwise_and, lax.reduce_and),
    "reduce_max": (lax.max, lax.reduce_max),
    "reduce_min": (lax.min, lax.reduce_min),
    "reduce_or": (lax.bitwise_or, lax.reduce_or),
    "reduce_sum": (lax.add, lax.reduce_sum),
}
_RUNNING = {"cummax": lax.max, "cummin": lax.min, "cumsum": lax.add}


def _shape(variable: core.Var | core.Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _as_int32(index: Array, size: int) -> Array:
    """An index in a type that can count rows and lanes. One out of range stays so, on its side."""
    index = jnp.asarray(index)
    if index.dtype == jnp.int32:
        return index
    bounds = jnp.iinfo(index.dtype)
    return jnp.clip(index, max(-1, bounds.min), min(size, bounds.max)).astype(jnp.int32)


def _ways_to_fold(size: int) -> int:
    """Into how many parts to cut an axis: few that leave it short, and with few rows left over."""
    least = min(-(-size // _UNROLLED), _UNROLLED // 2)
    return min(range(least, _UNROLLED + 1), key=lambda n: (size // n > _UNROLLED, size % n, n))


@dataclasses.dataclass(frozen=True)
class Rules:
    """How each operation is written for a number of lanes and a compiler."""

    lanes: int
    target: Target

    def spread(self, value: Value) -> Array:
        """The value with a lane axis, whether or not it had one."""
        return value.spread(self.lanes)

    def rewrite(self, equation: core.JaxprEqn, values: list[Value]) -> list[Array] | None:
        """An equation's batched outputs, or None where there is no rule for it."""
        name, parameters = equation.primitive.name, equation.params
        if not equation.outvars:  # A callback, such as `jax.debug.print`.
            return None
        x, shape = values[0].array, (*_shape(equation.outvars[0]), self.lanes)
        if name == "bitcast_convert_type" and _shape(equation.invars[0]) != shape[:-1]:
            # Between widths it adds or consumes the last axis, so the lanes must make way.
            return [jnp.moveaxis(bind(equation, jnp.moveaxis(x, -1, 0))[0], 0, -1)]
        if name in _ELEMENTWISE:
            return bind(equation, *(self.widened(value, shape) for value in values))
        if name in _REDUCTIONS and self.target is not Target.PORTABLE:
            for axis in sorted(parameters["axes"]):
                x = self.folded(name, x, axis)
            return bind(equation, x)
        if name in _RUNNING and self.target is Target.CPU:
            return [self.accumulated(name, x, parameters["axis"], parameters["reverse"])]
        if name in _AXIS_BLIND:
            return bind(equation, *map(self.spread, values))
        if name == "broadcast_in_dim":
            axes = (*parameters["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(self.before_repeating(x, shape), shape, axes)]
        if name == "reshape" and parameters["dimensions"] is None:
            return [lax.reshape(x, shape)]
        if name == "transpose":
            return [lax.transpose(x, (*parameters["permutation"], x.ndim - 1))]
        if name == "slice":
            strides = parameters["strides"] and (*parameters["strides"], 1)
            start, limit = (
                (*parameters["start_indices"], 0),
                (*parameters["limit_indices"], self.lanes),
            )
            return [lax.slice(x, start, limit, strides)]
        if name == "dynamic_slice" and len(values) > 1:
            return self.read_row(equation, values)
        if name == "scatter":
            return self.write_row(equation, values)
        return None

    def read_row(self, equation: core.JaxprEqn, values: list[Value]) -> list[Array] | None:
        """`x[i]`."""
        table, row = values[:2]
        shape, sizes = _shape(equation.invars[0]), equation.params["slice_sizes"]
        is_key = jnp.issubdtype(jax.typeof(table.array).dtype, jax.dtypes.prng_key)
        if sizes != (1, *shape[1:]) or is_key or 0 in shape:
            return None
        # JAX has wrapped a negative index already. One that is still negative is out of range.
        row = Value(_as_int32(row.array, shape[0]), row.batched)
        if not row.batched:
            return [
                lax.dynamic_slice_in_dim(table.array, row.array, 1, allow_negative_indices=False)
            ]
        if self.target is not Target.PORTABLE and math.prod(shape) <= _UNROLLED:
            return [self.chosen(self.spread(table), row.array)]
        if not table.batched:
            return [
                jnp.moveaxis(jnp.take(table.array, row.array, axis=0, mode="clip"), 0, -1)[None]
            ]
        index = lax.broadcast_in_dim(row.array, (*sizes, self.lanes), (len(sizes),))
        return [
            jnp.take_along_axis(table.array, index, 0, mode="clip", wrap_negative_indices=False)
        ]

    def write_row(self, equation: core.JaxprEqn, values: list[Value]) -> list[Array] | None:
        """`x.at[i].set(row)`."""
        table, index, row = values
        shape, layout = _shape(equation.invars[0]), equation.params["dimension_numbers"]
        simple = layout.scatter_dims_to_operand_dims == layout.inserted_window_dims == (0,)
        simple &= _shape(equation.invars[1]) == (1,) and _shape(equation.invars[2]) == shape[1:]
        if not simple or 0 in shape or equation.params["mode"] == lax.GatherScatterMode.CLIP:
            return None
        x, position, new = self.spread(table), _as_int32(index.array[0], shape[0]), self.spread(row)
        if not index.batched:
            return [x.at[position].set(new, wrap_negative_indices=False)]
        if math.prod(shape) <= _MASKED_SIZE:
            return [self.replaced(lax.broadcasted_iota(jnp.int32, x.shape, 0) == position, new, x)]
        lanes = jnp.arange(self.lanes, dtype=position.dtype)
        return [
            x.at[position, ..., lanes].set(
                jnp.moveaxis(new, -1, 0), unique_indices=True, wrap_negative_indices=False
            )
        ]

    def stored(self, x: Array) -> Array:
        """`x`, computed once. The CPU's compiler would repeat it for every entry that reads it."""
        return lax.optimization_barrier(x) if self.target is Target.CPU else x

    def before_repeating(self, x: Array, shape: tuple[int, ...]) -> Array:
        """`x`, stored if broadcasting it to `shape` would compute each entry many times."""
        return self.stored(x) if math.prod(shape) > _REPEATS * x.size else x

    def widened(self, value: Value, shape: tuple[int, ...]) -> Array:
        """An operand of an elementwise operation, in the shape of its result."""
        x = self.before_repeating(value.array, shape) if value.batched else self.spread(value)
        return jnp.broadcast_to(x, shape)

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
        size, (combine, reduce) = x.shape[axis], _REDUCTIONS[name]
        if size < 2 or (self.target is Target.ACCELERATOR and size > _UNROLLED):
            return x
        x = self.stored(x) if size in _STORED_FIRST and x.size <= _CACHED else x
        rows: list[Array] = []
        while size > _UNROLLED:
            ways = _ways_to_fold(size)
            size, left = divmod(size, ways)
            x, *rest = lax.split(x, [size * ways] + [1] * left, axis) if left else [x]
            stacked = x.reshape(*x.shape[:axis], ways, size, *x.shape[axis + 1 :])
            x, rows = self.stored(reduce(stacked, (axis,))), [*rows, *rest]
        return self.stored(functools.reduce(combine, [*lax.split(x, [1] * size, axis), *rows]))

    def accumulated(self, name: str, x: Array, axis: int, reverse: bool) -> Array:
        """A running sum or extreme, a row of all lanes at each turn of a loop.

        It is two small kernels, where XLA would write five that visit one lane at a time.
        """
        size, combine = x.shape[axis], _RUNNING[name]
        if size < 2:
            return x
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
            row = lax.select(lax.ge(index, np.int32(number)), other, row)
        return self.stored(row)
