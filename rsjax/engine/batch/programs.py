"""A chunk of replications as one program, written for the device that will run it."""

import functools
import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, UInt32

from rsjax.engine.loop import Outcome, play
from rsjax.engine.plan import Plan
from rsjax.numerics.random import as_key, fold_in
from rsjax.numerics.tracing.compiling import options_for_brief_work, options_for_lanes
from rsjax.numerics.tracing.functions import Flat
from rsjax.numerics.tracing.lanes import Target, map_lanes

Device = Any  # jax.Device is not a type to a type checker.

PADDING = -1
"""The index of a replication that only fills a chunk."""

BY_ROWS = 2**16
"""From so many replications on, a pass over a table costs a GPU more than another launch."""

_AXIS = "replications"


class Job(NamedTuple):
    """All that the replications share: a plan, the words of a key, and any checkpoints."""

    plan: Plan
    words: UInt32[Array, "2"]
    checkpoints: Int[Array, " c"] | None


class Style(NamedTuple):
    """How a chunk is laid out. It changes the speed, and not the results.

    Attributes:
        lanes: Whether the replications lie on the last axis of every array.
        group: On a CPU, how many of the replications that have not yet stopped run at once.
        stride: On an accelerator, how many steps pass before the host looks who has stopped.
        brief: Whether there are so few replications that compiling them takes the longer.
        end_together: Whether none stops before the others, so that no step is undone.
    """

    lanes: bool = False
    group: int | None = None
    stride: int = 1
    brief: bool = False
    end_together: bool = False


def play_chunk(
    job: Flat, indices: Int[Array, " chunk"], style: Style, target: Target = Target.PORTABLE
) -> Outcome:
    """The replications with these indices, on one device."""
    plan, words, checkpoints = job.tree
    accelerated = target is Target.ACCELERATOR
    stride, group = (style.stride, None) if accelerated else (1, style.group)

    def play_one(index: Array) -> Outcome:
        # On an accelerator it also gives every counter a lane, and so no launch of its own.
        idle = index == PADDING if group or (stride > 1 and style.lanes) else None
        key = fold_in(as_key(words), index)
        return play(plan, key, checkpoints, stride=stride, idle=idle, periodic=accelerated)

    if style.lanes:
        by_rows = accelerated and style.end_together and len(indices) >= BY_ROWS
        return map_lanes(play_one, indices, target, group, by_rows)
    if len(indices) == 1:  # A batch of one would make XLA copy its tables.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], play_one(indices[0]))
    return jax.vmap(play_one)(indices)


def _play_anywhere(job: Flat, indices: Int[Array, " chunk"], style: Style) -> Outcome:
    """`play_chunk` inside a program whose platform is settled only when it is compiled."""
    cpu, other = (
        functools.partial(play_chunk, job, indices, style, target)
        for target in (Target.PORTABLE, Target.ACCELERATOR)
    )
    return jax.lax.platform_dependent(cpu=cpu, default=other)


@functools.cache
def program_for(
    devices: tuple[Device, ...], style: Style, *, nested: bool
) -> tuple[jax.stages.Wrapped, NamedSharding | None]:
    """`play_chunk` on every device at once, and the sharding that its job needs."""
    play_local, options = functools.partial(play_chunk, style=style), None
    if devices[0].platform != "cpu":
        play_local = functools.partial(play_local, target=Target.ACCELERATOR)
    elif nested and importlib.util.find_spec("jax_plugins"):  # Else only the CPU can be meant.
        play_local = functools.partial(_play_anywhere, style=style)
    elif not nested and style.brief:  # Only the outermost program may have options.
        options = options_for_brief_work()
    elif not nested and style.lanes and (options := options_for_lanes()):
        play_local = functools.partial(play_local, target=Target.CPU)
    jit = functools.partial(jax.jit, compiler_options=options)
    if devices == (jax.devices()[0],):
        return jit(play_local), None
    mesh = Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    # Each device runs its own loop, so none waits for another until the chunk is done.
    mapped = jax.shard_map(
        play_local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    one_host = all(device.process_index == jax.process_index() for device in devices)
    outputs = NamedSharding(mesh, split if one_host else whole)
    return jit(mapped, out_shardings=outputs), NamedSharding(mesh, whole)
