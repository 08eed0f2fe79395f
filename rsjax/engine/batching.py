"""Many replications: vmapped in chunks, with the chunks spread over devices and hosts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Int, UInt32

from rsjax.engine.loop import Outcome, play
from rsjax.engine.plan import Plan
from rsjax.numerics.random import as_key

_AXIS = "replications"


def play_chunk(
    plan: Plan,
    words: UInt32[Array, "2"],
    checkpoints: Int[Array, " c"] | None,
    indices: Int[Array, " chunk"],
) -> Outcome:
    """The replications with these indices, on one device."""

    def play_one(index: Array) -> Outcome:
        return play(plan, jax.random.fold_in(as_key(words), index), checkpoints)

    return eqx.filter_vmap(play_one)(indices)
