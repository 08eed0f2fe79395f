"""Choosing the best row of a table while reading few of its cells, against halving.

Each argument is an .npz file with `score` (more is better) or `seconds` (less is), a row an
alternative and a column a case. After a colon may come the share of the cells to read, by default
0.1. A table of seconds is also run with that share of its seconds. Without arguments, tables are
made up.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import rsjax as rs


def made_up(seed):
    """Times with an effect for each case, for each family of alternatives on it, and a limit."""
    rng = np.random.default_rng(seed)
    families = rng.normal(size=(4, 500))[rng.integers(4, size=20)]
    logs = (
        rng.normal(0, 2, 500)
        + 0.7 * families
        + rng.normal(rng.normal(0, 0.3, (20, 1)), 0.7, (20, 500))
    )
    return {"seconds": np.minimum(np.exp(logs), 30)}


def halving(scores, costs, budget, rng):
    """Sequential halving on one order of the cases. It keeps what earlier rounds have read."""
    order = rng.permutation(scores.shape[1])
    scores, costs = scores[:, order], costs[:, order]
    alive, read = rng.permutation(len(scores)), 0
    for rounds in range(int(np.ceil(np.log2(len(scores)))), 0, -1):
        bills = np.cumsum(costs[alive, read:].sum(axis=0))
        cases = max(np.count_nonzero(bills <= budget / rounds), read == 0)
        budget, read = budget - costs[alive, read : read + cases].sum(), read + cases
        ranks = np.argsort(-scores[alive, :read].sum(axis=1), stable=True)
        alive = rng.permutation(alive[ranks[: -(-len(alive) // 2)]])
    return alive[0]


def counted(table, share, by_seconds, count, seed):
    """Halving's share of wrong choices, the default's, and the share that it claims."""
    is_timed, rng = "seconds" in table, np.random.default_rng(seed)
    values = table["seconds" if is_timed else "score"].astype(float)
    scores, costs = -values if is_timed else values, values if by_seconds else np.ones_like(values)
    is_wrong = scores.mean(axis=1) < scores.mean(axis=1).max()
    budget = share * costs.sum() if by_seconds else int(share * costs.size)
    baseline = np.mean([is_wrong[halving(scores, costs, budget, rng)] for _ in range(10 * count)])
    source = rs.Recorded(values, paired=True)
    problem = rs.Selection(source, minimize=is_timed, costs=(lambda y: y) if by_seconds else None)
    results = rs.replicate(problem, budget=budget, replications=count, key=seed).results
    claims = np.asarray(results.prob_best)[np.arange(count), results.best]
    return baseline, is_wrong[results.best].mean(), 1 - claims.mean()


def over_subtables(table, share, count, seed):
    """The default's wrong choices and claims, over random halves of the rows on resampled cases."""
    is_timed, rng, found = "seconds" in table, np.random.default_rng(seed), []
    scores = (-table["seconds"] if is_timed else table["score"]).astype(float)
    size, cases = scores.shape
    for number in range(max(count // 8, 1)):
        rows = rng.choice(size, -(-size // 2), replace=False)
        part = scores[rows][:, rng.integers(cases, size=cases)]
        problem = rs.Selection(rs.Recorded(part, paired=True))
        reps = rs.replicate(problem, budget=int(share * part.size), replications=16, key=number)
        best, means = reps.results.best, part.mean(axis=1)
        claims = np.asarray(reps.results.prob_best)[np.arange(16), best]
        found.append([np.mean(means[best] < means.max()), 1 - claims.mean()])
    return np.mean(found, axis=0)


def certified(table, delta, count, seed):
    problem = rs.Selection(rs.Recorded(table["score"], paired=True))
    reps = rs.replicate(problem, rs.selection.Certify(delta), replications=count, key=seed)
    return reps["samples"].mean / table["score"].size, np.mean(reps["eoc"].values > delta)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--replications", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rs.ReliabilityWarning)
    given = [argument.partition(":") for argument in options.tables]
    tables = {
        Path(path).stem: (dict(np.load(path)), float(share or 0.1)) for path, _, share in given
    }
    tables = tables or {f"made up {n}": (made_up(n), 0.1) for n in range(3)}
    count, ratios = options.replications, {False: [], True: []}
    print(
        f"Wrong choices in {count:,} replications of the default, and {10 * count:,} of halving:\n"
    )
    print("| table | size | budget | halving | default | ratio | claimed |\n" + "| --- " * 7 + "|")
    for by_seconds, unit in enumerate(["cells", "seconds"]):
        for name, (table, share) in tables.items():
            if by_seconds and "seconds" not in table:
                continue
            baseline, wrong, claimed = counted(table, share, by_seconds, count, options.seed)
            size = " by ".join(f"{n:,}" for n in table.get("score", table.get("seconds")).shape)
            ratios[by_seconds].append(wrong / baseline if baseline else np.nan)
            figures = f"{baseline:.3f} | {wrong:.3f} | {ratios[by_seconds][-1]:.2f} | {claimed:.3f}"
            print(f"| {name} | {size} | {share:.0%} of the {unit} | {figures} |", flush=True)
    print(f"\nBy cells, the mean ratio is {np.nanmean(ratios[False]):.2f}.")
    for name, (table, _) in tables.items():
        if np.isin(table.get("score", 0.5), (0, 1)).all():
            read, wrong = certified(table, 0.02, count // 8, options.seed)
            print(
                f"On {name}, `Certify(delta=0.02)` reads {read:.1%} of the cells, and falls short "
                f"by more than that in {wrong:.1%} of {count // 8} replications."
            )
    print(f"\nOver {count // 8} random parts of each table, with 16 replications each:\n")
    print("| table | wrong | claimed |\n| --- | --- | --- |")
    for name, (table, share) in tables.items():
        wrong, claimed = over_subtables(table, share, count, options.seed)
        print(f"| {name} | {wrong:.3f} | {claimed:.3f} |", flush=True)


if __name__ == "__main__":
    main()
