"""The policies of chapter 4 of Sun, "Topics in Stochastic Optimization", on three ARMA bandits.

The chapter has no experiments. The reference values come from an independent NumPy program.
"""

import matplotlib.pyplot as plt
from report import Report

import rsjax as rs

CASES = (1, 2, 3)
POLICIES = {
    "Static": (rs.bandits.Static(), (0, 1, 1)),
    "UCB": (rs.bandits.UCB(), None),
    "Thompson": (rs.bandits.Thompson(), None),
    "TemporalExploit": (rs.bandits.TemporalExploit(), (0.963, 3.104, 1.563)),
    "TemporalExp2, as printed": (rs.bandits.TemporalExp2(published=True), (0.988, 3.273, 1.824)),
    "TemporalExp2": (rs.bandits.TemporalExp2(), (0.974, 3.264, 1.818)),
    "Lookahead, 1 step": (rs.bandits.Lookahead(1), (0.985, 3.253, 1.806)),
    "Lookahead, 3 steps": (rs.bandits.Lookahead(), (0.987, 3.346, 1.908)),
}
ORACLE = (1.294340, 4.252758, 2.639681)


def main():
    report = Report("bandits", __doc__)
    problems = [rs.catalog.arma_bandit(case) for case in CASES]
    rows = []
    for name, (policy, references) in POLICIES.items():
        row = [name]
        for problem, reference in zip(problems, references or [""] * 3, strict=True):
            reps = rs.replicate(problem, policy, budget=5000, replications=512, key=0)
            row += [reps["reward"], reference]
        rows.append(row)
    oracle = [(f"{p.oracle_reward:.5f}", f"{o:.5f}") for p, o in zip(problems, ORACLE, strict=True)]
    report.table(
        "Mean reward a step on `rs.catalog.arma_bandit(case)`, over 512 runs of 5000 steps. The "
        "references come from an independent NumPy program, with standard errors up to 0.004.",
        ["policy", *(name for case in CASES for name in (f"case {case}", "reference"))],
        [*rows, ["oracle (exact)", *(cell for pair in oracle for cell in pair)]],
    )

    figure, axes = plt.subplots(2, 1, figsize=(8, 5.5), sharex=True, layout="constrained")
    for ax, name in zip(axes, ["TemporalExploit", "Lookahead, 3 steps"], strict=True):
        result = rs.run(problems[2], POLICIES[name][0], budget=300, key=1, trace=True)
        rs.plot.bandit_paths(problems[2], result, key=1, ax=ax)
        ax.set_title(name, loc="left", fontsize=10)
    report.figure(figure, "paths")


if __name__ == "__main__":
    main()
