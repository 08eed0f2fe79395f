"""Building a selection problem, reading its result, and the errors on the way."""

import math
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import rsjax as rs
from rsjax.selection import EUI, OCBA, UOCBA, Equal, KnowledgeGradient, Static


def normals(**options):
    return rs.Selection(dist.Normal(np.arange(3.0), 1.0), **options)


def run(problem, policy=None, budget=60):
    return rs.run(problem, policy or Equal(), budget=budget, key=0)


def test_result_agrees_with_the_raw_observations():
    problem = normals(utility=lambda y: y.mean - 2 * y.scale, minimize=True)
    result = rs.run(problem, UOCBA(n0=5), budget=90, key=0, trace=True)
    samples = [np.asarray(result.trace.observations)[result.trace.actions == i] for i in range(3)]
    counts, sds = np.array([len(y) for y in samples]), np.array([y.std(ddof=1) for y in samples])
    np.testing.assert_array_equal(result.counts, counts)
    np.testing.assert_allclose(result.utilities, [y.mean() for y in samples] - 2 * sds, atol=1e-5)
    np.testing.assert_allclose(result.stderr, sds * np.sqrt(3 / counts), rtol=1e-4)
    assert result.best == np.argmin(result.utilities)
    assert str(result).splitlines()[0] == f"Selected {result.best} after 90 observations"
    assert result.to_pandas()["count"].tolist() == counts.tolist()
    assert "<table>" in result._repr_html_()
    shown = []
    result._repr_pretty_(types.SimpleNamespace(text=shown.append), False)
    assert shown == [str(result)]


def test_prob_best_is_the_posterior_probability():
    study = rs.Study(rs.Selection(rs.External(3), family=dist.Bernoulli), Equal(), budget=99, key=0)
    wins, losses = [6, 9, 2], [6, 7, 3]
    for index in range(3):
        study.tell(index, [1] * wins[index] + [0] * losses[index])
    laws = [stats.beta(a + 1, b + 1) for a, b in zip(wins, losses, strict=True)]

    def wins_at(x, index):
        return laws[index].pdf(x) * np.prod([law.cdf(x) for law in laws if law is not laws[index]])

    expected = [integrate.quad(wins_at, 0, 1, args=(index,))[0] for index in range(3)]
    result = study.result()
    np.testing.assert_allclose(result.prob_best, expected, atol=4 * 0.5 / 16384**0.5)
    np.testing.assert_allclose(result.prob_good(0), result.prob_best[result.best], atol=1e-9)
    assert result.prob_good(1) == 1


@pytest.mark.parametrize("top", [1, 2])
@pytest.mark.slow
def test_ties_with_itself_never_cost_the_best_its_pcs_or_its_probability(top):
    # A product and a sum may be fused into one rounding in one place, and not in another.
    def draw(key):
        means, bonus = 3 * jax.random.normal(key, (2, 3))
        outputs = dist.Normal(means, 2.0)
        return rs.Selection(outputs, lambda y, b: y.mean + b + bonus[0], context=bonus, top=top)

    reps = rs.replicate(draw, rs.selection.Equal(), budget=12, replications=256, key=0)
    wrong = reps["pcs"].values == 0
    assert wrong.any() and np.all(reps["eoc"].values[wrong] > 1e-5)
    np.testing.assert_allclose(reps.results.prob_best.sum(axis=1), top, atol=1e-4)


@pytest.mark.slow
def test_stacked_results_have_calibrated_probabilities_when_utilities_close_over_draws():
    def draw(key):
        means, bonus = 3 * jax.random.normal(key, (2, 3))
        return rs.Selection(
            dist.Normal(means, 9.0),
            lambda y, b: y.mean + b + bonus[0],
            context=bonus,
            known="scale",
        )

    policy = EUI(prior=dist.Normal(0.0, 3.0), n0=2)
    reps = rs.replicate(draw, policy, budget=12, replications=256, key=0)
    claimed = np.take_along_axis(reps.results.prob_best, reps.results.best[:, None], 1)[:, 0]
    surprise = rs.Estimate(reps["pcs"].values - claimed)
    assert abs(surprise.mean) < 4 * surprise.stderr


def weibull_simulator(key, scale):
    return scale * (-jnp.log(jax.random.uniform(key))) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: rs.Selection(dist.Poisson(np.array([3, 9, 1])), rs.utilities.Quantile(0.9)),
        lambda: rs.Selection(dist.LogNormal(np.array([0.0, 2, 0.5]), 0.7)),
        lambda: rs.Selection(
            dist.Gamma(2.0, np.array([3.0, 1, 4])), rs.utilities.MeanVariance(0.1)
        ),
        lambda: rs.Selection(
            rs.JaxSimulator(weibull_simulator, [3.0, 1.0, 2.5]),
            rs.utilities.Quantile(0.95),
            family=dist.Weibull,
            minimize=True,
            truth=[3, 1, 2.5],
        ),
    ],
    ids=["poisson", "lognormal", "gamma", "weibull"],
)
def test_the_default_policy_serves_other_families(build):
    assert rs.replicate(build(), budget=120, replications=32, key=0)["pcs"].mean == 1


def test_float32_problems_stay_float32_when_float64_is_on(x64):
    problem = rs.Selection(
        dist.Normal(np.arange(3, dtype=np.float32), 1.0), rs.utilities.Quantile(0.1)
    )
    assert (
        rs.replicate(problem, UOCBA(), budget=60, replications=2, key=0).results.utilities.dtype
        == np.float32
    )


def test_inputs_come_in_any_usual_form():
    table = pd.DataFrame({"price": [0, 5, 0], "fee": [0.0, 0.0, 1.5]})
    utilities = [
        normals(utility=lambda y, row: y.mean - row["price"] - row["fee"], context=table).utilities,
        normals(utility=lambda y, cost: y.mean - cost, context=table.sum(axis=1)).utilities,
        normals(
            utility=lambda y, row: y.mean - row.sum(), context=table.to_numpy().tolist()
        ).utilities,
    ]
    np.testing.assert_allclose(utilities, [[0, -4, 0.5]] * 3)


@pytest.mark.slow
def test_a_whole_number_parameter_is_known():
    result = run(rs.Selection(dist.Binomial(10, np.array([0.2, 0.5]))), budget=400)
    assert np.all(np.abs(result.utilities - np.array([2, 5])) < 4 * result.stderr)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.array([1.6, 2.5]) / 200), rtol=0.15)


def test_one_alternative_is_selected():
    result = rs.run(rs.Selection(dist.Normal(1, 2)), budget=1e1, key=jax.random.PRNGKey(0))
    assert (result.best, result.counts.tolist(), result.prob_best.tolist()) == (0, [10], [1.0])


def test_a_utility_that_turns_nan_never_wins_silently():
    problem = rs.Selection(
        rs.JaxSimulator(lambda key, mean: mean, [1.0, -1.0]), lambda y: jnp.log(y.mean)
    )
    with pytest.raises(rs.ObservationError, match=r"alternative 1 \(-1\) has no estimate.*NaN"):
        rs.replicate(problem, Equal(), budget=8, replications=1, key=0)
    results = eqx.filter_jit(rs.replicate)(
        problem, Equal(), budget=8, replications=1, key=0
    ).results
    assert (results.status.tolist(), results.best.tolist()) == ([rs.Status.BAD_ESTIMATE], [-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(normals(), OCBA(n0=30)), "budget of 60 is below the first stage.*90"),
        (lambda: run(normals(), OCBA(n0=1)), "at least 2 observations"),
        (lambda: run(normals(), budget=10.5), "budget must be one whole number"),
        (lambda: run(normals(), budget=None), "Give budget="),
        (lambda: run(normals(), OCBA), r"write OCBA\(...\)"),
        (lambda: run(normals(), Static([1, 2])), "3 alternatives"),
        (lambda: run(normals(top=2), EUI()), "top=2"),
        (lambda: run(normals(), EUI(prior=dist.Normal(np.zeros(2), 1))), "prior has shape"),
        (
            lambda: run(normals(), EUI(prior=dist.MultivariateNormal(np.zeros(3), np.eye(3)))),
            "KnowledgeGradient",
        ),
        (
            lambda: run(
                normals(), KnowledgeGradient(prior=dist.MultivariateNormal(np.zeros(2), np.eye(2)))
            ),
            "covers 2",
        ),
        (lambda: run(normals(), rs.feasibility.GC()), "another kind of problem"),
        (lambda: run(rs.Selection(rs.External(3))), "rs.Study"),
        (lambda: run(rs.Selection(dist.Normal(1e9 + np.arange(3), 1.0))), "jax_enable_x64"),
        (lambda: OCBA(n0=3, n0_fraction=0.1), "not both"),
        (lambda: normals(utility=lambda y: y.mean * jnp.ones(3)), "scalar.*context="),
        (lambda: normals(utility=lambda y: math.exp(y.mean)), "jittable"),
        (lambda: normals(utility=lambda y: 1 if y.mean > 0 else 0), "jittable"),
        (lambda: normals(utility=lambda y, price: y.mean), r"called with \(y\)"),
        (lambda: normals(utility=lambda y: jnp.log(y.mean - 1)), "must not be NaN, but entry 0"),
        (lambda: normals(utility=lambda y, c: y.mean, context=[1, 2]), "row for each of the 3"),
        (lambda: normals(known=("sigma",)), "'sigma'.*'scale'"),
        (lambda: normals(top=3), "top must be below"),
        (lambda: rs.Selection(rs.External(3), known=("scale",)), "Give its value"),
        (
            lambda: rs.Selection(dist.Normal(np.array([0, np.nan]), validate_args=False)),
            "loc.*entry 1 is nan",
        ),
        (lambda: rs.Selection(dist.Normal(np.zeros((2, 3)))), r"batch shape is \(2, 3\)"),
        (lambda: rs.Selection(dist.Uniform(np.zeros(2), 1)), "support of Uniform"),
        (lambda: rs.Selection([1.0, 2.0]), "numpyro distribution"),
        (
            lambda: run(rs.Selection(rs.JaxSimulator(lambda key, i: math.sin(i), 2))),
            "PythonSimulator",
        ),
        (lambda: run(rs.Selection(rs.JaxSimulator(lambda key, i: jnp.ones(2), 2))), "one number"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
