"""Turning what users pass into arrays, and checking it where its value is known."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

Tree = TypeVar("Tree")
AnyArray = TypeVar("AnyArray", Array, np.ndarray)


class SupportsArray(Protocol):
    """Anything that NumPy can read, such as a pandas column."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = ArrayLike | SupportsArray | Sequence["Numbers"]
"""What users may pass for an array: a number, an array, a column, or nested lists of them."""


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a running `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(tree: PyTree) -> bool:
    """Whether `tree` is traced, or the caller is being compiled, which would trace its results."""
    return is_traced((tree, jax.device_put(0)))


def namespace(*trees: PyTree) -> Any:
    """NumPy, which keeps 64 bits and known values, unless something is traced."""
    return jnp if is_traced(trees) else np


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None while it is traced."""
    return None if is_traced(value) else np.asarray(value)


def as_floats(value: object, name: str) -> Array:
    """A number, list, array or pandas column as a floating array with finite entries.

    Host data stays in NumPy, so that it keeps its 64 bits until a computation picks a precision.
    """
    if is_traced(value):
        traced = jnp.asarray(value)
        return traced if jnp.issubdtype(traced.dtype, jnp.floating) else traced.astype(float)
    try:
        array: Any = np.array(value)
        if array.dtype.kind in "USc" or value is None:
            raise TypeError
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers of one shape, not {value!r}.") from None
    require(array, np.isfinite, f"{name} must be finite")
    return array


def as_positive(value: object, name: str) -> Array:
    """`as_floats`, with every entry above zero."""
    array = as_floats(value, name)
    require(array, lambda x: x > 0, f"{name} must be positive")
    return array


def as_fraction(value: object, name: str) -> Array:
    """`as_floats`, with every entry strictly between 0 and 1."""
    array = as_floats(value, name)
    require(array, lambda x: (x > 0) & (x < 1), f"{name} must lie strictly between 0 and 1")
    return array


def as_count(value: object, name: str, minimum: int = 1) -> Array:
    """A whole number (`1e4` too) as an int32 leaf, so that a new value compiles nothing."""
    if is_traced(value):
        return jnp.asarray(value).astype(jnp.int32)
    count: Any = np.asarray(as_size(value, name, minimum), np.int32)
    return count


def as_size(value: object, name: str, minimum: int = 1) -> int:
    """A whole number as a Python int, for values that set the shape of an array."""
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of an array, so jit and vmap cannot trace it.")
    number = as_floats(value, name)
    if number.ndim != 0 or number != np.round(number):
        raise ValueError(f"{name} must be one whole number, not {value!r}.")
    if not minimum <= number <= np.iinfo(np.int32).max:
        raise ValueError(f"{name} must be at least {minimum} and below 2**31, not {value!r}.")
    return int(number)


def one_each(array: Array, size: int, name: str, noun: str = "alternative") -> Array:
    """Broadcast a scalar or a vector to `size` entries."""
    if array.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one for each {noun} ({size})."
        )
    return namespace(array).broadcast_to(array, (size,))


def require(value: object, holds: Callable[[np.ndarray], ArrayLike], rule: str) -> None:
    """Raise a ValueError that states `rule` and the first entry to break it; pass tracers."""
    array = concrete(value)
    if array is None:
        return
    broken = ~np.asarray(holds(array))
    if not broken.any():
        return
    if broken.ndim == 0 or broken.shape != array.shape:
        raise ValueError(f"{rule}, but is {array}.")
    where = tuple(int(i) for i in np.argwhere(broken)[0])
    raise ValueError(
        f"{rule}, but entry {where[0] if len(where) == 1 else where} is {array[where]}."
    )


def float_dtype(tree: PyTree) -> np.dtype:
    """The precision that JAX would give arithmetic on the floating leaves of `tree`."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return jnp.result_type(*map(jax.dtypes.canonicalize_dtype, dtypes), float)


def cast_floats(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with every array a JAX array, and every floating one in `dtype`."""

    def cast(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf):
            return jnp.asarray(leaf, dtype)
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(cast, tree)


def to_host(tree: Tree) -> Tree:
    """The tree with every array in NumPy, where float64 survives whatever JAX's setting.

    A traced tree stays as it is.
    """
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


def take(tree: Tree, index: ArrayLike) -> Tree:
    """Row `index` of every leaf."""

    def read(leaf: Array) -> Array:
        if len(leaf) <= 2048 or jnp.ndim(index):
            return jnp.asarray(leaf)[index]
        # XLA repeats a plain read wherever it is used, even after a write, and then must copy the
        # whole table. It never repeats a reduction.
        return jnp.max(jnp.asarray(leaf)[jnp.stack([index, index])], axis=0)

    return jax.tree.map(read, tree)


def put(tree: Tree, index: ArrayLike, row: Tree) -> Tree:
    """The tree with row `index` of every leaf replaced."""
    return jax.tree.map(lambda old, new: old.at[index].set(new.astype(old.dtype)), tree, row)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def quotient(count: Int[ArrayLike, "*shape"], divisor: int) -> Int[Array, "*shape"]:
    """`count // divisor` for a count, which is never negative: one kernel, where `//` is two."""
    if is_traced(count):
        return jax.lax.div(count, jnp.asarray(divisor, jnp.result_type(count)))
    return namespace(count).asarray(count) // divisor


def power_of_two_within(count: Array) -> Array:
    """The largest power of two that is at most a positive int32."""
    return jnp.int32(1) << (31 - jax.lax.clz(count))


def computed_once(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, divided by a 1 that XLA cannot see.

    XLA copies any chain of cheap operations, even a whole cipher, into each expression that uses
    it. It stops only at one that it thinks costly, such as a division. The copies take time, and
    may round differently, so that no entry equals the maximum.
    """
    return x / jnp.where(x < jnp.inf, 1, 2).astype(x.dtype)


def lead(values: Float[Array, " k"]) -> Float[Array, " k"]:
    """Each value minus the largest of the others: the signed gap to its nearest rival."""
    values = computed_once(values)
    top = jnp.max(values)
    is_top = values == top
    runner_up = jnp.where(jnp.sum(is_top) > 1, top, jnp.max(jnp.where(is_top, -jnp.inf, values)))
    return values - jnp.where(is_top, runner_up, top)


def finite(values: Array, undefined: float = 0) -> Array:
    """Estimates with NaN as `undefined` and overflow clipped, so that sums stay finite."""
    largest = jnp.finfo(values.dtype).max / 1024
    return jnp.clip(jnp.where(jnp.isnan(values), undefined, values), -largest, largest)


def changed(module: Tree, **fields: object) -> Tree:
    """A copy of a module with other values in some fields, static ones included."""
    twin = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(twin, name, value)
    return twin
