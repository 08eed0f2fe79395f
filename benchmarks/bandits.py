"""Time and peak memory of the recommended bandit policy on 100 ARMA(2, 1) arms, by horizon.

Each horizon runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rsjax as rs

ARMS, REPLICATIONS, HORIZONS = 100, 8, (10_000, 30_000, 100_000)


def measure(horizon):
    """Seconds to compile, seconds to run, and peak megabytes."""
    rng = np.random.default_rng(0)
    ar = np.column_stack([rng.uniform(0.8, 1.2, ARMS), np.full(ARMS, -0.3)])
    problem = rs.RestlessBandit(rs.bandits.ARMA(rng.normal(size=ARMS), ar, ma=0.4))
    replicate = rs.replicate  # Its first use imports the engine, which is not compilation.

    def seconds(budget):
        start = time.perf_counter()
        float(replicate(problem, budget=budget, replications=REPLICATIONS, key=0)["reward"].mean)
        return time.perf_counter() - start

    compiling, running = seconds(1), min(seconds(horizon) for _ in range(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return compiling, running, peak / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    print("| horizon | time, s | ns an arm and step | ratio | peak memory, MB | compile, s |")
    print("| --- " * 6 + "|")
    baseline = None
    for horizon in HORIZONS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            compiling, running, peak = pool.submit(measure, horizon).result()
        cost = 1e9 * running / (horizon * ARMS * REPLICATIONS)
        baseline = baseline or cost
        print(
            f"| {horizon:,} | {running:.2f} | {cost:.1f} | {cost / baseline:.2f} | {peak:.0f} "
            f"| {compiling:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
