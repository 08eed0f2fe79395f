"""The time of a fully sequential multi-attribute run, averaged over a batch of fresh instances.

Herrmann and Mehta report 87.7 s under rule I and 154.1 s under rule II for set A with value A, in
MATLAB on other hardware. The targets here are 10 ms and 150 ms.
"""

import time

import numpy as np

import rsjax as rs
from rsjax.multiattribute import Additive, Lookahead, VarianceLookahead


def sampler(problem_set, value):
    return lambda key: rs.catalog.multi_attribute(key, problem_set, value)


def detectors():
    return rs.MultiAttribute(
        np.random.default_rng(0).integers(1, 16, (576, 11)),
        support=np.arange(1, 16),
        errors=np.arange(-3, 4),
        error_probs=np.array([1, 2, 3, 4, 3, 2, 1]) / 16,
        value=Additive(np.arange(1, 12) / 66 / 15),
    )


def timed(problem, policy, budget, replications, key):
    start = time.perf_counter()
    rs.replicate(problem, policy, budget=budget, replications=replications, key=key)
    return time.perf_counter() - start


def main():
    set_a, set_b = sampler("A", "A"), sampler("B", "B")
    cases = [
        ("set A, value A", "rule I", set_a, Lookahead(), 180, 2048),
        ("set A, value A", "rule II", set_a, Lookahead("best"), 180, 128),
        ("set A, value A", "recommended", set_a, VarianceLookahead(), 180, 2048),
        ("set B, value B", "rule I", set_b, Lookahead(), 180, 256),
        ("set B, value B", "rule II", set_b, Lookahead("best"), 180, 32),
        ("576 by 11", "rule I", detectors(), Lookahead(), 10_000, 2),
    ]
    header = ["problem", "policy", "budget", "batch", "ms a run", "against the first", "compile, s"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    costs = []
    for name, rule, problem, policy, budget, batch in cases:
        first, seconds = (timed(problem, policy, budget, batch, key) for key in (0, 1))
        costs.append(1e3 * seconds / batch)
        print(
            f"| {name} | {rule} | {budget:,} | {batch:,} | {costs[-1]:,.1f} "
            f"| {costs[-1] / costs[0]:,.1f} | {first - seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
