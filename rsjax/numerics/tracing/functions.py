"""Users' functions: in a form that plain `jax.jit` can take, their size, and when they fail."""

import contextlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
from jax.extend import core
from jaxtyping import Array, PyTree, PyTreeDef


class Flat(eqx.Module):
    """A pytree with its arrays as leaves and all else static.

    It is flattened once, so passing it to `jit` many times costs far less than walking modules.
    """

    arrays: list[Array | None]
    others: tuple[object, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else _hashable(leaf) for leaf in leaves)

    @property
    def tree(self) -> PyTree:
        """The pytree that was given."""
        leaves = [b if a is None else a for a, b in zip(self.arrays, self.others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


class Function(Flat):
    """A user's callable."""

    def __init__(self, function: PyTree) -> None:
        super().__init__(function)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.tree(*arguments)


def _hashable(leaf: object) -> object:
    """A callable dataclass has no hash, which a static value needs."""
    if callable(leaf) and leaf.__hash__ is None:
        return lambda *arguments: leaf(*arguments)
    return leaf


def widest_array(function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """The size of the largest array that a call computes, as a rough measure of its cost."""

    def widest(program: core.Jaxpr) -> int:
        sizes = [getattr(v.aval, "size", 1) for step in program.eqns for v in step.outvars]
        return max([1, *sizes, *map(widest, core.subjaxprs(program))])

    return widest(jax.make_jaxpr(function)(*arguments).jaxpr)


@contextlib.contextmanager
def must_be_jittable(name: str, remedy: str = "") -> Iterator[None]:
    """Turn the errors of a user's function that cannot be traced into one that says what to do."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} must be jittable: use jax.numpy in place of numpy and math, and jnp.where in "
            f"place of if. {remedy}".rstrip()
        ) from error
