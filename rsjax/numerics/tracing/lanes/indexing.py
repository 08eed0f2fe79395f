"""Reading and writing at indices, in arrays whose last axis holds the lanes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Int

from rsjax.numerics.tracing.lanes.kernels import UNROLLED, Kernels
from rsjax.numerics.tracing.lanes.values import Shape, Target, Value, shape_of, without_ones

# Up to this many rows, rewriting a whole table under a mask beats scattering into it.
_MASKED_ROWS = 32
# A table with more entries than this is never passed over whole for the sake of one row.
_SWEPT_SIZE = 64
MOST_PLACES = 2**30
_Mode = lax.GatherScatterMode
SCATTERS = {"scatter": "set", "scatter-add": "add", "scatter-max": "max", "scatter-min": "min"}


def read_row(kernels: Kernels, equation: core.JaxprEqn, values: list[Value]) -> Array | None:
    """`x[i]`."""
    table, row = values[:2]
    shape, sizes = shape_of(equation.invars[0]), equation.params["slice_sizes"]
    if sizes != (1, *shape[1:]) or not _fits(kernels, table, shape):
        return None
    if shape[0] == 1:
        return kernels.spread(table)
    # JAX has wrapped a negative index already. One that is still negative is out of range.
    index = _as_int32(row.array, shape[0])
    if not row.batched:
        return lax.dynamic_slice_in_dim(table.array, index, 1, allow_negative_indices=False)
    if kernels.target is not Target.PORTABLE and not kernels.by_rows and _is_short(shape, UNROLLED):
        return kernels.chosen(kernels.spread(table), index)
    found = _gathered(kernels, table, shape, 0, index, shape[1:], range(len(shape) - 1))
    # A shared row is often a simulator's parameters, and fused with a gather no draw vectorises.
    return found if table.batched else kernels.stored(found)


def gather(kernels: Kernels, equation: core.JaxprEqn, values: list[Value]) -> Array | None:
    """`x[indices]`, along any one axis."""
    (table, indices), layout = values, equation.params["dimension_numbers"]
    shape, axes = shape_of(equation.invars[0]), layout.start_index_map
    whole = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    simple = len(axes) == 1 and axes == layout.collapsed_slice_dims
    simple &= equation.params["slice_sizes"] == whole and not layout.operand_batching_dims
    simple &= equation.params["mode"] in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS)
    if not simple or not indices.batched or not _fits(kernels, table, shape):
        return None
    index, result = _as_int32(indices.array, shape[axes[0]]), shape_of(equation.outvars[0])
    return _gathered(kernels, table, shape, axes[0], index, result, layout.offset_dims)


def scatter(kernels: Kernels, equation: core.JaxprEqn, values: list[Value]) -> Array | None:
    """`x.at[indices].set(rows)`, and likewise `add`, `max` and `min`."""
    table, indices, rows = values
    shape, _, given = map(shape_of, equation.invars)
    layout, method = equation.params["dimension_numbers"], SCATTERS[equation.primitive.name]
    simple = layout.scatter_dims_to_operand_dims == layout.inserted_window_dims == (0,)
    simple &= tuple(given[axis] for axis in layout.update_window_dims) == shape[1:]
    simple &= not layout.operand_batching_dims and equation.params["mode"] != _Mode.CLIP
    if not simple or not _fits(kernels, table, shape) or 0 in given:
        return None
    x, new = kernels.spread(table), kernels.spread(rows)
    index = _as_int32(indices.array, shape[0])
    if method == "set" and given == shape[1:]:
        x = x if shape[0] > 1 else x[None]
        if indices.batched:
            return _with_rows(kernels, x, index, new)
        return x.at[index.reshape(())].set(new, wrap_negative_indices=False)
    if not indices.batched:
        return None
    index = jnp.clip(index, -1, shape[0])  # Out of range either way, and now safe to multiply.
    places = _places(shape, 0, index, given, layout.update_window_dims, kernels.lanes)
    update = getattr(x.ravel().at[places.ravel()], method)
    return update(new.ravel(), mode="drop", wrap_negative_indices=False)


def appended_to(body: core.Jaxpr) -> dict[int, core.JaxprEqn]:
    """For each long table in a loop's carry that a turn changes by one write, that write."""
    makers = {equation.outvars[0]: equation for equation in body.eqns if equation.outvars}
    carry, found = body.invars[len(body.invars) - len(body.outvars) :], {}
    for place, (old, new) in enumerate(zip(carry, body.outvars, strict=True)):
        write = makers.get(new) if isinstance(new, core.Var) else None
        if (
            write is not None
            and write.primitive.name in SCATTERS
            and write.invars[0] is old
            and write.params["mode"] == _Mode.FILL_OR_DROP
            and write.params["dimension_numbers"].scatter_dims_to_operand_dims == (0,)
            and write.params["dimension_numbers"].inserted_window_dims == (0,)
            and jnp.issubdtype(write.invars[1].aval.dtype, jnp.signedinteger)  # type: ignore[attr-defined]
            and not _is_short(shape_of(old), _MASKED_ROWS)
        ):
            found[place] = write
    return found


def _with_rows(kernels: Kernels, x: Array, index: Int[Array, " lanes"], new: Array) -> Array:
    if not kernels.by_rows and _is_short(x.shape[:-1], _MASKED_ROWS):
        return kernels.replaced(lax.broadcasted_iota(jnp.int32, x.shape, 0) == index, new, x)
    return x.at[index, ..., jnp.arange(kernels.lanes, dtype=index.dtype)].set(
        jnp.moveaxis(new, -1, 0), unique_indices=True, wrap_negative_indices=False
    )


def _gathered(
    kernels: Kernels,
    table: Value,
    shape: Shape,
    axis: int,
    index: Array,
    result: Shape,
    window: Sequence[int],
) -> Array:
    index, lanes = jnp.clip(index, 0, shape[axis] - 1), kernels.lanes if table.batched else 1
    places = _places(shape, axis, index, result, window, lanes)
    layout = lax.GatherDimensionNumbers((), (0,), (0,))
    flat = jnp.ravel(table.array)
    return lax.gather(flat, places[..., None], layout, (1,), mode=_Mode.PROMISE_IN_BOUNDS)


def _places(
    shape: Shape, axis: int, index: Array, result: Shape, window: Sequence[int], lanes: int
) -> Int[Array, "*result lanes"]:
    """Where each entry of `result` lies in a flattened table of this shape, with `lanes` lanes.

    `index` runs along the table's `axis`, and the result's axes in `window` along its others.
    Given more than one flat index, XLA would move the lanes to the front of all that follows.
    """
    kept = [n for n, size in enumerate(result) if size != 1]
    full = (*without_ones(result), index.shape[-1])
    strides = [lanes * math.prod(shape[n + 1 :]) for n in range(len(shape))]
    indexed = [place for place, n in enumerate(kept) if n not in window]
    places = lax.broadcast_in_dim(index * strides.pop(axis), full, (*indexed, len(kept)))
    for n, stride in zip(window, strides, strict=True):
        if n in kept:
            places += lax.broadcasted_iota(jnp.int32, full, kept.index(n)) * stride
    return places + lax.broadcasted_iota(jnp.int32, full, len(kept)) if lanes > 1 else places


def _is_short(shape: Shape, most_rows: int) -> bool:
    return shape[0] <= most_rows and math.prod(shape) <= _SWEPT_SIZE


def _fits(kernels: Kernels, table: Value, shape: Shape) -> bool:
    """Whether a table holds numbers, at least one and no more than an int32 can count."""
    is_key = jnp.issubdtype(jax.typeof(table.array).dtype, jax.dtypes.prng_key)
    return not is_key and 0 < math.prod(shape) * kernels.lanes <= MOST_PLACES


def _as_int32(index: Array, size: int) -> Array:
    """An index in a type that can count rows and lanes. One out of range stays so, on its side."""
    index = jnp.asarray(index)
    if index.dtype == jnp.int32:
        return index
    bounds = jnp.iinfo(index.dtype)
    return jnp.clip(index, max(-1, bounds.min), min(size, bounds.max)).astype(jnp.int32)
