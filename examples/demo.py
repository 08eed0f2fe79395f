"""Two decisions in under a minute: a lottery under a prospect utility, and a queue by tail risk."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import rsjax as rs

CUSTOMERS = 50
# A server's speed, and the spread of its log service times: the faster ones are more erratic.
SERVERS = {"steady": (1.25, 0.1), "brisk": (1.45, 0.5), "quick": (1.6, 0.9), "erratic": (1.9, 1.3)}


def time_in_system(key, server):
    """The average time in a single-server queue over one day, by Lindley's recursion."""
    speed, spread = server
    arrival_key, service_key = jax.random.split(key)
    gaps = jax.random.exponential(arrival_key, (CUSTOMERS,))
    services = (
        jnp.exp(spread * jax.random.normal(service_key, (CUSTOMERS,)) - spread**2 / 2) / speed
    )

    def next_customer(previous, customer):
        gap, service = customer
        total = jnp.maximum(previous - gap, 0) + service
        return total, total

    return jax.lax.scan(next_customer, 0.0, (gaps, services))[1].mean()


def main():
    lotteries = rs.catalog.lotteries()
    top = ", ".join(
        f"{i} ({lotteries.utilities[i]:.3f})" for i in (-lotteries.utilities).argsort()[:2]
    )
    print(f"Nineteen fair lotteries under a prospect utility. The best two nearly tie: {top}.\n")
    print(rs.run(lotteries, budget=100_000, key=0), end="\n\n")

    policies = {"equal": rs.selection.Equal(), "ocba": rs.selection.OCBA(), "default": None}
    print(rs.compare(lotteries, policies, budgets=[1000, 10_000], replications=500, key=0))

    print("\nWhich server keeps the worst 5% of days shortest?\n")
    queue = rs.Selection(
        rs.JaxSimulator(time_in_system, SERVERS),
        utility=rs.utilities.CVaR(0.95),
        family=dist.LogNormal,
        minimize=True,
    )
    print(rs.run(queue, budget=5000, key=0))


if __name__ == "__main__":
    main()
