"""Start a restless bandit without knowing its processes: explore, fit, and then look ahead."""

import numpy as np

import rsjax as rs

TRUE_ARMS = rs.bandits.ARMA(mean=[0.0, 0.5, 1.0], ar=[[0.95], [1.2, -0.3], [0.3]])


def main():
    # Playing each arm for ten steps at a time shows its short lags, and leaves gaps in the others.
    steps = 1500
    played = np.arange(steps) // 10 % TRUE_ARMS.size
    log = np.where(played[:, None] == np.arange(3), TRUE_ARMS.sample(key=0, steps=steps), np.nan)
    fitted = rs.bandits.fit(log, p=2)
    print(fitted, end="\n\n")

    for name, arms in {"fitted": fitted, "true": TRUE_ARMS}.items():
        problem = rs.RestlessBandit(arms, source=TRUE_ARMS)
        policies = [rs.bandits.Static(), rs.bandits.Lookahead()]
        print(f"Policies that use the {name} processes")
        print(rs.compare(problem, policies, budgets=2000, replications=200, key=1), end="\n\n")


if __name__ == "__main__":
    main()
