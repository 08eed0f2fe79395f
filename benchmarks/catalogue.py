"""Every selection policy on every selection problem in the catalogue, at three budgets."""

import argparse
import time

import rsjax as rs
from rsjax import selection

POLICIES = [
    "Equal", "OCBA", "UOCBA", "BudgetAdaptiveOCBA", "SmoothOCBA", "AOAP", "OEA", "LL", "OCBALL",
    "EUI", "KnowledgeGradient", "TopTwoThompson", "TemperedTopTwo", "PacedTopTwo",
    "SequentialHalving",
]  # fmt: skip
AT_SCALE = ["Equal", "OCBA", "TemperedTopTwo", "PacedTopTwo", "SequentialHalving"]
# Each problem's budgets and replications; and KN's indifference zone, where it applies.
PROBLEMS = {
    "lotteries()": (rs.catalog.lotteries, (100, 1000, 10_000), 1024, None),
    "staffing(1)": (lambda: rs.catalog.staffing(1), (100, 1000, 10_000), 1024, None),
    "staffing(2)": (lambda: rs.catalog.staffing(2), (100, 1000, 10_000), 1024, None),
    "exponential_designs()": (rs.catalog.exponential_designs, (100, 400, 2000), 2048, 1 / 90),
    "bernoulli_designs()": (rs.catalog.bernoulli_designs, (100, 400, 2000), 2048, 0.05),
    "normal_designs()": (rs.catalog.normal_designs, (100, 300, 1000), 2048, 1.0),
    "slippage(1000)": (lambda: rs.catalog.slippage(1000), (10_000, 30_000, 100_000), 128, None),
}


def contestants(problem, budget, delta):
    large = problem.task.size > 100
    for name in AT_SCALE if large else POLICIES:
        kind = getattr(selection, name)
        # The slowest cells take ten observations a decision.
        batched = issubclass(kind, selection.ScorePolicy) and (
            large or (name == "EUI" and budget > 2000)
        )
        yield name, kind(batch=10) if batched else kind()
    if problem.task.utility is None:
        yield "Static, OCBA's weights from the truth", selection.Static(rs.allocate(problem))
    if delta:
        yield "KN, cut off at the budget", selection.KN(delta)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)}; by default all")
    titles = parser.parse_args().problems or PROBLEMS
    if unknown := [title for title in titles if title not in PROBLEMS]:
        parser.error(f"no problem is called {', '.join(unknown)}")
    for title in titles:
        build, budgets, replications, delta = PROBLEMS[title]
        problem, rows = build(), {}
        for budget in budgets:
            for name, policy in contestants(problem, budget, delta):
                start = time.perf_counter()
                reps = rs.replicate(
                    problem, policy, budget=budget, replications=replications, key=0
                )
                cost = (time.perf_counter() - start) / reps["samples"].values.sum()
                rows.setdefault(name, []).append((reps["pcs"], cost))
        default = type(problem.default_policy(budgets[0])).__name__
        print(f"`{title}`: PCS by budget, from {replications:,} replications.\n")
        print(f"| policy | {' | '.join(f'{b:,}' for b in budgets)} | ns an observation |")
        print("| --- " * 5 + "|")
        for name, cells in rows.items():
            label = f"**{name}** (default)" if name == default else name
            print(
                f"| {label} | {' | '.join(str(pcs) for pcs, _ in cells)} | "
                f"{cells[-1][1] * 1e9:,.0f} |"
            )
        print(flush=True)


if __name__ == "__main__":
    main()
