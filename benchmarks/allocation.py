"""The simplex solver once compiled, beside SciPy's SLSQP on the same objective."""

import time

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special

import rsjax as rs


def timed(function, *arguments):
    start = time.perf_counter()
    value = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, value


def slsqp(means, budget):
    gaps = means.max() - np.sort(means)[-2::-1]

    def loss(w):
        return special.logsumexp(np.log(gaps) - budget * gaps**2 / (2 / w[0] + 2 / w[1:]))

    size, total = len(means), {"type": "eq", "fun": lambda w: w.sum() - 1}
    return optimize.minimize(
        loss, np.full(size, 1 / size), method="SLSQP", bounds=[(1e-9, 1)] * size, constraints=total
    ).x


def main():
    rng = np.random.default_rng(0)
    cases = {
        "one solve, k = 1000, budget 1e6": (rng.normal(size=(1, 1000)), 1e6),
        "1000 solves, k = 10, budget 1000": (rng.normal(size=(1000, 10)), 1e3),
    }
    print(
        "| case | objective | seconds | first call, s | converged | times SLSQP's speed |\n"
        + "| --- " * 6
        + "|"
    )
    for title, (means, budget) in cases.items():
        for objective in ("apcs", "rate", "aeoc"):

            def solve(means, objective=objective, budget=budget):
                return rs.allocate(rs.Selection(dist.Normal(means, 1.0)), objective, budget=budget)

            batched = jax.jit(jax.vmap(solve))
            first, found = timed(batched, means)
            seconds, ratio = min(timed(batched, means)[0] for _ in range(3)), ""
            if objective == "aeoc" and len(means) > 1:
                each = np.mean([timed(slsqp, row, budget)[0] for row in means[:20]])
                ratio = f"{each * len(means) / seconds:.0f}"
            print(
                f"| {title} | {objective} | {seconds:.3f} | {first:.1f} | "
                f"{found.converged.mean():.1%} | {ratio} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
