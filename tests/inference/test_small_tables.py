"""`analyze` on ordinary data: small, tied, constant, or passed and failed."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rsjax as rs
from tests.test_properties import seeded, seeds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rsjax.ReliabilityWarning")]

NAMES = ("a", "b", "c")
DRAWN = 4 * 0.004 * 2**0.5  # Four errors of a difference between two shares of 16,384 draws.
MEDIAN, TAIL = rs.utilities.Quantile(0.5), rs.utilities.CVaR(0.75)


def groups(values):
    return st.lists(st.lists(values, min_size=2, max_size=12).map(np.array), min_size=3, max_size=3)


rates = groups(st.sampled_from([0.0, 1.0]))
# With few values, ties and constants are common.
numbers = st.sampled_from([(2.0, 3.0), (0.1, 0.2, 0.3), (140.0, 140, 140, 212, 213)]).flatmap(
    lambda values: groups(st.sampled_from(values))
)


def analysed(rows, names=NAMES, seed=None, **options):
    name, y = np.repeat(names, [len(row) for row in rows]), np.concatenate(rows)
    order = slice(None) if seed is None else np.random.default_rng(seed).permutation(len(y))
    return rs.analyze({"name": name[order], "y": y[order]}, **options)


def verdict(result):
    order = np.argsort(result.names)
    return result.names[result.best], result.contenders()[order].tolist(), result.prob_best[order]


def assert_same_verdict(one, other):
    assert verdict(one)[:2] == verdict(other)[:2]
    np.testing.assert_allclose(verdict(one)[2], verdict(other)[2], atol=DRAWN)


@pytest.mark.parametrize("utility", [None, MEDIAN])
@seeded
@given(rates | numbers, seeds)
def test_the_verdict_does_not_depend_on_any_order(utility, rows, seed):
    assert_same_verdict(analysed(rows, utility=utility), analysed(rows, seed=seed, utility=utility))


@pytest.mark.parametrize("utility", [None, TAIL])
@seeded
@given(numbers, st.sampled_from([1e-6, 0.3, 1e7]), st.sampled_from([0, -17.5]))
def test_the_verdict_does_not_depend_on_the_unit(utility, rows, unit, shift):
    moved = [unit * (row + shift) for row in rows]
    assert_same_verdict(analysed(rows, utility=utility), analysed(moved, utility=utility))


@seeded
@given(numbers, seeds)
def test_noise_far_below_the_gaps_changes_nothing(rows, seed):
    rows, rng = [row + 1e-3 * n for n, row in enumerate(rows)], np.random.default_rng(seed)
    noisy = [row + 1e-11 * rng.normal(size=len(row)) for row in rows]
    assert_same_verdict(analysed(rows), analysed(noisy))


@seeded
@given(rates)
def test_a_success_in_place_of_a_failure_never_lowers_the_chance(rows):
    better = rows[0].copy()
    better[np.argmin(better)] = 1
    assert analysed([better, *rows[1:]]).prob_best[0] >= analysed(rows).prob_best[0]


@seeded
@given(numbers)
def test_means_have_scipys_t_intervals(rows):
    result = analysed(rows)
    for row, value, *ends in zip(rows, result.utilities, *result.interval(0.9), strict=True):
        reach = stats.t.ppf(0.95, len(row) - 1) * stats.sem(row - row[0])
        assert value == pytest.approx(row.mean(), rel=1e-14)
        np.testing.assert_allclose(np.subtract(ends, value), [-reach, reach], rtol=1e-3)


@seeded
@given(rates)
def test_rates_have_scipys_beta_posteriors(rows):
    result, x = analysed(rows), (np.arange(2000) + 0.5) / 2000
    laws = [stats.beta(1 + row.sum(), 1 + np.sum(row == 0)) for row in rows]
    for law, row, *ends in zip(laws, rows, *result.interval(), strict=True):
        expected = min(law.ppf(0.025), row.mean()), max(law.ppf(0.975), row.mean())
        np.testing.assert_allclose(ends, expected, atol=2e-4)
    expected = np.mean(laws[0].pdf(x) * laws[1].cdf(x) * laws[2].cdf(x))
    assert result.prob_best[0] == pytest.approx(expected, abs=4 * 0.004)
    assert result.rates.all() and "beta" in result.footnote()


@pytest.mark.parametrize("size", [5, 40, 3000])
def test_tails_are_the_samples_own_and_the_best_is_selected(size):
    rows = list(np.random.default_rng(size).lognormal(0, [[2], [1], [0.3]], (3, 4 * size)).round(2))
    for level in (0.05, 0.5, 0.99):
        result = analysed(rows, utility=rs.utilities.Quantile(level), minimize=True)
        np.testing.assert_allclose(result.utilities, np.quantile(rows, level, axis=1), rtol=1e-13)
        assert result.best == np.argmin(result.utilities) and not result.adjustments
    tails = np.sort(rows)[:, -size:].mean(axis=1)
    np.testing.assert_allclose(analysed(rows, utility=TAIL).utilities, tails, rtol=1e-12)


def test_a_spread_from_few_runs_is_cautioned_unless_a_family_gives_the_textbook_interval():
    rows, spread = np.random.default_rng(0).normal(size=(3, 20)), rs.utilities.MeanVariance(1.0)
    (caution,) = analysed(rows[:, :6], utility=spread).cautions()
    assert "reads a variance" in caution and not analysed(rows, utility=spread).cautions()
    named = analysed(rows[:, :6], utility=lambda y: y.variance, family=dist.Normal)
    exact = 5 * rows[:, :6].var(axis=1, ddof=1) / stats.chi2(5).ppf([[0.975], [0.025]])
    np.testing.assert_allclose(named.interval(), exact, rtol=0.05)
    assert not named.cautions()


def test_a_coarse_timer_gives_a_verdict():
    result = analysed(
        [np.array([212.0, 213] * 5), np.full(10, 140.0), np.full(10, 141.0)], minimize=True
    )
    assert result.prob_best.tolist() == [0, 1, 0] and result.interval()[0][1] == 140
    assert "were all equal" in result.cautions()[0]


@pytest.mark.parametrize("utility", [None, TAIL])
def test_a_rate_in_a_constraint_is_a_beta_and_meets_its_bound_exactly(utility):
    rng, passes = np.random.default_rng(0), np.array([45, 50, 44])
    runs = {
        "plan": np.repeat(NAMES, 50),
        "cost": rng.normal(np.repeat([2, 3, 1], 50), 0.1),
        "ok": 1.0 * (np.arange(50) < passes[:, None]).ravel(),
    }
    bound = {"reliable": lambda y: 100 * y["ok"].mean - 90}
    for _ in range(5):
        order = np.r_[0, 50, 100, rng.permutation(np.setdiff1d(range(150), [0, 50, 100]))]
        table = {name: column[order] for name, column in runs.items()}
        result = rs.analyze(table, output="cost", utility=utility, minimize=True, subject_to=bound)
        assert result.best == 0 and result.constraints[0, 0] == 0
    expected = stats.beta(1 + passes, 51 - passes).sf(0.9)
    np.testing.assert_allclose(result.prob_feasible, expected, atol=1e-6)


def test_sorted_rows_contradict_no_family():
    rng = np.random.default_rng(0)
    normal, skewed = np.sort(rng.normal(size=(3, 900))), np.sort(rng.lognormal(size=(3, 900)))
    assert not analysed(list(1.0 * (normal > 1)), family=dist.Bernoulli).cautions()
    assert not analysed(list(normal), family=dist.Normal, utility=MEDIAN).cautions()
    assert (
        "not look Normal"
        in analysed(list(skewed), family=dist.Normal, utility=MEDIAN).cautions()[0]
    )


def test_an_undefined_utility_names_its_alternative():
    with pytest.raises(rs.ObservationError, match="NaN on the runs of b"):
        analysed(
            [np.array([1.0, 2]), np.array([-3.0, 2]), np.array([2.0, 4])],
            utility=lambda y: jnp.log(y.mean),
        )


def test_a_rate_needs_no_flag_on_a_front_or_under_replicate():
    runs = np.random.default_rng(0).random((2, 500, 2)) * [5, 1]
    runs[..., 1] = runs[..., 1] < [[0.97], [0.995]]
    front = rs.Pareto(rs.Recorded(runs, outputs=("cost", "ok")), minimize="cost", maximize="ok")
    options = {"policy": rs.selection.Equal(), "budget": 60, "replications": 32, "key": 0}
    for problem, column in [(front, (..., 1)), (rs.Selection(rs.Recorded(runs[..., 1])), ...)]:
        results = rs.replicate(problem, **options).results
        rate = getattr(results, "values", getattr(results, "utilities", None))[column]
        low, high = (end[column] for end in results.interval())
        np.testing.assert_allclose(
            low, stats.beta(1 + 30 * rate, 31 - 30 * rate).ppf(0.025), atol=1e-3
        )
        assert high.max() == 1
