"""Run every kind on an accelerator and on the CPU: check that they agree, and time both."""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from kinds import kinds, policies

import rsjax as rs

sys.path.append(str(Path(__file__).parents[1]))
from replications import SIZES, build_c, measure_c

MILLION = 1_000_000


def replicated(case, device, replications):
    problem, policy, budget = case
    with jax.default_device(device):
        return rs.replicate(
            problem, policy, budget=budget, replications=replications, key=0, devices=[device]
        )


def nanoseconds(case, device, replications):
    """For an observation, from the call until every result is in the host's memory."""
    start = time.perf_counter()
    reps = replicated(case, device, replications)
    return (time.perf_counter() - start) / np.sum(reps.results.samples, dtype=float) * 1e9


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


def beside_c(card):
    """OCBA at a million replications, and `ocba.c` on one core, in five turns."""
    case = kinds()["Selection, OCBA"]
    with tempfile.TemporaryDirectory() as folder:
        built = build_c(f"{folder}/ocba")
        replicated(case, card, MILLION)
        turns = [
            (nanoseconds(case, card, MILLION), measure_c(built, *SIZES[0])["ns"]) for _ in range(5)
        ]
    fast, slow = np.min(turns, axis=0)
    print(
        f"\nAt a million replications, OCBA takes {fast:.2f} ns an observation, and C on one core "
        f"takes {slow:.1f}: {slow / fast:.0f} times as long."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run; by default all")
    parser.add_argument("--policies", action="store_true", help="every policy, not every kind")
    parser.add_argument("--replications", type=int, default=2**18, help="on the accelerator")
    parser.add_argument("--device", default="gpu", help="gpu or tpu; cpu tries out this script")
    arguments = parser.parse_args()
    try:
        card, cpu = jax.devices(arguments.device)[0], jax.devices("cpu")[0]
    except RuntimeError as error:
        sys.exit(f"JAX finds no {arguments.device}; install rsjax[cuda]. {error}")
    warnings.simplefilter("ignore", rs.ReliabilityWarning)
    print(f"| problem | ns, {card.device_kind} | ns, CPU | ratio | errors apart |")
    print("| --- " * 5 + "|")
    wrong = []
    for name, case in (policies() if arguments.policies else kinds()).items():
        if arguments.names and name not in arguments.names:
            continue
        count = max(arguments.replications // (64 if name.startswith("Surface") else 1), 2)
        few = min(max(count // 256, 64), count)
        apart = disagreement(replicated(case, cpu, few), replicated(case, card, count))
        fast, slow = nanoseconds(case, card, count), nanoseconds(case, cpu, few)
        cells = f"{fast:,.1f} | {slow:,.0f} | {slow / fast:,.0f} | {apart:.1f}"
        print(f"| {name} | {cells} |", flush=True)
        wrong += [] if apart <= 4 else [name]
    if not arguments.names and not arguments.policies and card != cpu:
        beside_c(card)
    sys.exit(f"The devices disagree on: {'; '.join(wrong)}." if wrong else None)


if __name__ == "__main__":
    main()
