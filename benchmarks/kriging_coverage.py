"""How often `fit`'s 95% intervals cover under uneven noise, and its error and time beside hetGPy.

Each row averages over data sets, and the comparison over the first of them. Both libraries fit a
Matern-5/2 kernel with a lengthscale a dimension, in float64, with their default searches. The error
is the RMSE against the true surface. Times are CPU seconds for one fit, once compiled.

    python benchmarks/kriging_coverage.py [--sets 50] [--rival-sets 20] [--cases sine hill]
"""

import argparse
import contextlib
import io
import time
import warnings

import jax
import numpy as np
from scipy.stats import qmc

import rsjax as rs

# Points, dimensions, the surface and the noise's sd.
CASES = {
    "sine": (30, 1, lambda x: np.sin(6 * x[:, 0]), lambda x: 0.1 + 0.4 * x[:, 0]),
    "Forrester": (
        30,
        1,
        lambda x: (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4),
        lambda x: 1.1 + np.sin(2 * np.pi * x[:, 0]),
    ),
    "damped wave": (
        25,
        1,
        lambda x: np.exp(-2 * x[:, 0]) * np.cos(11 * x[:, 0]),
        lambda x: 0.04 + 0.25 * np.sin(np.pi * x[:, 0]) ** 2,
    ),
    "ridge": (
        50,
        2,
        lambda x: np.tanh(4 * (x[:, 0] + x[:, 1] - 1)) + 0.5 * x[:, 0] ** 2,
        lambda x: 0.06 * np.exp(2 * x[:, 1]),
    ),
    "hill": (
        60,
        2,
        lambda x: np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 1],
        lambda x: 0.05 + 0.6 * np.exp(-6 * np.sum((x - [0.7, 0.3]) ** 2, axis=1)),
    ),
}


def data_set(case, replications, seed):
    """Rows and outputs to fit; and new points, with the truth and a new output at each."""
    points, size, surface, sd = CASES[case]
    rng = np.random.default_rng([seed, replications])
    x = np.repeat(qmc.LatinHypercube(size, seed=rng).random(points), replications, axis=0)
    new = rng.random((200, size))
    return x, rng.normal(surface(x), sd(x)), new, surface(new), rng.normal(surface(new), sd(new))


def ours(x, y, new, truth, fresh):
    """Both coverages, the error and the time."""
    start = time.process_time()
    model = rs.kriging.fit(x, y)
    jax.block_until_ready(model.log_likelihood())  # Factorises, as hetGPy does in its fit.
    seconds = time.process_time() - start
    mean, mse, noise = map(np.asarray, model.predict(new, noise=True))
    return *scores(mean, mse, noise, truth, fresh), seconds


def theirs(x, y, new, truth, fresh):
    from hetgpy import hetGP

    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        start, model = time.process_time(), hetGP()
        model.mle(x, y, covtype="Matern5_2")
        seconds = time.process_time() - start
        found = model.predict(new)
    return *scores(found["mean"], found["sd2"], found["nugs"], truth, fresh), seconds


def scores(mean, mse, noise, truth, fresh):
    surface = np.mean(np.abs(mean - truth) <= 1.96 * np.sqrt(mse))
    observation = np.mean(np.abs(mean - fresh) <= 1.96 * np.sqrt(mse + noise))
    return surface, observation, np.sqrt(np.mean((mean - truth) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--rival-sets", type=int, default=20)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--first-seed", type=int, default=2000)
    options = parser.parse_args()
    header = ["surface", "replications", "covers the surface", "covers a new output"]
    header += ["hetGPy covers the surface", "RMSE / hetGPy's", "fit, s", "hetGPy's fit, s"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for case in options.cases:
        for replications in (1, 2, 5, 20):
            seeds = options.first_seed + np.arange(options.sets)
            sets = [data_set(case, replications, seed) for seed in seeds]
            with jax.enable_x64(True):
                own = np.array([ours(*data) for data in sets])
            cells = [case, replications, rs.Estimate(own[:, 0]), rs.Estimate(own[:, 1])]
            seconds = f"{np.median(own[:, 3]):.3f}"
            if options.rival_sets:
                rival = np.array([theirs(*data) for data in sets[: options.rival_sets]])
                errors = own[: len(rival), 2] / rival[:, 2].mean(), rival[:, 2] / rival[:, 2].mean()
                ratio = errors[0].mean()
                stderr = np.std(errors[0] - ratio * errors[1], ddof=1) / len(rival) ** 0.5
                cells += [f"{rival[:, 0].mean():.2f}", f"{ratio:.2f} ± {stderr:.2f}", seconds]
                cells += [f"{np.median(rival[:, 3]):.3f}"]
            else:
                cells += ["", "", seconds, ""]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
