"""Design policies. Each distinct program takes seconds to compile, so tests share them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rsjax as rs
from rsjax.kriging import KDSK, Gaussian, MaxMSE, SpaceFilling
from rsjax.kriging.model import joint
from rsjax.kriging.policies.layouts import grid, latin_hypercube, quadrature_nodes
from rsjax.kriging.policies.search import maximise

pytestmark = pytest.mark.long_running

LINE = np.linspace(0, 1, 1001)
FIXED = {"kernel": Gaussian(200**-0.5), "noise": 0.1, "trend": "zero"}


class Blend(eqx.Module):
    """Either of two surfaces, so that both run in one program."""

    first: eqx.Module
    second: eqx.Module
    weight: np.ndarray

    def __call__(self, x):
        return self.weight * self.first(x) + (1 - self.weight) * self.second(x)


def squared_error(model, truth, points):
    return np.mean(
        (model.predict(points)[0] - jax.vmap(truth)(points.reshape(len(points), -1))) ** 2
    )


def blended(first, second, weight):
    """The first problem for a weight of 1, and the second for 0."""
    surface = Blend(first.truth, second.truth, np.array(weight))
    return rs.Surface(surface, first.bounds, (first if weight else second).task.noise_sd)


@eqx.filter_jit
def mapped(problem, policy, budget, key, points):
    """A design's points and predictions. Under `jit`, the unused MSE is not compiled."""
    result = rs.run(problem, policy, budget=budget, key=key)
    return result.x, result.model.predict(points)[0]


def imse(problem, policy, budget, key, points):
    found = mapped(problem, policy, budget, np.array(key), points)[1]
    return np.mean((found - jax.vmap(problem.truth)(points)) ** 2)


def mean_imse(problems, budget):
    """That of the default policy, over one run of each problem."""
    nodes = quadrature_nodes(len(problems[0].bounds))
    return np.mean(
        [imse(problem, None, budget, key, nodes) for key, problem in enumerate(problems)]
    )


# The grid's IMSE in these tests comes from an independent program.
@pytest.mark.slow
@pytest.mark.long_running(False)
def test_default_kdsk_beats_the_grid_on_the_bump():
    problem = blended(rs.catalog.bump(), rs.catalog.mm1(), 1.0)
    assert mean_imse([problem], 23) < 4.3e-6 / 3
    x, _ = mapped(problem, None, 23, np.array(0), quadrature_nodes(1))
    np.testing.assert_allclose(np.sort(x[:11, 0]), np.linspace(0, 1, 11), atol=1e-6)


@pytest.mark.slow
def test_default_kdsk_with_23_points_beats_a_grid_of_31_on_the_queue():
    assert mean_imse([blended(rs.catalog.bump(), rs.catalog.mm1(), 0.0)] * 8, 23) < 0.357


ERRORS = {"error_kernel": Gaussian(200**-0.5), "error_noise": 0.005}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (SpaceFilling(**FIXED), 0.00061),
        (MaxMSE(n0=11, **FIXED), 0.00066),
        (KDSK("ei", n0=11, **FIXED, **ERRORS), 0.00037),
        (KDSK("pi", n0=11, **FIXED, **ERRORS), 0.00049),
    ],
    ids=["uniform", "min-MSE", "EI", "PI"],
)
@pytest.mark.long_running(False)
def test_reference_imse_with_fixed_models(policy, expected):
    found = imse(rs.catalog.bump(), policy, 23, 0, LINE[:, None])
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_the_search_finds_a_maximum_off_its_candidates_in_six_dimensions():
    peak = jnp.array([0.31, 0.0, 0.77, 1.0, 0.52, 0.13])

    def score(x):
        broad, narrow = jnp.sum((x - 0.9) ** 2, axis=1), jnp.sum((x - peak) ** 2, axis=1)
        return jnp.maximum(-broad - 1, -3 * narrow)

    find = jax.jit(lambda key: maximise(score, jnp.zeros((60, 6)), jnp.ones(60, bool), key))
    np.testing.assert_allclose(find(jax.random.key(0)), peak, atol=2e-3)


def test_layouts():
    assert np.unique(grid(64, 2)[:, 0]).size == 8
    assert np.unique(grid(23, 2), axis=0).shape == (23, 2)
    points = jax.jit(latin_hypercube, static_argnums=(1, 2, 3))(jax.random.key(0), 20, 6, float)
    np.testing.assert_array_equal(np.sort(np.floor(20 * points), axis=0).T, [np.arange(20)] * 6)


def noisy_line(key, x):
    return x[0] + (0.1 + x[0]) * jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.long_running(False)
def test_replicated_simulations_are_vmapped_scored_and_lower_everywhere():
    problem = rs.Surface(rs.JaxSimulator(noisy_line), [(0, 2)], truth=lambda x: x[0])
    policy = MaxMSE(kernel=Gaussian(1.0), noise=1.0, replications=4)
    reps = rs.replicate(problem, policy, budget=42, replications=4, key=0)
    assert np.all(np.sort(reps.results.counts) == [4] * 8 + [5] * 2)
    result = jax.tree.map(lambda leaf: leaf[1], reps.results)
    model = result.model
    np.testing.assert_allclose(model.noise, 1 / reps.results.counts[1])
    integral = 2 * squared_error(model, problem.truth, 2 * quadrature_nodes(1))
    np.testing.assert_allclose(reps["imse"].values[1], integral, rtol=1e-3)
    assert list(result.to_pandas()) == ["x", "y", "count", "stderr"]
    ax = rs.plot.kriging_fit(result)
    assert len(ax.containers[0].lines[0].get_xdata()) == 10
    plt.close(ax.figure)

    run = jax.jit(jax.vmap(lambda key: rs.run(problem, budget=8, key=key).x))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(jnp.arange(2)).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.slow
@pytest.mark.long_running(False)
def test_an_accelerator_fits_its_replications_at_once_and_finds_the_same(monkeypatch):
    def replicated(is_for_cpu):
        monkeypatch.setattr(joint, "is_for_cpu", lambda: is_for_cpu)
        problem = rs.Surface(lambda x: x[0] ** 2, [(0, 1)], noise_sd=0.1)  # A new program.
        return rs.replicate(problem, SpaceFilling(), budget=12, replications=3, key=0)["imse"]

    np.testing.assert_allclose(replicated(False).values, replicated(True).values, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.long_running(False)
def test_study_with_replications_batches_earlier_data_and_a_journal(tmp_path):
    def simulate(rng, x):
        return 1e9 + np.sin(x[0]) + 0.05 * rng.normal()

    problem, policy = rs.Surface(rs.External(), [(0, 6)]), KDSK(n0=5, replications=3)
    rng, path = np.random.default_rng(0), tmp_path / "study.jsonl"
    with rs.Study(problem, policy, budget=36, key=0, path=path) as study:
        assert len(study.result().x) == 0
        study.tell([[1.234]], [simulate(rng, [1.234])])
        for x in study.ask(14)[::-1]:
            study.tell(x, simulate(rng, x))
        assert study.result().counts.tolist() == [3] * 5
        batch = np.ravel(study.ask(9))
    assert np.diff(np.unique(batch)).min() > 0.3
    assert np.unique(batch, return_counts=True)[1].tolist() == [3] * 3
    with rs.Study(problem, policy, budget=36, key=0, path=path) as study:
        assert study.samples == 15
        np.testing.assert_array_equal(np.ravel(study.ask(9)), batch)

    result = rs.run(rs.Surface(rs.PythonSimulator(simulate), [(0, 6)]), policy, budget=36, key=0)
    with jax.enable_x64(True):
        mean = eqx.filter_jit(lambda model: model.predict(6 * LINE)[0])(result.model)
    np.testing.assert_allclose(np.asarray(mean) - 1e9, np.sin(6 * LINE), atol=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.Surface(jnp.sum, [(1, 0)]), "high - low must be positive"),
        (lambda: rs.Surface(jnp.sum, [0, 1, 2]), "needs .low, high."),
        (lambda: rs.Surface(rs.External(3), [(0, 1)]), "leave its alternatives out"),
        (lambda: rs.Surface(jnp.sum, [(0, 1)], noise_sd=-1), "noise_sd must not be negative"),
        (lambda: KDSK("ucb"), "acquisition must be"),
        (lambda: SpaceFilling("sobol"), "layout must be"),
        (lambda: rs.run(rs.catalog.bump(), KDSK(n0=11), budget=10, key=0), "below the first stage"),
        (lambda: rs.run(rs.catalog.bump(), budget=1e4, key=0), "the limit is 2,000"),
        (lambda: rs.run(rs.Surface(np.sin, [(0, 1)]), SpaceFilling(), budget=4, key=0), "jittable"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
