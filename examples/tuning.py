"""Tune four constants of a smooth OCBA by gradient, then test it in real runs on fresh keys."""

import jax
import numpyro.distributions as dist

import rsjax as rs


def random_problem(key):
    return rs.Selection(dist.Normal(3 * jax.random.normal(key, (10,)), 6.0), known=("scale",))


def main():
    start = rs.selection.SmoothOCBA(n0=3)
    tuned = rs.tune(random_problem, start, budget=400, key=0).policy
    for name in ("variance_power", "gap_power", "log_softness", "leader_bonus"):
        print(f"{name}: {getattr(start, name):.2f} -> {getattr(tuned, name):.2f}")

    policies = {"ocba": rs.selection.OCBA(n0=3), "untuned": start, "tuned": tuned}
    table = rs.compare(random_problem, policies, budgets=400, replications=50_000, key=1)
    print(table)
    saving, baseline = table.difference("ocba", "tuned", "eoc"), table["ocba"]["eoc"].mean[0]
    print(
        f"Opportunity cost is {saving.mean[0] / baseline:.1%} "
        f"± {saving.stderr[0] / baseline:.1%} below OCBA's."
    )


if __name__ == "__main__":
    main()
