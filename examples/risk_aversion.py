"""How the optimal allocation moves with risk aversion, and its derivative from `jax.jvp`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpyro.distributions as dist
from report import Report

import rsjax as rs

MEANS, SDS = (10.0, 10.4, 11.2, 9.0), (1.0, 2.0, 3.5, 0.8)


def weights(risk):
    outputs = dist.Normal(jnp.array(MEANS), jnp.array(SDS))
    problem = rs.Selection(outputs, utility=lambda y: y.mean - risk * y.scale)
    return rs.allocate(problem, "apcs", budget=1000).weights


def main():
    report = Report("risk_aversion", __doc__)
    risks = jnp.linspace(0.6, 1.6, 200)  # Alternative 0 is best throughout.
    shares, slopes = jax.jit(jax.vmap(lambda risk: jax.jvp(weights, (risk,), (1.0,))))(risks)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    left.plot(risks, shares, label=[f"mean {m}, sd {s}" for m, s in zip(MEANS, SDS, strict=True)])
    right.plot(risks, slopes)
    left.set(xlabel="risk aversion", ylabel="share of the budget", ylim=(0, 0.85))
    right.set(xlabel="risk aversion", ylabel="derivative of the share")
    left.legend(frameon=False, ncols=2, fontsize="small")
    report.figure(figure, "allocation")


if __name__ == "__main__":
    main()
