"""The cost of one ask and tell at k = 10, with its compilations and its growth in memory."""

import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import rsjax as rs

ROUNDS = 10_000


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


def measure(policy, path, compilations):
    study = rs.Study(rs.Selection(rs.External(10)), policy, budget=ROUNDS + 500, key=0, path=path)
    rng = np.random.default_rng(0)

    def play(rounds):
        for _ in range(rounds):
            index = study.ask()
            study.tell(index, rng.normal(index, 6))

    play(500)
    compilations.clear()
    before, start = resident_bytes(), time.perf_counter()
    play(ROUNDS)
    return (time.perf_counter() - start) / ROUNDS, (resident_bytes() - before) / ROUNDS


def simulated(policy):
    problem = rs.Selection(rs.PythonSimulator(lambda rng, index: rng.normal(index, 6), 10))

    def seconds(budget):
        start = time.perf_counter()
        rs.run(problem, policy, budget=budget, key=0)
        return time.perf_counter() - start

    seconds(500)
    return min(seconds(ROUNDS) for _ in range(3)) / ROUNDS


def main():
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: "backend_compile" in event and compilations.append(event)
    )
    print(f"Over {ROUNDS:,} rounds:\n")
    print(
        "| policy | journal | ms a round | compilations | bytes kept a round |\n"
        + "| --- " * 5
        + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        cases = [
            ("OCBA", rs.selection.OCBA(n0=10), None),
            ("default", None, None),
            ("default", None, Path(folder) / "study.jsonl"),
        ]
        for name, policy, path in cases:
            seconds, growth = measure(policy, path, compilations)
            print(
                f"| {name} | {'yes' if path else 'no'} | {seconds * 1e3:.3f} | "
                f"{len(compilations)} | {growth:.0f} |"
            )
    ocba, default = (1e3 * simulated(policy) for policy in (rs.selection.OCBA(n0=10), None))
    print(f"\n`run` on a trivial `PythonSimulator` takes {ocba:.3f} ms an observation under OCBA,")
    print(f"and {default:.3f} ms under the default.")


if __name__ == "__main__":
    main()
