"""Run every kind on an accelerator and on the CPU: check that they agree, and time both."""

import argparse
import sys
import time

import jax
import numpy as np
from kinds import kinds

import rsjax as rs


def timed(case, device, replications):
    """The replications, and the nanoseconds an observation once they are compiled."""
    problem, policy, budget = case
    for _ in range(2):
        start = time.perf_counter()
        with jax.default_device(device):
            reps = rs.replicate(
                problem, policy, budget=budget, replications=replications, key=0, devices=[device]
            )
        seconds = time.perf_counter() - start
    return reps, seconds / np.sum(reps.results.samples) * 1e9


def disagreement(first, second):
    """The largest difference of a metric's means, in standard errors of the paired difference.

    Both draw the same numbers, but rounding can send a run down another path.
    """
    worst = 0.0
    for name in first:
        difference = (
            np.asarray(first[name].values, float) - second[name].values[: len(first[name].values)]
        )
        rounding = 1e-4 * np.mean(np.abs(first[name].values)) + 1e-12
        error = difference.std() / np.sqrt(len(difference)) + rounding
        worst = np.maximum(worst, abs(difference.mean()) / error)
    return worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the kinds to run; by default all")
    parser.add_argument("--replications", type=int, default=65_536, help="on the accelerator")
    parser.add_argument("--device", default="gpu", help="gpu or tpu; cpu tries out this script")
    arguments = parser.parse_args()
    try:
        card, cpu = jax.devices(arguments.device)[0], jax.devices("cpu")[0]
    except RuntimeError as error:
        sys.exit(f"JAX finds no {arguments.device}; install rsjax[cuda]. {error}")
    print(f"| problem | ns an observation, {card.device_kind} | on a CPU core | errors apart |")
    print("| --- " * 4 + "|")
    wrong = []
    for name, case in kinds().items():
        if arguments.names and name not in arguments.names:
            continue
        count = arguments.replications // (16 if name == "Surface" else 1)
        found, fast = timed(case, card, max(count, 2))
        expected, slow = timed(case, cpu, max(count // 64, 2))
        apart = disagreement(expected, found)
        print(f"| {name} | {fast:,.1f} | {slow:,.1f} | {apart:.1f} |", flush=True)
        wrong += [] if apart <= 4 else [name]
    sys.exit(f"The devices disagree on: {', '.join(wrong)}." if wrong else None)


if __name__ == "__main__":
    main()
