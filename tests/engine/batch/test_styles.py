"""However a chunk is laid out and shared between threads, its replications are the same."""

import functools
import threading

import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.engine.batch import replicate
from rsjax.engine.batch.programs import Job, Style, play_chunk
from rsjax.engine.plan import make_plan
from rsjax.numerics.random import key_words
from rsjax.numerics.tracing.functions import Flat
from rsjax.numerics.tracing.lanes import Target

PROBLEM = rs.catalog.normal_designs()


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(replicate, "usable_cores", lambda: 3)


@pytest.mark.parametrize("policy", [rs.selection.OCBA(), rs.selection.KN(4.0)], ids=["OCBA", "KN"])
def test_an_accelerators_program_takes_the_same_steps(policy):
    job = Flat(Job(make_plan(PROBLEM, policy, 333)[0], key_words(0), None))
    play = functools.partial(play_chunk, style=Style(True, stride=64), target=Target.ACCELERATOR)
    found = jax.jit(play)(job, np.arange(8, dtype=np.int32)).result
    expected = rs.replicate(PROBLEM, policy, budget=333, replications=8, key=0).results
    np.testing.assert_array_equal(found.counts, expected.counts)
    np.testing.assert_array_equal(found.samples, expected.samples)


@pytest.mark.slow
def test_replications_that_stop_are_the_same_when_packed_together():
    def run(size):
        options = {"replications": 500, "key": 0, "chunk_size": size, "checkpoints": [150]}
        return rs.replicate(PROBLEM, rs.selection.KN(3.0), **options)

    packed, plain = run(512), run(128)
    assert np.ptp(plain.results.samples) > 100
    np.testing.assert_array_equal(packed.results.counts, plain.results.counts)
    np.testing.assert_array_equal(packed.curves["pcs"].values, plain.curves["pcs"].values)


@pytest.mark.usefixtures("three_cores")
def test_threads_keep_the_order_and_the_precision(precision, compilations):
    run = functools.partial(
        rs.replicate, PROBLEM, rs.selection.Equal(), budget=30, replications=45, key=0, chunk_size=4
    )
    shared, alone = run(), run(devices=jax.devices())
    assert shared.results.utilities.dtype == precision
    np.testing.assert_array_equal(shared.results.utilities, alone.results.utilities)
    with compilations() as seen:
        run(key=1)
    assert not seen


@pytest.mark.usefixtures("three_cores")
def test_a_simulators_callback_is_never_entered_twice_at_once():
    busy, clashes = threading.Lock(), []

    def outside(x):
        if busy.acquire(blocking=False):
            threading.Event().wait(0.001)
            busy.release()
        else:
            clashes.append(x)
        return x

    def simulate(key, index):
        y = jax.random.normal(key) + index
        return jax.pure_callback(outside, y, y, vmap_method="expand_dims")

    problem = rs.Selection(rs.JaxSimulator(simulate, 2))
    reps = rs.replicate(
        problem, rs.selection.Equal(), budget=8, replications=24, key=0, chunk_size=2
    )
    assert not clashes
    assert np.all(reps.results.samples == 8)
