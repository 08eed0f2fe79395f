"""Users' functions as pytrees."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class Function(eqx.Module):
    """A callable with its arrays as leaves and all else static, so that plain `jit` can return it."""

    arrays: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else _hashable(leaf) for leaf in leaves)

    @property
    def original(self) -> Callable[..., Any]:
        """The callable that was given."""
        leaves = [b if a is None else a for a, b in zip(self.arrays, self.others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *arguments: Any) -> Any:
        return self.original(*arguments)


def _hashable(leaf: Any) -> Any:
    """A callable dataclass has no hash, which a static value needs."""
    return (lambda *arguments: leaf(*arguments)) if leaf.__hash__ is None else leaf
