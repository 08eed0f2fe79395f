"""Steps that take many observations at once, for policies that know them in advance."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from rsjax.engine.protocols import Policy
from rsjax.numerics.tracing.compiling import is_for_cpu

_CPU_CHUNK = 1024
_ACCELERATOR_CHUNK = 2**16


class Block(NamedTuple):
    """Indices to sample, and which draw of its stream each is. Only the first `size` count."""

    actions: Int[Array, " width"]
    draws: Int[Array, " width"]
    size: Int[Array, ""]

    @property
    def used(self) -> Bool[Array, " width"]:
        """Which places count."""
        return jnp.arange(len(self.actions)) < self.size


class BlockPolicy(Policy):
    """A policy whose next observations do not depend on one another.

    The drivers sample a whole block between two calls of it. How its observations are cut into
    blocks must not change what it decides, and it can be done only at the end of one. Its problem
    has no hidden state, its actions are indices, and any finite number is a possible observation.
    """

    in_order: ClassVar[bool] = True

    @abc.abstractmethod
    def width(self, task: PyTree) -> int:
        """How many observations a block should have room for."""

    @abc.abstractmethod
    def ask_block(self, task: PyTree, state: PyTree, width: int) -> Block:
        """The next observations: at least one, unless the policy is done."""

    @abc.abstractmethod
    def tell_block(
        self, task: PyTree, state: PyTree, block: Block, y: Float[Array, " width"]
    ) -> PyTree:
        """The state after the block that was just asked for, whose `size` may have been cut."""

    def ask(self, task: PyTree, state: PyTree, key: PRNGKeyArray) -> Array:
        return self.ask_block(task, state, 1).actions[0]

    def tell(self, task: PyTree, state: PyTree, action: Array, y: Float[Array, ""]) -> PyTree:
        return self.tell_block(task, state, self.ask_block(task, state, 1), jnp.reshape(y, 1))


def observe_block(
    observe: Callable[[Array, Array], Array], block: Block, devices: Sequence[object] = ()
) -> Float[Array, " width"]:
    """`observe(action, draw)` for a block, in chunks that the devices share.

    Chunks bound a simulator's memory, and those past the block's size are never computed.
    """
    width, parts = len(block.actions), max(len(devices), 1)
    most = _CPU_CHUNK if is_for_cpu() else _ACCELERATOR_CHUNK
    chunk = parts * min(most, -(-width // parts))
    together = jax.vmap(observe)
    if parts > 1:
        mesh = Mesh(np.array(devices), ("block",), axis_types=(AxisType.Auto,))
        together = jax.shard_map(
            lambda *rows: jax.lax.all_gather(jax.vmap(observe)(*rows), "block", tiled=True),
            mesh=mesh,
            in_specs=PartitionSpec("block"),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
    actions, draws = (jnp.pad(row, (0, -width % chunk)).reshape(-1, chunk) for row in block[:2])
    if len(actions) == 1:
        return together(actions[0], draws[0])[:width]
    row = jax.eval_shape(together, actions[0], draws[0])
    y = jax.lax.fori_loop(
        0,
        -(-block.size // chunk),
        lambda n, y: y.at[n].set(together(actions[n], draws[n])),
        jnp.zeros(actions.shape, row.dtype),
    )
    return y.ravel()[:width]
