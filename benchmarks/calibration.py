"""Do the printed probabilities and intervals hold up, counted over many problems and both ways?

A problem is four alternatives with 8,000 recorded runs each, whose own utilities are the truth. Its
shape, its gaps and its budget are drawn at random. Each argument is an .npz file with `cost`, a row
of runs an alternative, and perhaps `on_time`; half of the problems are then four of their rows.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import equinox as eqx
import numpy as np

import rsjax as rs

K, RUNS, EDGES = 4, 8000, (0, 0.6, 0.8, 0.95, 1.001)
REPLICATIONS, TABLES = 8, 4


class Margin(eqx.Module):
    """A constraint whose bound is an array, so that a new one compiles nothing."""

    bound: np.ndarray = eqx.field(converter=np.asarray)

    def __call__(self, y):
        return y["service"].mean - self.bound


# The utility, and the least and greatest number of observations an alternative.
KINDS = {
    "mean": (None, 10, 200),
    "rate": (None, 20, 400),
    "quantile": (rs.utilities.Quantile(0.95), 200, 1000),
    "CVaR": (rs.utilities.CVaR(0.95), 200, 1000),
    "constraint": ("cost", 20, 200),
}


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def costs(rng, each):
    """Outputs of one of five kinds, whose shapes and levels differ by a few standard errors."""
    size, spread = (K, RUNS), log_uniform(rng, 2, 8) / each**0.5
    shapes = np.exp(rng.choice([0, 0.3]) * rng.normal(size=(K, 1)))
    drawn = [
        lambda: rng.normal(3, 1, size),
        lambda: rng.gamma(2 * shapes, 1 / shapes, size),
        lambda: rng.lognormal(0, rng.uniform(0.3, 1) * shapes**0.5, size),
        lambda: rng.negative_binomial(3, 3 / (3 + 20 * shapes**0.2), size),
        lambda: rng.exponential(1, size) * (rng.random(size) > 0.5 * shapes**0.3),
    ][rng.integers(5)]()
    return drawn * np.exp(spread * rng.normal(size=(K, 1)))


def problem_runs(rng, kind, each, files):
    """A problem's runs, and its constraint's bound."""
    files = [file for file in files if kind != "constraint" or "on_time" in file]
    file = files[rng.integers(len(files))] if files and rng.random() < 0.5 else None
    if file:
        rows = rng.choice(len(file["cost"]), K, replace=False)
        cost = file["cost"][rows, :RUNS].astype(float)
    else:
        cost = costs(rng, each)
    if kind == "rate":
        return 1.0 * (cost > np.quantile(cost, rng.uniform(0.3, 0.97))), None
    if kind != "constraint":
        return cost, None
    service = file["on_time"][rows, :RUNS] if file else cost / 2 + costs(rng, each)
    if rng.random() < 0.5:  # Passed or failed. Ties fail, or an atom at zero would pass every run.
        service = 1.0 * (service > np.quantile(service, rng.uniform(0.03, 0.5)))
    means, error = service.mean(axis=1), service.std() / each**0.5
    bound = rng.uniform(means.min() - 2 * error, means.max() + 2 * error)
    return np.stack([cost, service], axis=-1), bound


def judged(result, problem):
    """For each run: the claim for its selection, whether that is right, and its interval holds."""
    truth, best = np.asarray(problem.true_criteria), np.atleast_1d(result.best)
    allowed = np.where(np.all(truth[:, 1:] >= 0, axis=1), truth[:, 0], np.inf)
    chosen, (low, high) = (np.arange(len(best)), best), map(np.atleast_2d, result.interval())
    claim = np.where(best < 0, result.prob_none_feasible, np.atleast_2d(result.prob_best)[chosen])
    none = np.isinf(allowed.min())
    right = np.where(best < 0, none, (allowed[best] == allowed.min()) & ~none)
    slack = 1e-6 * np.abs(truth[:, 0])  # The truth is in float32.
    covered = (low - slack <= truth[:, 0]) & (truth[:, 0] <= high + slack)
    return np.column_stack([claim, right, covered[chosen], covered.mean(axis=1)])


def counted(kind, problems, files, seed, finished):
    """A row for each run of each problem, as `judged` gives it."""
    rng, (utility, least, most), rows = np.random.default_rng(seed), KINDS[kind], []
    for number in range(problems):
        each = round(log_uniform(rng, least, most))
        runs, bound = problem_runs(rng, kind, each, files)
        constrained = {"subject_to": Margin(bound)} if bound is not None else {}
        source = rs.Recorded(runs, outputs=("cost", "service") if constrained else None)
        problem = rs.Selection(source, utility, minimize=True, **constrained)
        if not finished:
            reps = rs.replicate(problem, budget=K * each, replications=REPLICATIONS, key=number)
            rows.append(judged(reps.results, problem))
            continue
        for _ in range(TABLES):
            values = np.concatenate([row[rng.integers(RUNS, size=each)] for row in runs])
            names = source.outputs or ("cost",)
            index, values = np.arange(K).repeat(each), values.reshape(K * each, -1)
            table = rs.tables.Runs(tuple("abcd"), index, values, names)
            result = rs.analyze(table, utility=utility, minimize=True, **constrained)
            rows.append(judged(result, problem))
    return np.concatenate(rows)


def bands(rows):
    """For each band of claims: the mean claim, the share that were right, and how many."""
    masks = [(low <= rows[:, 0]) & (rows[:, 0] < high) for low, high in itertools.pairwise(EDGES)]
    return [(*rows[mask, :2].mean(axis=0), mask.sum()) for mask in masks if mask.any()]


def plot(found, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
    for ax, (title, kinds) in zip(axes, found.items(), strict=True):
        ax.fill_between([0.4, 1], [0.35, 0.95], [0.45, 1.05], color="0.92", lw=0)
        ax.plot([0.4, 1], [0.4, 1], color="0.6", lw=1)
        for kind, rows in kinds.items():
            ax.plot(*np.transpose(bands(rows))[:2], "o-", label=kind, ms=4)
        ax.set(title=title, xlabel="claimed chance of being best", xlim=(0.4, 1), ylim=(0.4, 1))
    axes[0].set(ylabel="share that were best")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="*", default=list(KINDS), choices=list(KINDS))
    parser.add_argument("--drivers", nargs="*", default=["replicate", "analyze"])
    parser.add_argument("--plot", type=Path, help="where to save the reliability plot")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rs.ReliabilityWarning)
    files, found = [dict(np.load(path)) for path in options.files], {}
    print(
        f"{options.problems} problems a row, with {REPLICATIONS} runs of the default policy or "
        f"{TABLES} tables each. A band shows the mean claim and the share that were right. "
        "Coverage is that of the selection's 95% interval, and of all intervals.\n"
    )
    print("| | PCS | under 0.6 | 0.6 to 0.8 | 0.8 to 0.95 | over 0.95 | coverage |")
    print("| --- " * 7 + "|")
    for driver, kind in itertools.product(options.drivers, options.kinds):
        rows = counted(kind, options.problems, files, options.seed, driver == "analyze")
        found.setdefault(driver, {})[kind] = rows
        cells = " | ".join(f"{claim:.2f} / {right:.2f}" for claim, right, _ in bands(rows))
        _, pcs, own, every = rows.mean(axis=0)
        print(f"| {kind}, `{driver}` | {pcs:.3f} | {cells} | {own:.2f}, {every:.2f} |", flush=True)
    if options.plot:
        plot(found, options.plot)


if __name__ == "__main__":
    main()
