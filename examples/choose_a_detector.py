"""Choose among 576 detector designs, each rated on 11 materials, with 8,000 noisy tests.

There are 15^11 combinations of ratings, far too many to list. An additive value with an
exponential utility needs no list.
"""

import numpy as np

import rsjax as rs
from rsjax.multiattribute import Additive, ExponentialUtility, Uniform

DESIGNS, MATERIALS, BUDGET = 576, 11, 8000


def main():
    ratings = np.random.default_rng(0).integers(1, 16, (DESIGNS, MATERIALS))
    importance = np.arange(1, MATERIALS + 1)
    value = Additive(importance / importance.sum() / 15)
    problem = rs.MultiAttribute(
        ratings,
        support=np.arange(1, 16),
        errors=np.arange(-3, 4),
        error_probs=[0.080, 0.129, 0.178, 0.227, 0.178, 0.129, 0.080],
        value=value,
        utility=ExponentialUtility(risk_aversion=3.0),
    )
    order = np.argsort(-ratings @ value.weights).tolist()
    for name, policy in {"recommended": None, "uniform": Uniform()}.items():
        result = rs.run(problem, policy, budget=BUDGET, key=0)
        best = int(result.best)
        print(
            f"{name}: design {best}, truly number {order.index(best) + 1} of {DESIGNS}, which got "
            f"{result.counts[best].sum()} of the tests"
        )


if __name__ == "__main__":
    main()
