"""`replicate`: many independent runs as one compiled program."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rsjax.engine.batching import play_chunk
from rsjax.engine.estimates import Replications
from rsjax.engine.loop import raise_on_failure
from rsjax.engine.plan import make_plan
from rsjax.numerics.arrays import as_size, is_traced
from rsjax.numerics.random import key_words

_chunk = eqx.filter_jit(play_chunk)


def replicate(
    problem,
    policy=None,
    *,
    budget=None,
    replications,
    key,
    checkpoints=None,
    trace=False,
    chunk_size=None,
):
    plan, example = make_plan(problem, policy, budget, trace=trace)
    count = as_size(replications, "replications")
    size = chunk_size or min(256, 1 << (count - 1).bit_length())
    marks = None if checkpoints is None else np.asarray(checkpoints, np.int32)
    parts = [
        _chunk(plan, key_words(key), marks, np.arange(i, i + size, dtype=np.int32))
        for i in range(0, count, size)
    ]
    xp = jax.numpy if is_traced(parts[0]) else np
    outcome = jax.tree.map(
        lambda *x: xp.concatenate(x)[:count] if eqx.is_array(x[0]) else x[0], *parts
    )
    if xp is np:
        raise_on_failure(example, outcome)
    results = dataclasses.replace(outcome.result, names=example.source.names)
    return Replications(results, marks, outcome.metrics, outcome.curves)
