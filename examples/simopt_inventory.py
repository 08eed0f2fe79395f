"""Choose an (s, S) inventory policy in a model from SimOpt, unchanged, with KN's guarantee.

Needs `pip install simoptlib`.
"""

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.models.sscont import SSCont

import rsjax as rs

POLICIES = [(s, s + extra) for s in (400, 500, 600, 700) for extra in (50, 150, 400)]
COSTS = ("avg_backorder_costs", "avg_order_costs", "avg_holding_costs")


def daily_cost(rng, reorder_point, order_up_to):
    model = SSCont({"s": reorder_point, "S": order_up_to})
    # SimOpt's own generators, seeded from this observation's stream.
    seeds = rng.integers(1, 2**31, (model.n_rngs, 6)).tolist()
    model.before_replicate([MRG32k3a(tuple(seed)) for seed in seeds])
    responses, _ = model.replicate()
    return sum(responses[name] for name in COSTS)


def main():
    for shared in (False, True):
        source = rs.PythonSimulator(daily_cost, POLICIES, common_random_numbers=shared)
        result = rs.run(
            rs.Selection(source, minimize=True), rs.selection.KN(delta=10.0, n0=20), key=0
        )
        print(f"With{'' if shared else 'out'} common random numbers:\n{result}\n")


if __name__ == "__main__":
    main()
