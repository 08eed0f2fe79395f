"""Each design's next point against its criterion in NumPy, with fixed kernels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rsjax as rs
from rsjax.kriging import (
    KDSK,
    ExpectedImprovement,
    Gaussian,
    KnowledgeGradient,
    MaxMSE,
    ReplicateOrExplore,
    SpaceFilling,
)

pytestmark = pytest.mark.usefixtures("x64")

X, Y = np.array([0, 0.15, 0.4, 0.75, 1]), np.array([0.2, 1.5, -1.0, 0.3, 0.1])
LINE = np.linspace(0, 1, 2001)
MODEL = {"kernel": Gaussian(0.2), "noise": 0.01, "trend": "zero"}


def kriged(x, y, at, lengthscale):
    def kernel(a, b):
        return np.exp(-((np.subtract.outer(a, b) / lengthscale) ** 2) / 2)

    weights = np.linalg.solve(kernel(x, x) + 0.01 * np.eye(len(x)), kernel(x, at))
    return y @ weights, np.sqrt(1 - np.sum(weights * kernel(x, at), axis=0))


def covariance(a, b):
    """That of the main model's errors."""

    def kernel(a, b):
        return np.exp(-((np.subtract.outer(a, b) / 0.2) ** 2) / 2)

    weights = np.linalg.solve(kernel(X, X) + 0.01 * np.eye(len(X)), kernel(X, b))
    return kernel(a, b) - kernel(a, X) @ weights


def told(policy, goal):
    task = jax.tree.map(jnp.asarray, rs.Surface(jnp.sum, [(0.0, 1.0)], goal=goal).task)
    first = policy.start(task, 6, jax.random.key(0))
    design, _ = jax.lax.scan(lambda s, row: (policy.tell(task, s, *row), 0), first, (X[:, None], Y))
    return task, design


@eqx.filter_jit
def next_point(policy):
    return policy.ask(*told(policy, "fit"), jax.random.key(1))[0]


def test_space_filling_takes_the_grid_point_farthest_from_the_design():
    assert next_point(SpaceFilling("grid", **MODEL)) == pytest.approx(0.6)


def test_max_mse():
    expected = LINE[np.argmax(kriged(X, Y, LINE, 0.2)[1])]
    assert next_point(MaxMSE(n0=5, **MODEL)) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("acquisition", [None, "ei", "pi"])
def test_kdsk(acquisition):
    left_out = [kriged(np.delete(X, i), np.delete(Y, i), X[i], 0.2)[0] for i in range(5)]
    errors = np.abs(Y - left_out)
    mean, sd = kriged(X, errors, LINE, 0.12)
    z = (mean - errors.max()) / sd
    criterion = {
        None: (np.maximum(mean, 0) + sd) * kriged(X, Y, LINE, 0.2)[1],
        "ei": sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z)),
        "pi": stats.norm.cdf(z),
    }[acquisition]
    policy = KDSK(acquisition, n0=5, error_kernel=Gaussian(0.12), error_noise=0.01, **MODEL)
    assert next_point(policy) == pytest.approx(LINE[np.argmax(criterion)], abs=0.002)


def test_replicate_or_explore():
    nodes = np.linspace(0, 1, 401)

    def fall(x):
        return np.mean(covariance(nodes, x) ** 2, axis=0) / (kriged(X, Y, x, 0.2)[1] ** 2 + 0.01)

    ratio = fall(LINE).max() / fall(X).max()
    new, again = (
        next_point(ReplicateOrExplore(share * ratio - 1, n0=5, **MODEL)) for share in (0.9, 1.1)
    )
    assert new == pytest.approx(LINE[np.argmax(fall(LINE))], abs=0.005)
    assert again == X[np.argmax(fall(X))]


def test_knowledge_gradient():
    policy, key = KnowledgeGradient(n0=5, **MODEL), jax.random.key(1)
    new, z = np.array([0.38, 0.45, 0.55, 0.62]), np.linspace(-9, 9, 20001)

    @jax.jit
    def found():
        task, design = told(policy, "minimize")
        ahead = policy.look_ahead(task, design)
        logs = policy.criterion(task, design, ahead, key)(new[:, None])
        return jnp.exp(logs), policy._rivals(task, design, ahead.model, key)[:, 0]

    def gain(x, others):
        at = np.r_[others, x]
        mean, sd = kriged(X, Y, at, 0.2)
        moves = covariance(at, at[-1:]) / np.sqrt(sd[-1] ** 2 + 0.01) * z
        falls = mean.min() - np.min(mean[:, None] + moves, axis=0)
        return np.trapezoid(falls * stats.norm.pdf(z), z)

    values, rivals = found()
    np.testing.assert_allclose(values, [gain(x, rivals) for x in new], rtol=1e-4)
    # The rivals stand for the whole line.
    np.testing.assert_allclose(values, [gain(x, LINE[::5]) for x in new], rtol=0.15)


def test_expected_improvement():
    policy, new = ExpectedImprovement(n0=5, **MODEL), np.array([0.38, 0.45, 0.55, 0.62])

    @jax.jit
    def found():
        task, design = told(policy, "minimize")
        return policy.criterion(task, design, policy.look_ahead(task, design), None)(new[:, None])

    best = kriged(X, Y, X, 0.2)[0].min()
    for mean, sd, value in zip(*kriged(X, Y, new, 0.2), np.exp(found()), strict=True):
        gain = stats.norm(mean, sd).expect(lambda y: best - y, ub=best)
        assert value == pytest.approx(gain * (1 - (0.01 / (sd**2 + 0.01)) ** 0.5), rel=1e-4)
