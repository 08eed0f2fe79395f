"""The three experiments of Sun, Li and Fu, "Utility-based statistical selection procedures"."""

import matplotlib.pyplot as plt
import numpyro.distributions as dist
from report import Report

import rsjax as rs
from rsjax.selection import EUI, OCBA, UOCBA, Equal

BUDGETS = (100, 1000, 10_000)
# The paper shows only curves. These come from an independent NumPy implementation of its methods,
# with standard errors of at most 0.011.
REFERENCE = {
    "lotteries": (
        (0.242, 0.223, 0.302),
        (0.092, 0.246, 0.256),
        (0.007, 0.212, 0.336),
        (0.206, 0.250, 0.356),
    ),
    "U1": (
        (0.182, 0.406, 0.758),
        (0.262, 0.585, 0.954),
        (0.254, 0.513, 0.910),
        (0.129, 0.604, 0.891),
    ),
    "U2": (
        (0.064, 0.149, 0.454),
        (0.052, 0.072, 0.198),
        (0.088, 0.230, 0.653),
        (0.067, 0.087, 0.154),
    ),
}


def policies(prior, budget):
    batch = 10 if budget >= 10_000 else 1
    return {
        "equal": Equal(),
        "OCBA, published": OCBA(n0_fraction=0.2, batch=batch, published=True),
        "UOCBA, published": UOCBA(n0_fraction=0.2, batch=batch, published=True),
        "EUI": EUI(prior=prior, batch=batch),
        "UOCBA": UOCBA(n0_fraction=0.2, batch=batch),
        "default": None,
    }


def main():
    report = Report("selection", __doc__)
    problems = {
        "lotteries": (rs.catalog.lotteries(), dist.Beta(1.0, 1.0)),
        "U1": (rs.catalog.staffing(1), dist.Normal(0.0, 2.0)),
        "U2": (rs.catalog.staffing(2), dist.Normal(0.0, 2.0)),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, (title, (problem, prior)) in zip(axes, problems.items(), strict=True):
        rows = []
        for row, name in enumerate(policies(prior, 0)):
            estimates = [
                rs.replicate(
                    problem, policies(prior, budget)[name], budget=budget, replications=2000, key=0
                )["pcs"]
                for budget in BUDGETS
            ]
            references = [f" [{pcs:.3f}]" for pcs in REFERENCE[title][row]] if row < 4 else [""] * 3
            rows.append([name, *(f"{a}{b}" for a, b in zip(estimates, references, strict=True))])
            errors = [1.96 * estimate.stderr for estimate in estimates]
            ax.errorbar(
                BUDGETS, [estimate.mean for estimate in estimates], errors, marker=".", label=name
            )
        caption = (
            f"PCS on {title} by budget, from 2,000 replications [an independent implementation]:"
        )
        report.table(caption, ["policy", *BUDGETS], rows)
        ax.set(title=title, xscale="log", xlabel="budget")
    axes[0].set_ylabel("probability of correct selection")
    axes[-1].legend(frameon=False)
    report.figure(figure, "pcs")


if __name__ == "__main__":
    main()
