"""Kriging a simulated M/M/1 queue, whose noise grows with its load, and checking the intervals.

One observation is the mean wait of 500 customers, by Lindley's recursion. The first customer's
wait is drawn from the steady state, so the mean is exactly load / (1 - load).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import rsjax as rs

CUSTOMERS, REPLICATIONS, EXPERIMENTS = 500, 40, 200
LOADS = np.linspace(0.2, 0.85, 14)


def mean_wait(key, load):
    """One run of the queue, with service at rate 1."""
    busy_key, wait_key, service_key, arrival_key = jax.random.split(key, 4)
    busy = jax.random.bernoulli(busy_key, load)
    first = busy * jax.random.exponential(wait_key) / (1 - load)
    services = jax.random.exponential(service_key, (CUSTOMERS,))
    gaps = jax.random.exponential(arrival_key, (CUSTOMERS,)) / load

    def customer(wait, change):
        return jnp.maximum(wait + change, 0), wait

    return jax.lax.scan(customer, first, services - gaps)[1].mean()


@jax.jit
def simulate(key, loads):
    return jax.vmap(mean_wait)(jax.random.split(key, len(loads)), loads)


def coverage(fit, experiments):
    """For each experiment, the share of loads whose 95% interval holds the true mean."""
    x, new = np.repeat(LOADS, REPLICATIONS), np.linspace(LOADS[0], LOADS[-1], 100)
    shares = []
    for key in jax.random.split(jax.random.key(0), experiments):
        mean, mse = fit(x, simulate(key, x)).predict(new)
        shares.append(np.mean(np.abs(mean - new / (1 - new)) <= 1.96 * np.sqrt(mse)))
    return rs.Estimate(np.array(shares))


def main():
    x = np.repeat(LOADS, REPLICATIONS)
    print(rs.kriging.fit(x, simulate(jax.random.key(1), x)), end="\n\n")
    fits = {
        "maximum likelihood": rs.kriging.fit,
        "with smoothed noise": functools.partial(rs.kriging.fit, smooth_noise=True),
        "fully Bayesian": functools.partial(rs.kriging.fit_bayesian, key=0, draws=100, warmup=100),
    }
    print(f"Coverage of 95% intervals over {EXPERIMENTS} experiments")
    for name, fit in fits.items():
        print(f"{name:>20}: {coverage(fit, EXPERIMENTS)}", flush=True)


if __name__ == "__main__":
    main()
