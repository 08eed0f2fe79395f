"""Kriging a simulated M/M/1 queue, whose noise grows with its load, and checking the intervals.

One observation is the mean wait in a run of Lindley's recursion. The first customer's wait is
drawn from the steady state, so the mean is exactly load / (1 - load). A stationary kernel lags the
steep rise at high loads. `fit` allows for that by letting the kernel's variance grow with the
noise, and by averaging over stretched axes; `Stretched` shows how to write such a kernel yourself.
Short runs give skewed, noisy outputs, and then intervals cover less.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import rsjax as rs

LOADS = np.repeat(np.linspace(0.2, 0.85, 14), 40)
NEW_LOADS = np.linspace(0.2, 0.85, 100)
EXPERIMENTS = 200


class Stretched(eqx.Module):
    """A kernel on an axis that stretches as the load grows. `fit` estimates all three numbers."""

    kernel: rs.kriging.Matern52 = rs.kriging.Matern52(lengthscale=0.5, variance=4.0)
    rate: float = 2.0

    def __call__(self, a, b):
        return self.kernel(*(jnp.expm1(self.rate * (x - LOADS.max())) / self.rate for x in (a, b)))


def mean_wait(key, load, customers):
    """One run of the queue, with service at rate 1."""
    busy_key, wait_key, service_key, arrival_key = jax.random.split(key, 4)
    busy = jax.random.bernoulli(busy_key, load)
    first = busy * jax.random.exponential(wait_key) / (1 - load)
    services = jax.random.exponential(service_key, (customers,))
    gaps = jax.random.exponential(arrival_key, (customers,)) / load

    def customer(wait, change):
        return jnp.maximum(wait + change, 0), wait

    return jax.lax.scan(customer, first, services - gaps)[1].mean()


@functools.partial(jax.jit, static_argnames="customers")
def simulate(key, customers):
    """One output for each entry of `LOADS`."""
    keys = jax.random.split(key, len(LOADS))
    return jax.vmap(lambda key, load: mean_wait(key, load, customers))(keys, LOADS)


def covered(model):
    """Whether the 95% interval holds the true mean, at each new load."""
    mean, mse = model.predict(NEW_LOADS)
    return np.abs(mean - NEW_LOADS / (1 - NEW_LOADS)) <= 1.96 * np.sqrt(mse)


def main():
    keys = jax.random.split(jax.random.key(0), EXPERIMENTS)
    print(rs.kriging.fit(LOADS, simulate(keys[0], 5000)), end="\n\n")
    fits = {
        "fit": rs.kriging.fit,
        "fit, Matern32": functools.partial(rs.kriging.fit, kernel=rs.kriging.Matern32),
        "fit, stretched": functools.partial(rs.kriging.fit, kernel=Stretched()),
        "fit_bayesian": functools.partial(rs.kriging.fit_bayesian, key=0, draws=100, warmup=100),
    }
    print(f"Coverage of 95% intervals over {EXPERIMENTS} experiments\n")
    print("| customers a run | method | all loads | the highest tenth |\n" + "| --- " * 4 + "|")
    for customers in (5000, 500):
        outputs = [simulate(key, customers) for key in keys]
        for name, fit in fits.items():
            hits = np.array([covered(fit(LOADS, y)) for y in outputs])
            overall, highest = (rs.Estimate(part.mean(axis=1)) for part in (hits, hits[:, -10:]))
            print(f"| {customers} | {name} | {overall} | {highest} |", flush=True)


if __name__ == "__main__":
    main()
