"""Constraints and fronts: mistakes beside Equal's, claims beside counts, and the cost of a step.

Usage: outputs.py [INVENTORY.npz], a file with the arrays `cost` and `on_time`.
"""

import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import rsjax as rs
from rsjax.selection import OCBACO, SCORE, Equal

NAMES = ("cost", "service")
REPLICATIONS = 2048
TAIL = rs.utilities.CVaR(0.9)


def skewed(key, means):
    """Two outputs with a correlation of one half, the first with a long tail."""
    z = jax.random.normal(key, (2,))
    tail = (jnp.exp(z[0] / 2) - np.exp(1 / 8)) / 0.6
    return means + jnp.stack([tail, 0.5 * z[0] + 0.87 * z[1]])


def constrained(key, size):
    means = jax.random.normal(key, (size, 2))
    source = rs.JaxSimulator(skewed, means, outputs=NAMES)
    return rs.Selection(source, "cost", minimize=True, subject_to="service", truth=means)


def noisy(key, row):
    """Three outputs of unequal noise, the first exponential."""
    z = jax.random.normal(key, (4,))
    return row[0] + row[1] * jnp.stack([(z[0] ** 2 + z[3] ** 2) / 2 - 1, z[1], (z[2] - z[1]) * 0.7])


def twice_constrained(key):
    means, spread = jax.random.normal(key, (2, 15, 3))
    means += np.array([0, 0.4, 0.4])
    rows = jnp.stack([means, jnp.exp(0.4 * spread)], axis=1)
    source = rs.JaxSimulator(noisy, rows, outputs=(*NAMES, "safety"))
    return rs.Selection(
        source, "cost", minimize=True, subject_to=[*NAMES[1:], "safety"], truth=means
    )


def tail_cost(y):
    return TAIL(y["cost"])


def constrained_tail(key, size):
    means = jax.random.normal(key, (size, 2))
    tail = np.exp(1 / 8) * (stats.norm.sf(stats.norm.ppf(0.9) - 0.5) / 0.1 - 1) / 0.6
    source, truth = rs.JaxSimulator(skewed, means, outputs=NAMES), means + np.array([tail, 0])
    return rs.Selection(source, tail_cost, minimize=True, subject_to="service", truth=truth)


def front(key):
    means = jax.random.normal(key, (20, 2))
    source = rs.JaxSimulator(skewed, means, outputs=NAMES)
    return rs.Pareto(source, minimize="cost", maximize="service", truth=means)


def service(y, threshold):
    return y["service"].mean - threshold


def inventories(path):
    data = np.load(path)
    source = rs.Recorded(np.stack([data["cost"], data["on_time"]], axis=-1), outputs=NAMES)
    for threshold in (0.65, 0.7, 0.78):
        context = np.full(source.size, threshold)
        problem = rs.Selection(source, "cost", minimize=True, subject_to=service, context=context)
        yield f"inventory, on time at least {threshold}", problem


def replicate(problem, policy, budget, count=REPLICATIONS):
    return rs.replicate(problem, policy, budget=budget, replications=count, key=1)


def where_equal_nears_70(problem):
    """The budget, in steps of a half, at which Equal is right closest to 70% of the time."""
    budgets, shares = [], []
    while not shares or shares[-1] < 0.7:
        budgets.append(int(120 * 1.5 ** len(budgets)))
        shares.append(replicate(problem, Equal(), budgets[-1], count_for(budgets[-1]))["pcs"].mean)
    nearest = np.argmin(np.abs(np.array(shares) - 0.7))
    return budgets[nearest], shares[nearest]


def count_for(budget):
    return REPLICATIONS if budget < 10_000 else REPLICATIONS // 8


def constraints(problems):
    print("Wrong selections over Equal's, at the budget where Equal is right closest to 70% of the")
    print(f"time; {REPLICATIONS:,} replications, and an eighth of that at budgets above 10,000.\n")
    print(
        "| problem | budget | Equal's PCS | default | `OCBACO` | `SCORE` | default's PCS / claim |"
    )
    print("| --- " * 7 + "|")
    for name, problem in problems:
        budget, pcs = where_equal_nears_70(problem)
        count = count_for(budget)
        runs = [replicate(problem, policy, budget, count) for policy in (None, OCBACO(), SCORE())]
        ratios = " | ".join(f"{(1 - run['pcs'].mean) / (1 - pcs):.2f}" for run in runs)
        results = runs[0].results
        claims = np.c_[results.prob_best, results.prob_none_feasible]
        claim = claims[np.arange(count), results.best].mean()
        last = f"{runs[0]['pcs'].mean:.2f} / {claim:.2f}"
        print(f"| {name} | {budget:,} | {pcs:.2f} | {ratios} | {last} |", flush=True)


def fronts():
    print("\nMisclassified among 20 random alternatives with two objectives; 512 replications.\n")
    print("| budget | Equal | default over Equal | `MOCBA` over Equal | default's PCS / claim |")
    print("| --- " * 5 + "|")
    for budget in (1000, 4000):
        runs = [
            replicate(front, policy, budget, 512) for policy in (Equal(), None, rs.pareto.MOCBA())
        ]
        equal, default, mocba = (run["misclassified"].mean for run in runs)
        last = f"{runs[1]['pcs'].mean:.2f} / {runs[1].results.prob_correct.mean():.2f}"
        print(
            f"| {budget:,} | {equal:.2f} | {default / equal:.2f} | {mocba / equal:.2f} | {last} |"
        )


def cost():
    means = np.column_stack([np.arange(10) / 6, 1 + np.arange(10) / 10])
    pair = rs.JaxSimulator(skewed, means, outputs=NAMES)
    one = rs.JaxSimulator(lambda key, row: skewed(key, row)[0], means)
    on_means = {
        "one output's mean": rs.Selection(one),
        "a ratio of two": rs.Selection(pair, lambda y: y["cost"].mean / y["service"].mean),
        "a constraint": rs.Selection(pair, "cost", subject_to=lambda y: y["service"].mean - 1.4),
        "a front": rs.Pareto(pair, minimize="cost", maximize="service"),
    }
    on_tails = {
        "one output's tail": rs.Selection(one, TAIL),
        "a tail and a constraint": rs.Selection(pair, tail_cost, subject_to="service"),
    }

    def nanoseconds(problem, count):
        start = time.process_time()
        replicate(problem, None, 1000, count)
        return (time.process_time() - start) / (1000 * count) * 1e9

    print("\nThe default policy's cost an observation at k = 10, in one run:\n")
    print("| problem | ns | times one output's |\n| --- | --- | --- |")
    for problems, count in ((on_means, REPLICATIONS), (on_tails, 256)):
        turns = [[nanoseconds(problem, count) for problem in problems.values()] for _ in range(4)]
        least = np.min(turns, axis=0)
        for name, each in zip(problems, least, strict=True):
            print(f"| {name} | {each:,.0f} | {each / least[0]:.2f} |", flush=True)


if __name__ == "__main__":
    given = [row for path in sys.argv[1:] for row in inventories(path)]
    drawn = {
        **{f"{k} random, skewed": partial(constrained, size=k) for k in (10, 20, 40)},
        "15 random, two constraints, unequal noise": twice_constrained,
        "10 random, CVaR(0.9) of a skewed cost": partial(constrained_tail, size=10),
        "20 random, CVaR(0.9) of a skewed cost": partial(constrained_tail, size=20),
    }
    constraints([*drawn.items(), *given])
    fronts()
    cost()
