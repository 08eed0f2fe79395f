"""However a chunk is laid out and shared between threads, its replications are the same."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import rsjax as rs
from rsjax.engine.batch import programs, replicate, sizing
from rsjax.engine.batch.programs import Job, Style, play_chunk
from rsjax.engine.plan import make_plan
from rsjax.numerics.random import key_words
from rsjax.numerics.tracing.functions import Flat
from rsjax.numerics.tracing.lanes import Target, interpreter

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


def test_whole_periods_by_rows_stop_at_each_checkpoint_and_trace_every_step(monkeypatch):
    monkeypatch.setattr(programs, "BY_ROWS", 8)
    policy, marks = rs.selection.OCBA(n0=3), np.array([64, 100, 229], np.int32)
    job = Flat(Job(make_plan(PROBLEM, policy, 300, trace=True)[0], key_words(0), marks))
    style = Style(True, end_together=True)
    play = functools.partial(play_chunk, style=style, target=Target.ACCELERATOR)
    found = jax.jit(play)(job, np.arange(8, dtype=np.int32))
    options = {"budget": 300, "replications": 8, "key": 0, "checkpoints": marks, "trace": True}
    expected = rs.replicate(PROBLEM, policy, **options)
    np.testing.assert_array_equal(found.result.trace.actions, expected.results.trace.actions)
    np.testing.assert_array_equal(found.curves["samples"], np.tile(marks, (8, 1)))
    np.testing.assert_array_equal(found.curves["pcs"].T, expected.curves["pcs"].values)


def test_a_chunk_shrinks_until_a_simulators_temporaries_fit(monkeypatch):
    def traced(size):
        medians = jax.vmap(lambda seed: jnp.median(jax.random.normal(jax.random.key(seed), 10_000)))
        return jax.jit(medians).trace(np.arange(size))

    monkeypatch.setattr(sizing, "_memory_of", lambda devices: 2**25)
    size = sizing.size_that_fits(traced(4096), 4096, jax.devices())
    assert 16 <= size <= 2**24 // 40_000  # The draws alone take 40,000 bytes each.
    assert sizing.size_that_fits(traced(size), size, jax.devices()) == size


# Its level is no ratio of small counts, at which rounding would choose between two slopes.
SKEWED = dist.LogNormal(0.02 * np.arange(40), 0.5)
TABLE = np.random.default_rng(0).normal(size=(4, 900)) + np.arange(900) % 7


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        rs.Selection(SKEWED, rs.utilities.CVaR(0.8731), minimize=True, family=rs.Empirical),
        rs.Selection(rs.Recorded(TABLE, paired=True)),
    ],
    ids=["Empirical", "paired"],
)
def test_whole_periods_skip_no_refit_and_no_pairing(problem, x64):
    marks = np.array([1100, 1500], np.int32)
    job = Flat(Job(make_plan(problem, None, 2500)[0], key_words(0), marks))
    play = functools.partial(play_chunk, style=Style(True), target=Target.ACCELERATOR)
    program = jax.jit(play).lower(job, np.arange(8, dtype=np.int32))
    assert "stride" in program.as_text(debug_info=True)
    found = program.compile()(job, np.arange(8, dtype=np.int32)).result
    expected = rs.replicate(problem, budget=2500, replications=8, key=0).results
    np.testing.assert_array_equal(found.counts, expected.counts)
    np.testing.assert_allclose(found.utilities, expected.utilities, rtol=1e-6)


@pytest.mark.slow
def test_an_accelerators_long_tables_keep_their_layout_under_vmap():
    problem, budgets = rs.Selection(rs.Recorded(TABLE, paired=True)), np.array([60, 90], np.int32)
    plan = make_plan(problem, None, 90)[0]

    def counts(budget):
        job = Flat(Job(plan._replace(budget=budget), key_words(0), None))
        return play_chunk(job, jnp.arange(4), Style(True), Target.ACCELERATOR).result.counts

    program = jax.jit(jax.vmap(counts)).trace(budgets)
    assert "layout_constraint" in str(program.jaxpr)
    found = program.lower().compile()(budgets)
    np.testing.assert_array_equal(found.sum(axis=-1), np.tile(budgets, (4, 1)).T)
    expected = rs.replicate(problem, budget=90, replications=4, key=0).results
    np.testing.assert_array_equal(found[1], expected.counts)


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


def estimates_of_a_new_program():
    class Fresh(rs.selection.Equal):
        pass

    return rs.replicate(PROBLEM, Fresh(), budget=25, replications=4, key=0).results.utilities


@pytest.mark.slow
def test_vmap_takes_over_if_the_rewriter_breaks_or_is_turned_off(monkeypatch):
    expected = estimates_of_a_new_program()
    monkeypatch.delattr(interpreter.rules, "bind")
    monkeypatch.setattr(interpreter, "_warned", False)
    with pytest.warns(RuntimeWarning, match="RSJAX_PLAIN_VMAP") as caught:
        found = [estimates_of_a_new_program(), estimates_of_a_new_program()]
    assert len(caught) == 1
    monkeypatch.setattr(interpreter, "_warned", False)
    monkeypatch.setenv("RSJAX_PLAIN_VMAP", "1")
    found.append(estimates_of_a_new_program())  # The suite takes that warning for an error.
    np.testing.assert_allclose(found, [expected] * 3, atol=1e-5)
