"""Solving BFD's programs, and replicating each feasibility policy on the paper's 50 systems."""

import time

import numpyro.distributions as dist

import rsjax as rs
from rsjax.feasibility import BFD, BK, GC, NormalReward

REPLICATIONS = 10_000


def timed(function, *arguments, **options):
    start = time.perf_counter()
    value = function(*arguments, **options)
    return value, time.perf_counter() - start


def bfd(cost=1e-3, **options):
    return BFD(NormalReward(1.0), cost, dist.Normal(0.0, 10.0), **options)


def solving():
    problem = rs.Feasibility(dist.Normal(0.0, 1.0), known=("scale",))
    print("| program | horizon | solve, s | compile, s |\n" + "| --- " * 4 + "|")
    cases = {f"converged, cost {cost:g}": (cost, None) for cost in (1e-2, 1e-3, 1e-4, 1e-6)}
    for name, (cost, step) in {**cases, "the paper's grid, cost 0.001": (1e-3, 0.01)}.items():
        # Solutions are remembered, so the first call takes a slightly different cost.
        _, first = timed(bfd(1.001 * cost, grid_step=step).solve, problem)
        solution, seconds = timed(bfd(cost, grid_step=step).solve, problem)
        horizon = int(solution.region.horizon[0])
        print(
            f"| {name} | {horizon:,} | {seconds:.2g} | {max(first - seconds, 0):.1f} |", flush=True
        )


def replicating():
    known = rs.catalog.feasibility("CP")
    unknown = rs.Feasibility(dist.Normal(known.truth, 1.0))
    cases = {
        "BK": (known, BK(0.25, 0.1), None),
        "GC": (known, GC(5, 5), 1135),
        "BFD": (known, bfd(), None),
        "BFD, unknown variances": (unknown, bfd(), None),
    }
    header = ["policy", f"{REPLICATIONS:,} runs, s", "ns an observation", "against BK"]
    print("| " + " | ".join(header) + " | solve and compile, s |\n" + "| --- " * 5 + "|")
    costs = {}
    for name, (problem, policy, budget) in cases.items():
        options = {"budget": budget, "replications": REPLICATIONS}
        _, first = timed(rs.replicate, problem, policy, key=0, **options)
        reps, seconds = timed(rs.replicate, problem, policy, key=1, **options)
        costs[name] = 1e9 * seconds / REPLICATIONS / reps["samples"].mean
        print(
            f"| {name} | {seconds:.2g} | {costs[name]:.0f} | {costs[name] / costs['BK']:.2f} "
            f"| {first - seconds:.1f} |",
            flush=True,
        )


def main():
    solving()
    print()
    replicating()


if __name__ == "__main__":
    main()
