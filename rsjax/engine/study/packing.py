"""Trees in a form that is cheap to pass in and out of `jit`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

_SMALL = 4096


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree that passes through `jit` without running any of its modules' Python.

    Attributes:
        arrays: Its leaves; or with `places`, arrays that hold them.
        structure: The tree's structure.
        places: For each leaf, its array, its start there (None for all of it), and its shape.
    """

    arrays: list[Array]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    places: tuple[tuple[int, int | None, tuple[int, ...]], ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    @property
    def tree(self) -> PyTree:
        """The tree itself."""

        def leaf(number: int, start: int | None, shape: tuple[int, ...]) -> Array:
            array = self.arrays[number]
            return (
                array if start is None else array[start : start + math.prod(shape)].reshape(shape)
            )

        leaves = self.arrays if self.places is None else [leaf(*place) for place in self.places]
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: PyTree) -> Packed:
    """A tree of arrays, with the small ones of each type joined, since each output costs time."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    groups: dict[object, list[Array]] = {}
    places = []
    for position, leaf in enumerate(leaves):
        small = leaf.size <= _SMALL and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
        name = leaf.dtype.name if small else position
        members = groups.setdefault(name, [])
        start = sum(member.size for member in members) if small else None
        places.append((list(groups).index(name), start, leaf.shape))
        members.append(leaf.ravel() if small else leaf)
    arrays = [jnp.concatenate(group) if group[1:] else group[0] for group in groups.values()]
    return Packed(arrays, structure, tuple(places))
