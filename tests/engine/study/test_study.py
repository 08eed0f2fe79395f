import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import rsjax as rs
from rsjax.selection import OCBA, GoodSelection

NAMES = ["slow", "medium", "fast"]


def study(budget=60, **options):
    return rs.Study(rs.Selection(rs.External(NAMES)), OCBA(n0=3), budget=budget, key=0, **options)


def test_it_computes_in_float64_and_leaves_the_setting_alone():
    subject, offsets = study(), np.array([[0, 1, 2], [5, 6, 7], [2, 3, 4]]) * 1e-3
    for name, row in zip(NAMES, offsets, strict=True):
        subject.tell(name, 1e9 + row)
    result = subject.result()
    np.testing.assert_allclose(result.utilities - 1e9, offsets.mean(axis=1), atol=1e-6)
    assert str(result).startswith("Selected medium after 9 observations")
    assert result.prob_best[1] > 0.9
    assert not jax.config.jax_enable_x64


def test_a_result_exists_at_any_time():
    subject = study()
    np.testing.assert_allclose(subject.result().prob_best, 1 / 3)
    subject.tell(2, -5.0)
    result = subject.result()
    assert (result.best, result.stderr.tolist()) == (2, [np.inf] * 3)


def test_a_batch_counts_pending_work():
    subject = study()
    blind = subject.ask(15)
    assert np.bincount(blind).tolist() == [5, 5, 5]
    for n, index in reversed(list(enumerate(blind))):
        subject.tell(index, [-20, 0, 0.1][index] + np.sin(n))
    batch = subject.ask(10) + subject.ask(10)
    assert subject.pending == batch
    assert np.bincount(batch)[0] == 0
    assert np.bincount(batch)[1:].min() >= 5


def test_the_budget_covers_pending_work_and_abandoning_frees_it():
    subject = study(budget=10)
    asked = subject.ask(25)
    assert len(asked) == 10
    assert subject.ask(1) == []
    with pytest.raises(RuntimeError, match="pending"):
        subject.ask()
    subject.abandon(asked[0])
    assert len(subject.ask(5)) == 1
    subject.tell(subject.pending, range(10))
    assert subject.done
    for call, message in [
        (lambda: subject.tell(0, 1.0), "larger budget"),
        (lambda: subject.abandon(0), "Nothing"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_earlier_data_comes_as_arrays_or_a_dataframe_and_shortens_the_first_stage():
    first, second, third = study(), study(), study()
    first.tell(np.array([0, 0, 0, 2, 2, 2]), np.arange(6))
    second.tell(pd.DataFrame({"y": range(6), "design": ["slow"] * 3 + ["fast"] * 3}))
    third.tell(first.to_pandas())
    for subject in (first, second, third):
        assert subject.result().utilities[[0, 2]].tolist() == [1, 4]
        assert subject.ask(3) == [1, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, np.nan), r"nan for alternative 1 \(medium\)"),
        (([0, 1], [1.0, np.inf]), "inf for alternative 1"),
        ((0, "3.5"), "must be a number"),
        ((3, 1.0), "from 0 to 2"),
        ((-1, 1.0), "from 0 to 2"),
        ((0.5, 1.0), "from 0 to 2"),
        (("quick", 1.0), "names are"),
        (([0, 1], [1.0]), "2 actions but 1"),
    ],
)
def test_a_refused_tell_changes_nothing(arguments, message):
    subject = study()
    with pytest.raises(ValueError, match=message):
        subject.tell(*arguments)
    assert subject.samples == subject.result().counts.sum() == 0


def test_rounds_compile_nothing(compilations):
    subject = study()
    subject.tell(subject.ask(2), [0.0, 1.0])
    with compilations() as seen:
        other = study(budget=80)
        while not other.done:
            other.tell(other.ask(2), np.sin([other.samples, other.samples + 1]))
    assert seen == []


def test_the_stopping_rule_stops_at_its_target():
    problem = rs.Selection(rs.PythonSimulator(lambda rng, mean: rng.normal(mean), [0.0, 0.5, 1.0]))
    result = rs.run(
        problem, OCBA(n0=3), budget=5000, key=0, stop=GoodSelection(0.1, 0.95), trace=True
    )
    assert result.prob_good(0.1) >= 0.95 and GoodSelection(0.1, 0.95)(result)
    # A study looks at every multiple of a power of two that is at most 3% of its size.
    interval = 2 ** int(np.log2(max(0.03 * result.samples, 1)))
    earlier = study(budget=5000)
    earlier.tell(result.trace.actions[:-interval], result.trace.observations[:-interval])
    assert not GoodSelection(0.1, 0.95)(earlier.result())


def test_each_observation_has_its_own_reproducible_stream():
    def draws(key, **options):
        problem = rs.Selection(rs.PythonSimulator(lambda rng, i: rng.random(), 2, **options))
        trace = rs.run(problem, rs.selection.Equal(), budget=10, key=key, trace=True).trace
        return np.array([trace.observations[trace.actions == index] for index in range(2)])

    assert len(np.unique([draws(0), draws(1)])) == 20
    np.testing.assert_array_equal(draws(0), draws(0))
    np.testing.assert_array_equal(*draws(0, common_random_numbers=True))


@pytest.mark.slow
def test_a_utility_that_closes_over_numpy_data_survives_the_change_of_precision():
    weights = np.array([1.0, -2.0])
    problem = rs.Selection(
        dist.Normal(np.arange(2.0), 0.1),
        lambda y: (weights * jax.numpy.stack([y.mean, y.scale])).sum(),
    )
    assert (
        rs.run(problem, rs.selection.Equal(), budget=10, key=0, stop=lambda result: False).best == 1
    )
