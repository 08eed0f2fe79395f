"""Regret at an equal budget, beside a space-filling design and scikit-optimize's `gp_minimize`.

Every method recommends the point that its own model predicts to be best; scikit-optimize does so
by `expected_minimum`. The space-filling design has rsjax's model. Times are CPU seconds an
observation, for rsjax once compiled.

    python benchmarks/kriging_optimum.py [--runs 10] [--rival-runs 5] [--problems Branin ...]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import simpy
from scipy.optimize import minimize_scalar

import rsjax as rs


class Case(NamedTuple):
    truth: Callable
    bounds: list
    least: float
    budget: int
    sd: float = 0.0
    simulator: Callable | None = None
    integer: tuple = ()

    def observe(self, rng, x):
        return self.simulator(rng, x) if self.simulator else rng.normal(self.truth(x), self.sd)


def gramacy_lee(x):
    return np.sin(10 * np.pi * x[0]) / (2 * x[0]) + (x[0] - 1) ** 4


def branin(x):
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def hartmann(steepness, centres):
    steepness, centres = np.array(steepness), 1e-4 * np.array(centres)
    return lambda x: -np.dot([1, 1.2, 3, 3.2], np.exp(-np.sum(steepness * (x - centres) ** 2, 1)))


HARTMANN_3 = hartmann(
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
HARTMANN_6 = hartmann(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def desk_cost(servers, speed, lost):
    return servers * (0.4 + 0.3 * speed**2) + 20 * lost


def desk(rng, x):
    """The cost of a desk with no waiting room: servers, their speed, and lost callers."""
    env, lost = simpy.Environment(), []
    servers = simpy.Resource(env, int(x[0]))

    def caller():
        with servers.request() as turn:
            yield turn
            yield env.timeout(rng.exponential(1 / x[1]))

    def arrivals():
        while True:
            yield env.timeout(rng.exponential(1 / 6))
            full = servers.count == servers.capacity
            if env.now > 10:
                lost.append(full)
            if not full:
                env.process(caller())

    env.process(arrivals())
    env.run(until=110)
    return desk_cost(*x, np.mean(lost))


def erlang_cost(x):
    terms = [(6 / x[1]) ** n / math.factorial(n) for n in range(round(x[0]) + 1)]
    return desk_cost(*x, terms[-1] / sum(terms))


LEAST_COST = min(
    minimize_scalar(lambda speed, n=n: erlang_cost([n, speed]), bounds=(0.3, 3)).fun
    for n in range(1, 21)
)
CASES = {
    "Gramacy-Lee": Case(gramacy_lee, [(0.5, 2.5)], -0.869011, 40, 0.1),
    "Branin": Case(branin, [(-5.0, 10.0), (0.0, 15.0)], 0.397887, 50, 2.0),
    "camel": Case(camel, [(-2.0, 2.0), (-1.0, 1.0)], -1.031628, 50, 0.1),
    "Hartmann 3": Case(HARTMANN_3, [(0.0, 1.0)] * 3, -3.86278, 50, 0.1),
    "Hartmann 6": Case(HARTMANN_6, [(0.0, 1.0)] * 6, -3.32237, 80, 0.1),
    "SimPy desk": Case(erlang_cost, [(1, 20), (0.3, 3.0)], LEAST_COST, 50, 0, desk, (0,)),
}
POLICIES = {
    "default": None,
    "ExpectedImprovement": rs.kriging.ExpectedImprovement(),
    "SpaceFilling": rs.kriging.SpaceFilling("latin"),
}


def with_rsjax(policy):
    def best(case, seed):
        source = rs.PythonSimulator(case.observe)
        problem = rs.Surface(source, case.bounds, goal="minimize", integer=case.integer)
        return rs.run(problem, policy, budget=case.budget, key=seed).best

    return best


def with_skopt(case, seed):
    import skopt

    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        found = skopt.gp_minimize(
            lambda x: case.observe(rng, np.array(x)), case.bounds, n_calls=case.budget,
            random_state=seed,
        )  # fmt: skip
        best = np.array(skopt.expected_minimum(found, random_state=seed)[0], float)
    best[list(case.integer)] = best[list(case.integer)].round()
    return best


def main():
    methods = {name: with_rsjax(policy) for name, policy in POLICIES.items()}
    methods["scikit-optimize"] = with_skopt
    usual = [name for name in methods if name != "ExpectedImprovement"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--rival-runs", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--problems", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--methods", nargs="+", default=usual, choices=list(methods))
    options = parser.parse_args()
    header = ["problem", "budget", "method", "runs", "mean regret", "median", "a step, s"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for name in options.problems:
        case = CASES[name]
        for method in options.methods:
            runs = options.runs if method in POLICIES else options.rival_runs
            regrets, seconds = [], []
            for seed in range(options.first_seed, options.first_seed + runs):
                start = time.process_time()
                regrets.append(case.truth(methods[method](case, seed)) - case.least)
                seconds.append((time.process_time() - start) / case.budget)
            cells = [name, case.budget, method, runs, rs.Estimate(np.array(regrets))]
            cells += [f"{np.median(regrets):.2g}", f"{np.median(seconds):.2g}"]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
