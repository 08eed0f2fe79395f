"""What `Empirical` costs beside the normal model: in time, and in observations."""

import sys
import time

import numpy as np
import numpyro.distributions as dist
from first_result import apart

import rsjax as rs

MODELS = {"normal": dist.Normal, "Empirical": rs.Empirical}


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def replicate(model, budget):
    outputs, risk = dist.LogNormal(0.05 * np.arange(10), 0.5), rs.utilities.CVaR(0.95)
    problem = rs.Selection(outputs, risk, minimize=True, family=MODELS[model])
    return seconds(lambda: rs.replicate(problem, budget=budget, replications=256, key=0))


def speed():
    print("CVaR(0.95) of ten lognormal alternatives under the default policy, 256 replications.")
    print("A first call is the median of five new processes, with their range.\n")
    print(
        "| model | first call, s | ns an observation at 5,000 | at 50,000 | ten times the budget |"
    )
    print("| --- " * 5 + "|")
    for name in MODELS:
        calls = sorted(apart(__file__, name) for _ in range(5))
        first = f"{calls[2]:.1f} ({calls[0]:.1f} to {calls[-1]:.1f})"
        short, long = (min(replicate(name, budget) for _ in range(3)) for budget in (5000, 50_000))
        costs = f"{short / 5000 / 256 * 1e9:.0f} | {long / 50_000 / 256 * 1e9:.0f}"
        print(f"| {name} | {first} | {costs} | {long / short:.1f} times the time |", flush=True)


def efficiency():
    outputs = dist.Normal(0.12 * np.arange(6), np.array([1.0, 1.1, 1.0, 1.2, 1.0, 1.1]))
    budgets = np.array([500, 1000, 2000, 4000])
    print("\nThe budget for a PCS of 0.9 among six normal alternatives, interpolated between four")
    print("budgets with 2,048 replications each:\n")
    print("| utility | normal | Empirical | ratio |\n| --- | --- | --- | --- |")
    for label, utility in {
        "CVaR(0.95)": rs.utilities.CVaR(0.95),
        "Quantile(0.95)": rs.utilities.Quantile(0.95),
        "mean + 2 sd": lambda y: y.mean + 2 * y.scale,
    }.items():
        needed = []
        for family in MODELS.values():
            problem = rs.Selection(outputs, utility, minimize=True, family=family)
            table = rs.compare(problem, {"": None}, budgets=budgets, replications=2048, key=0)
            needed.append(np.exp(np.interp(0.9, table[""]["pcs"].mean, np.log(budgets))))
        print(f"| {label} | {needed[0]:,.0f} | {needed[1]:,.0f} | {needed[1] / needed[0]:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(replicate(sys.argv[1], 100))
    else:
        speed()
        efficiency()
