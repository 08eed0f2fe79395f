"""The league: each policy's wrong selections over the best policy's, on a broad family of problems.

No constant of the default was tuned on the held-out half. A kind of problem fixes the distribution,
the utility and k, and so one compiled program. Each problem then draws a pattern of gaps, how
unequal the noise is, a budget and a difficulty.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import rsjax as rs

HALVES = {"tuning": 0, "held-out": 3}  # Their seeds. Tuning also saw 1, 2 and 5 to 13.
DEFAULT = "PacedTopTwo"
POLICIES = (
    DEFAULT, "TemperedTopTwo", "AOAP", "UOCBA", "BudgetAdaptiveOCBA", "OEA", "KnowledgeGradient",
    "SequentialHalving", "OCBA", "Equal",
)  # fmt: skip
LIMIT = 1.1
PATTERNS = {
    "normal": lambda rng, k: rng.normal(size=k),
    "even": lambda rng, k: np.arange(k, dtype=float),
    "slippage": lambda rng, k: (np.arange(k) == 0) + 0.1 * rng.normal(size=k),
    "crowded": lambda rng, k: -rng.exponential(size=k),
    "sparse": lambda rng, k: rng.exponential(size=k),
}
TAIL = rs.utilities.CVaR(0.9)


class Case(NamedTuple):
    kind: str
    pattern: str
    problem: rs.Selection
    budget: int


# A builder gets `gap`, each alternative's distance from the best, and `sd`, its noise. Where the
# family ties the noise to the mean, the gaps are on the scale that makes the noise 1.
def known_normal(rng, gap, sd):
    return rs.Selection(dist.Normal(-gap, sd), known="scale")


def normal(rng, gap, sd):
    return rs.Selection(dist.Normal(-gap, sd))


def bernoulli(rng, gap, sd):
    angle = np.arcsin(np.sqrt(rng.uniform(0.15, 0.9))) - gap / 2
    return rs.Selection(dist.Bernoulli(np.sin(np.maximum(angle, 0.1)) ** 2))


def exponential(rng, gap, sd):
    sign = rng.choice([-1, 1])
    return rs.Selection(dist.Exponential(np.exp(sign * np.minimum(gap, 5))), minimize=sign < 0)


def poisson(rng, gap, sd):
    return rs.Selection(dist.Poisson((rng.uniform(0.7, 2) + gap / 2) ** 2), minimize=True)


def _mean_less_sd(y):
    return y.mean - y.scale


def risk_averse(rng, gap, sd):
    return rs.Selection(dist.Normal(sd - gap * 1.5**0.5, sd), _mean_less_sd)


def _tail_of_lognormal(sigma):
    return np.exp(sigma**2 / 2) * stats.norm.sf(stats.norm.ppf(0.9) - sigma) / 0.1


def lognormal_tail(rng, gap, sd):
    sigma = 0.5 * sd**0.5
    loc = 0.8 * gap - np.log(_tail_of_lognormal(sigma))
    return rs.Selection(dist.LogNormal(loc, sigma), TAIL, minimize=True)


def _near_zero(y):
    return -(y.mean**2)


def target(rng, gap, sd):
    loc = rng.choice([-1, 1], len(gap)) * (rng.uniform(0, 0.5) + gap)
    return rs.Selection(dist.Normal(loc, sd), _near_zero, known="scale")


def _lognormal_cost(key, row):
    return jnp.exp(row[0] + row[1] * jax.random.normal(key))


def empirical_tail(rng, gap, sd):
    sigma = 0.5 * sd**0.25
    log_tail = 1.2 * gap
    rows = np.column_stack([log_tail - np.log(_tail_of_lognormal(sigma)), sigma])
    source = rs.JaxSimulator(_lognormal_cost, rows)
    return rs.Selection(source, TAIL, minimize=True, truth=np.exp(log_tail))


# The builder, k, the least and most observations an alternative, and whether it reads `sd`.
KINDS = {
    "normal, known sd": (known_normal, 4, (10, 300), True),
    "normal": (normal, 10, (10, 200), True),
    "many normal": (normal, 50, (10, 50), True),
    "Bernoulli": (bernoulli, 20, (10, 120), False),
    "exponential": (exponential, 8, (10, 200), False),
    "Poisson": (poisson, 15, (10, 120), False),
    "normal, mean - sd": (risk_averse, 12, (10, 150), True),
    "lognormal, CVaR": (lognormal_tail, 6, (15, 200), True),
    "normal, mean near a target": (target, 25, (10, 80), True),
    "no family, CVaR": (empirical_tail, 5, (80, 300), True),
}


def cases(half, kind):
    """The problems of one kind in one half."""
    build, size, shares, unequal = KINDS[kind]
    for number, pattern in enumerate(PATTERNS):
        rng = np.random.default_rng([HALVES[half], list(KINDS).index(kind), number])
        level = rng.permutation(PATTERNS[pattern](rng, size))
        gap = level.max() - level
        sd = np.exp(unequal * rng.uniform(0, 0.6) * rng.normal(size=size))
        budget = int(size * np.exp(rng.uniform(*np.log(shares))))
        # No near tie may set the scale alone, or all other rivals would be out of the running.
        gap += (gap > 0) * max(0.03 * np.median(gap) - np.sort(gap)[1], 0)
        # The budget is 1.5 to 10 times the problem's complexity, the sum of (sd / gap)^2.
        complexity = np.sum((sd / np.maximum(gap, np.sort(gap)[1])) ** 2)
        gap *= np.sqrt(np.exp(rng.uniform(*np.log([1.5, 10]))) * complexity / budget)
        yield Case(kind, pattern, build(rng, gap, sd), budget)


def mistakes(half, kind, name):
    """Which replications went wrong, with a row a problem. All policies share random numbers."""
    policy, count = getattr(rs.selection, name)(), 512 if kind.startswith("no family") else 2048
    runs = (
        rs.replicate(case.problem, policy, budget=case.budget, replications=count, key=number)
        for number, case in enumerate(cases(half, kind))
    )
    return np.array([run["pcs"].values == 0 for run in runs])


def standings(wrong):
    """From one problem's (policies, replications): the ratios, and their z-scores above LIMIT."""
    best = wrong[wrong.mean(axis=1).argmin()]
    excess = wrong - LIMIT * best
    # One is added to each count, since the best policy may make no mistake at all.
    ratios = (wrong.sum(axis=1) + 1) / (best.sum() + 1)
    return ratios, excess.mean(axis=1) / np.maximum(stats.sem(excess, axis=1), 1 / len(best))


def report(half, names, wrong):
    """`wrong[kind]` has the shape (policies, problems, replications)."""
    rows = [
        (case, each.mean(axis=1), *standings(each))
        for kind in wrong
        for case, each in zip(cases(half, kind), wrong[kind].swapaxes(0, 1), strict=True)
    ]
    ratios, scores = (np.array([row[column] for row in rows]) for column in (2, 3))
    order = np.argsort(ratios.mean(axis=0))
    print(f"Wrong selections over the best policy's, on the {len(rows)} {half} problems:\n")
    print(f"| policy | mean | median | largest | above {LIMIT} | by over two standard errors |")
    print("| --- " * 6 + "|")
    for n in order:
        own, label = ratios[:, n], f"**{DEFAULT}** (default)" if names[n] == DEFAULT else names[n]
        print(
            f"| {label} | {own.mean():.3f} | {np.median(own):.2f} | {own.max():.2f} | "
            f"{np.sum(own > LIMIT)} | {np.sum(scores[:, n] > 2)} |"
        )
    print("\nThe same ratios by problem, after the best policy's share of wrong selections:\n")
    print(f"| problem | k | gaps | budget | best | {' | '.join(names[n] for n in order)} |")
    print("| --- " * (5 + len(names)) + "|")
    for case, shares, own, _ in rows:
        cells = " | ".join(f"{x:.2f}" for x in own[order])
        facts = f"{case.kind} | {case.problem.task.size} | {case.pattern} | {case.budget:,}"
        print(f"| {facts} | {shares.min():.3f} | {cells} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", nargs="*", default=POLICIES, help="names in rs.selection")
    parser.add_argument("--half", choices=HALVES, default="held-out")
    given = parser.parse_args()
    wrong = {
        kind: np.array([mistakes(given.half, kind, name) for name in given.policies])
        for kind in KINDS
    }
    report(given.half, given.policies, wrong)


if __name__ == "__main__":
    main()
