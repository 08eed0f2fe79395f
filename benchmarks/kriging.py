"""Time and held-out error of `fit` and `predict`, beside scikit-learn and hetGPy.

Every library fits a Matern-5/2 kernel with a lengthscale a dimension and estimates the noise, with
its default search. The error is the RMSE against the true surface at 2000 new points.

    python benchmarks/kriging.py [--points 200 2000]
"""

import argparse
import time
import warnings

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import rsjax as rs

DIMENSIONS = 3


def surface(x):
    ridge = np.exp(-20 * (x[:, 0] - x[:, 2]) ** 2)
    return np.sin(6 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.5 * ridge


def fit_rsjax(x, y):
    model = rs.kriging.fit(x, y)
    jax.block_until_ready(model.log_likelihood())  # Factorises, as the others do in their fits.
    return lambda new: jax.block_until_ready(model.predict(new))[0]


def fit_rsjax_x64(x, y):
    with jax.enable_x64(True):
        predict = fit_rsjax(x, y)
    return jax.enable_x64(True)(predict)


def fit_sklearn(x, y):
    kernel = ConstantKernel() * Matern(np.ones(DIMENSIONS), nu=2.5) + WhiteKernel(0.1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)
    return lambda new: model.predict(new, return_std=True)[0]


def fit_hetgpy(x, y):
    from hetgpy import homGP

    model = homGP()
    model.mle(x, y, covtype="Matern5_2")
    return lambda new: model.predict(new)["mean"]


def timed(function, *arguments):
    start = time.perf_counter()
    value = function(*arguments)
    return value, time.perf_counter() - start


def measure(fit, x, y, new):
    """The seconds to fit and to predict, and the error."""
    predict, fitting = timed(fit, x, y)
    mean, predicting = timed(predict, new)
    return fitting, predicting, np.sqrt(np.mean((np.asarray(mean) - surface(new)) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[200, 2000])
    libraries = {"rsjax, float32": fit_rsjax, "rsjax, float64": fit_rsjax_x64}
    libraries["scikit-learn"] = fit_sklearn
    try:
        import hetgpy  # noqa: F401

        libraries["hetGPy"] = fit_hetgpy
    except ImportError:
        print("hetGPy is not installed; the benchmarks extra has it.\n")
    header = ["points", "library", "fit, s", "ratio", "predict, s", "ratio", "RMSE", "compile, s"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for points in parser.parse_args().points:
        rng = np.random.default_rng(0)
        x, new = rng.random((points, DIMENSIONS)), rng.random((2000, DIMENSIONS))
        y = surface(x) + rng.normal(0, 0.1, points)
        baseline = None
        for name, fit in libraries.items():
            compiles = name.startswith("rsjax")
            first = measure(fit, x, y, new)
            fitting, predicting, error = (
                measure(fit, x, y, new) if compiles or points < 1000 else first
            )
            baseline = baseline or (fitting, predicting)
            compiling = f"{sum(first[:2]) - fitting - predicting:.1f}" if compiles else ""
            print(
                f"| {points} | {name} | {fitting:.3g} | {fitting / baseline[0]:.2g} "
                f"| {predicting:.2g} | {predicting / baseline[1]:.2g} "
                f"| {error:.4f} | {compiling} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
