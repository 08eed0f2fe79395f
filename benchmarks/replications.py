"""`replicate` beside C, NumPy and sim-tools; across cores; and as the work grows.

Each measurement runs in a fresh process, pinned to its cores, and calls only the public API. On a
machine with an accelerator, rsjax's rows run there.
"""

import contextlib
import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# Alternatives, budget and replications.
SIZES = [(10, 1000, 8192), (100, 5000, 512), (1000, 50_000, 32)]


def best_of(repeats, function):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return min(times), value


def risk_adjusted(y):
    return y.mean - 0.1 * y.scale**1.5


def workload(name, k):
    import numpyro.distributions as dist

    import rsjax as rs

    outputs = dist.Normal(np.arange(float(k)), 6.0)
    return {
        "ocba": lambda: (rs.Selection(outputs), rs.selection.OCBA(n0=10)),
        "uocba": lambda: (rs.Selection(outputs, risk_adjusted), rs.selection.UOCBA(n0=10)),
        "default": lambda: (rs.Selection(outputs), None),
        "eui": lambda: (rs.catalog.lotteries(), rs.selection.EUI()),
        "halving": lambda: (rs.Selection(outputs), rs.selection.SequentialHalving()),
    }[name]()


def measure_rsjax(name, k, budget, replications, repeats=3, option=None):
    import jax

    import rsjax as rs

    problem, policy = workload(name, k)
    options = {
        "trace": {"trace": True},
        "checkpoints": {"checkpoints": np.arange(100, budget, 100)},
    }.get(option, {})

    def replicate(count):
        return rs.replicate(problem, policy, budget=budget, replications=count, key=0, **options)

    replicate(min(replications, 8192))  # Enough to compile the same program.
    seconds, reps = best_of(repeats, lambda: replicate(replications))
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(reps))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {
        "ns": seconds / (budget * replications) * 1e9,
        "results_mb": kept / 1e6,
        "other_mb": (peak - kept) / 1e6,
    }


def measure_numpy(k, budget, replications):
    rng, rows = np.random.default_rng(0), np.arange(replications)

    def run():
        first = rng.normal(np.arange(k), 6, (10, replications, k)).astype(np.float32)
        counts, means = np.full((replications, k), 10, np.float32), first.mean(axis=0)
        squares = first.var(axis=0) * 10
        for spent in range(10 * k, budget):
            best, variances = means.argmax(axis=1), squares / (counts - 1)
            gaps = means[rows, best, None] - means
            gaps[rows, best] = np.inf
            weights = variances / gaps**2
            weights[rows, best] = np.sqrt(variances[rows, best] * (weights / gaps**2).sum(axis=1))
            i = (weights * (spent + 1) / weights.sum(axis=1, keepdims=True) - counts).argmax(axis=1)
            surprise = rng.normal(i, 6) - means[rows, i]
            counts[rows, i] += 1
            means[rows, i] += surprise / counts[rows, i]
            squares[rows, i] += surprise**2 * (1 - 1 / counts[rows, i])
        return np.mean(means.argmax(axis=1) == k - 1)

    with np.errstate(all="ignore"):
        seconds, pcs = best_of(3, run)
    return {"ns": seconds / (budget * replications) * 1e9, "pcs": pcs}


def measure_sim_tools(k, budget, replications):
    from sim_tools.ovs.fixed_budget import OCBA
    from sim_tools.ovs.toy_models import custom_gaussian_model

    def run():
        model = custom_gaussian_model(list(range(k)), [6.0] * k)
        return OCBA(model, k, budget, delta=1, n_0=10, obj="max").solve() == k - 1

    seconds, wins = best_of(1, lambda: [run() for _ in range(replications)])
    return {"ns": seconds / (budget * replications) * 1e9, "pcs": np.mean(wins)}


def build_c(program, architecture="native", tuned=False):
    flags = ["-DTUNED=1"] * tuned + ["-O3", f"-march={architecture}", "-ffast-math"]
    source = Path(__file__).with_name("ocba.c")
    subprocess.run(["gcc", *flags, source, "-o", program, "-lm"], check=True)
    return program


def measure_c(program, k, budget, replications):
    command = [program, *map(str, (k, budget, replications))]
    pcs, ns = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    return {"ns": float(ns), "pcs": float(pcs)}


def measure_beside_c(architecture, others):
    """Each program's best of seven turns, so that a slow spell of the machine favours none."""
    import rsjax as rs

    def of_rsjax(name, k, budget, replications):
        problem, policy = workload(name, k)
        options = {"budget": budget, "replications": replications, "key": 0}
        seconds, reps = best_of(1, lambda: rs.replicate(problem, policy, **options))
        return {"ns": seconds / (budget * replications) * 1e9, "pcs": float(reps["pcs"].mean)}

    with tempfile.TemporaryDirectory() as folder:
        programs = {}
        for label, tuned in {"C": False, "C, tuned": True}.items():
            built = build_c(f"{folder}/{label}", architecture, tuned)
            programs[label] = functools.partial(measure_c, built)
        programs["rsjax, OCBA"] = functools.partial(of_rsjax, "ocba")
        small = {
            "rsjax, the default policy": functools.partial(of_rsjax, "default"),
            "rsjax, UOCBA on a nonlinear utility": functools.partial(of_rsjax, "uocba"),
        }
        found = []
        for size in SIZES:
            here = programs | (small if size[0] == 10 else {})
            turns = [{name: measure(*size) for name, measure in here.items()} for _ in range(7)]
            best = {name: min((t[name] for t in turns), key=lambda r: r["ns"]) for name in here}
            if others and size[0] == 10:
                best["NumPy over replications"] = measure_numpy(10, 1000, 2000)
                best["sim-tools"] = measure_sim_tools(10, 1000, 10)
            found.append(best)
    return found


def measure_two_cores():
    """Time on one core over time on two, in adjacent pairs, since each core's speed drifts."""
    import jax

    import rsjax as rs

    def seconds(devices):
        options = {"budget": 1000, "replications": 16_384, "key": 0, "devices": devices}
        return best_of(1, lambda: rs.replicate(*workload("ocba", 10), **options))[0]

    def on_one_core():
        threads, both = list(map(int, os.listdir("/proc/self/task"))), os.sched_getaffinity(0)
        for cores in ({min(both)}, both):
            for thread in threads:
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(thread, cores)
            if len(cores) == 1:
                taken = seconds(jax.devices())
        return taken

    seconds(None)  # First, since XLA counts the cores once.
    ratios = [on_one_core() / seconds(None) for _ in range(20)]
    return np.percentile(ratios, [25, 50, 75]).tolist()


def apart(function, *arguments, cores=1, flags="", **options):
    """Call one of the measurements above in a process of its own, pinned to its cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [sys.executable, __file__, json.dumps([function.__name__, arguments, options])],
        check=True, stdout=subprocess.PIPE, text=True, env=os.environ | {"XLA_FLAGS": flags},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )  # fmt: skip
    return json.loads(done.stdout.splitlines()[-1])


def table(caption, header, rows):
    print(f"{caption}\n\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    print(*(f"| {' | '.join(row)} |" for row in rows), "", sep="\n", flush=True)


def cells(found, name):
    if name not in found:
        return ["", ""]
    return [f"{found[name]['ns']:,.1f}", f"{found[name]['ns'] / found['C']['ns']:,.2f}"]


def main():
    full = apart(measure_beside_c, "native", True)
    held = apart(measure_beside_c, "x86-64-v3", False, flags="--xla_cpu_max_isa=AVX2")
    table(
        "Nanoseconds an observation on one core, with all of its instructions and with AVX2 alone:",
        ["k", "program", "ns", "times C", "ns, AVX2", "times C, AVX2", "PCS"],
        [
            [f"{k:,}", name, *cells(found, name), *cells(narrower, name), f"{row['pcs']:.3f}"]
            for (k, _, _), found, narrower in zip(SIZES, full, held, strict=True)
            for name, row in found.items()
        ],
    )

    low, middle, high = apart(measure_two_cores, cores=2)
    eui = apart(measure_rsjax, "eui", 19, 1000, 512, repeats=2)
    halving = apart(measure_rsjax, "halving", 100_000, 2_000_000, 1, repeats=1)
    rows = [
        [
            "two cores over one, in 20 adjacent pairs of runs",
            f"median {middle:.2f} times; quartiles {low:.2f} and {high:.2f}",
        ],
        ["EUI on the lotteries, budget 1,000", f"{eui['ns'] / 1e3:.1f} ms a replication"],
        [
            "sequential halving, k = 100,000, budget 2,000,000",
            f"{halving['ns'] * 2e-3:.1f} s a replication",
        ],
    ]
    table("Other measurements:", ["what", "measured"], rows)

    rows = []
    growing = [(200, 100_000, None), (200, 1_000_000, None)]
    growing += [
        (budget, 256, option)
        for option in (None, "checkpoints", "trace")
        for budget in (10_000, 100_000)
    ]
    for budget, replications, option in growing:
        row = apart(measure_rsjax, "ocba", 10, budget, replications, repeats=1, option=option)
        figures = (budget, replications, row["ns"], row["results_mb"], row["other_mb"])
        rows.append([option or "", *(f"{cell:,.0f}" for cell in figures)])
    header = [
        "recording",
        "budget",
        "replications",
        "ns an observation",
        "results, MB",
        "other peak memory, MB",
    ]
    table("OCBA at k = 10 as the work grows; checkpoints are 100 observations apart:", header, rows)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        name, arguments, options = json.loads(sys.argv[1])
        print(json.dumps(globals()[name](*arguments, **options)))
