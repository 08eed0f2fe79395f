"""Gao and Shi, "An optimal opportunity cost selection procedure for a fixed number of designs"."""

from report import Report

import rsjax as rs
from rsjax.selection import LL, OCBALL, OEA, Equal

BUDGETS = (400, 1000, 2000)
POLICIES = {
    "equal": Equal(),
    "OEA, published": OEA(n0=20, batch=5, published=True),
    "LL": LL(n0=20, batch=5),
    "OCBALL": OCBALL(n0=20, batch=5),
    "OEA": OEA(n0=20, batch=5),
}
# The paper shows only curves. These come from an independent NumPy implementation, with as many
# replications, in the order of POLICIES.
REFERENCE = {
    "exponential": (
        (65.2, 33.5, 17.9),
        (52.1, 26.4, 11.3),
        (44.4, 13.2, 2.75),
        (40.8, 12.3, 2.46),
        (36.5, 10.2, 1.93),
    ),
    "Bernoulli": (
        (270.9, 125.4, 61.5),
        (209.8, 111.5, 49.5),
        (170.2, 40.8, 6.5),
        (155.5, 36.8, 5.8),
        (143.1, 36.0, 7.1),
    ),
}


def main():
    report = Report("opportunity_cost", __doc__)
    problems = {
        "exponential": rs.catalog.exponential_designs(),
        "Bernoulli": rs.catalog.bernoulli_designs(),
    }
    for title, problem in problems.items():
        table = rs.compare(problem, POLICIES, budgets=BUDGETS, replications=8000, key=0)
        rows = []
        for name, references in zip(POLICIES, REFERENCE[title], strict=True):
            cells = zip(table[name]["eoc"].values, references, strict=True)
            rows.append(
                [name, *(f"{rs.Estimate(1e4 * values)} [{known}]" for values, known in cells)]
            )
        caption = (
            f"Expected opportunity cost x 10,000 on the {title} designs by budget, from 8,000 "
            "replications [an independent implementation]:"
        )
        report.table(caption, ["policy", *BUDGETS], rows)


if __name__ == "__main__":
    main()
