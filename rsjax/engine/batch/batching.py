"""Many replications: in chunks, with the chunks spread over cores, devices and hosts."""

from __future__ import annotations

import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from rsjax.engine.batch.programs import PADDING, Device, Job, program_for
from rsjax.engine.batch.sizing import ACCELERATOR_CHUNK, Division, bytes_of, size_that_fits
from rsjax.engine.limits import check_results_fit
from rsjax.engine.loop import Outcome
from rsjax.numerics.arrays import is_transformed
from rsjax.numerics.tracing.functions import Flat
from rsjax.numerics.tracing.precision import despite_stale_constants

_COPIERS = 4
_MOST_PINNED = 2**28  # The system cannot page such memory out, and JAX keeps it.
_SELF_CONTAINED: weakref.WeakKeyDictionary[core.ClosedJaxpr, bool] = weakref.WeakKeyDictionary()


def play_all(
    job: Job,
    count: int,
    division: Division,
    devices: Sequence[Device],
    advance: Callable[[int], object],
) -> Outcome:
    """All replications, gathered in NumPy arrays; or in traced ones, under a transformation."""
    flat, width = Flat(job), min(division.size, max(count, ACCELERATOR_CHUNK)) * len(devices)
    indices = np.arange(-(-count // width) * width, dtype=np.int32)
    chunks = np.where(indices < count, indices, np.int32(PADDING)).reshape(-1, width)

    def play_traced() -> Outcome:
        inner, _ = program_for(tuple(devices), division.style, nested=True)
        parts = jax.lax.map(lambda chunk: inner(flat, chunk), jnp.asarray(chunks))
        return jax.tree.map(lambda leaf: leaf.reshape(chunks.size, *leaf.shape[2:])[:count], parts)

    if is_transformed(flat):
        return play_traced()
    program, sharding = program_for(tuple(devices), division.style, nested=False)
    flat = jax.device_put(flat, sharding)
    # The program keeps this trace, so asking for its shapes costs next to nothing.
    traced = despite_stale_constants(program.trace, flat, chunks[0])
    # JAX makes one more argument of each traced value that a function in the problem closes over.
    if len(traced.jaxpr.in_avals) > len(jax.tree.leaves(flat)) + 1:
        return play_traced()
    check_results_fit(count, bytes_of(traced.out_info) // width)
    if devices[0].platform != "cpu":
        size = size_that_fits(traced, width // len(devices), devices)
        if size * len(devices) < width:
            return play_all(job, count, division._replace(size=size), devices, advance)
    leaves, structure = jax.tree.flatten(traced.out_info)
    gathered = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    outcomes = _outcomes(program, flat, chunks, min(division.threads, len(chunks)))
    outcome = next(outcomes)
    # A GPU's program holds the thread that starts it, so others copy one chunk during the next.
    with ThreadPoolExecutor(_COPIERS) as pool:
        each = pool.map if devices[0].platform == "gpu" else map
        for start in range(0, count, width):
            places = [whole[start : start + width] for whole in gathered]
            copying = each(_copy, places, jax.tree.leaves(outcome))
            outcome = next(outcomes, outcome)
            list(copying)
            advance(min(width, count - start))
    return jax.tree.unflatten(structure, gathered)


def _copy(place: np.ndarray, part: jax.Array) -> None:
    on_gpu = next(iter(part.devices())).platform == "gpu" and part.is_fully_addressable
    if on_gpu and part.nbytes <= _MOST_PINNED:  # That way is ten times as fast.
        part = jax.device_put(part, part.sharding.with_memory_kind("pinned_host"))
    place[:] = np.asarray(part)[: len(place)]


def _outcomes(
    program: jax.stages.Wrapped, job: Flat, chunks: np.ndarray, threads: int
) -> Iterator[Outcome]:
    """Each chunk's outcome, in order."""
    if threads > 1 and (shared := despite_stale_constants(_for_threads, program, job, chunks[0])):
        yield from _in_threads(lambda chunk: shared(job, chunk), chunks, threads)
        return
    yield despite_stale_constants(program, job, chunks[0])
    yield from (program(job, chunk) for chunk in chunks[1:])


def _for_threads(
    program: jax.stages.Wrapped, job: Flat, chunk: np.ndarray
) -> jax.stages.Compiled | None:
    """The compiled program, unless it calls out.

    A user's callback may not expect threads, and LAPACK's batches can leave one another waiting.
    """
    traced = program.trace(job, chunk)
    lowered = traced.lower()
    if traced.jaxpr not in _SELF_CONTAINED:
        calls_out = re.search(r"custom_call @(?!mhlo\.|Sharding)", lowered.as_text())
        _SELF_CONTAINED[traced.jaxpr] = not calls_out
    return lowered.compile() if _SELF_CONTAINED[traced.jaxpr] else None


def _in_threads(
    play: Callable[[np.ndarray], Outcome], chunks: np.ndarray, threads: int
) -> Iterator[Outcome]:
    """JAX runs one thread's programs in turn, and those of different threads side by side."""
    precise = jax.config.read("jax_enable_x64")

    def finish(chunk: np.ndarray) -> Outcome:
        with jax.enable_x64(precise):  # A thread does not inherit the setting.
            return jax.block_until_ready(play(chunk))

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(finish, chunks)
    finally:
        pool.shutdown(cancel_futures=True)
