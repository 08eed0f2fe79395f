"""How many replications run at once, and in what layout."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from rsjax.engine.batch.programs import Device, Job, Style
from rsjax.engine.blocks import BlockPolicy
from rsjax.engine.keys import Keys
from rsjax.engine.loop import instantiate
from rsjax.numerics.arrays import is_transformed
from rsjax.numerics.tracing.control import PERIOD
from rsjax.numerics.tracing.functions import Flat
from rsjax.numerics.tracing.lanes import lanes_allowed

ACCELERATOR_CHUNK = 2**18

_CPU_CACHE = 2**20
_BRIEF = 16
# Starting a step's kernels costs as much as about 150 replications of a cheap step do.
_LEAST_SHARED, _USUAL_CHUNK, _LARGEST_CHUNK = 128, 256, 1024
# Replications that stop by themselves are drawn from a pool of this many groups.
_FEWEST_GROUPS, _MOST_GROUPS, _LEAST_GROUP = 8, 16, 64
# Most programs take two to six times their state. Inside another, `size_that_fits` cannot check.
_WORKING_FACTOR, _UNCHECKED_FACTOR = 8, 64
# Within a stride every step rewrites the whole state. A larger one dwarfs the host's wait anyway.
_STRIDDEN_STATE = 2**13


class Division(NamedTuple):
    """Replications a device at a time, their layout, and how many threads feed the devices."""

    size: int
    style: Style
    threads: int


@jax.jit
def _first_state(job: Flat) -> PyTree:
    keys = Keys.split(jax.random.key(0))
    problem, policy, budget = instantiate(job.tree.plan, keys)
    return policy.start(problem.task, budget, keys.start), problem.open(keys.world)


def bytes_of(shapes: PyTree) -> int:
    """The memory that arrays of these shapes take."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def divide(
    job: Job, count: int, devices: Sequence[Device], threads: int, narrow: bool, size: int | None
) -> Division:
    """Chunks that stay in a CPU's cache, or fill an accelerator; or else of the given `size`."""
    state, plan = 1 + bytes_of(_first_state.eval_shape(Flat(job))), job.plan
    stepwise = not isinstance(plan.policy, BlockPolicy)
    grows = isinstance(plan.budget, int)  # A trace or a design, which a stride would copy.
    strides = stepwise and state <= _STRIDDEN_STATE and not grows
    lanes = narrow and lanes_allowed()
    end_together = not plan.policy.stops_itself and plan.funds is None
    style = Style(lanes, None, PERIOD if strides else 1, narrow and count <= _BRIEF, end_together)
    each = -(-count // len(devices))
    if devices[0].platform != "cpu":
        need = (_UNCHECKED_FACTOR if is_transformed(job) else _WORKING_FACTOR) * state
        need += 16 * int(plan.budget) if plan.trace else 0
        most = min(ACCELERATOR_CHUNK, max(1, _memory_of(devices) // need))
        return Division(size or min(_down(most), _up(each)), style, 1)
    # Short vectors need a few dozen replications to fill the vector units, cache or no cache.
    cached = _down(max(64 if narrow else 1, _CPU_CACHE // state))
    share = _up(-(-each // threads))
    usual = min(cached, _USUAL_CHUNK, _up(each), max(share, _LEAST_SHARED))
    if not lanes:
        return Division(size or usual, style, threads)
    if plan.policy.stops_itself and stepwise and not plan.trace:
        pool = size or min(share, _MOST_GROUPS * usual)
        group = min(usual, max(pool // _FEWEST_GROUPS, _LEAST_GROUP))
        if pool >= _FEWEST_GROUPS * group:
            return Division(pool, style._replace(group=group), threads)
    # Several chunks to a thread, so that the last one's padding is a small part of the work.
    return Division(
        size or max(usual, min(cached // 4, _LARGEST_CHUNK, share // 8)), style, threads
    )


def size_that_fits(program: jax.stages.Traced, size: int, devices: Sequence[Device]) -> int:
    """`size`, or less if the compiled program shows that an accelerator has no room for it.

    A simulator's or a fit's temporaries can be any multiple of the state.
    """
    try:
        used = program.lower().compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:  # The compiler tries some kernels out.
        if size == 1 or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return max(1, size // _WORKING_FACTOR)
    need = 0 if used is None else used.temp_size_in_bytes + 2 * used.output_size_in_bytes
    room = _memory_of(devices) // 2  # The rest is for the user's arrays, and for fragments.
    return size if need <= room else _down(max(1, size * room // need))


def _memory_of(devices: Sequence[Device]) -> int:
    local = next(device for device in devices if device.process_index == jax.process_index())
    return (local.memory_stats() or {}).get("bytes_limit", 2**32)


# Powers of two, so that most changes in the number of replications compile nothing.
def _down(number: int) -> int:
    return 1 << (number.bit_length() - 1)


def _up(number: int) -> int:
    return 1 << (number - 1).bit_length()
