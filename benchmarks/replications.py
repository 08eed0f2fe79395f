"""`replicate` beside C, NumPy and sim-tools; across cores; and as the work grows.

Each measurement runs in a fresh process, pinned to its cores, and calls only the public API. On a
machine with an accelerator, rsjax's rows run there.
"""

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


def measure_rsjax(name, k, budget, replications, cores=1, repeats=3, option=None, cache=None):
    import jax

    jax.config.update("jax_num_cpu_devices", cores)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
    import rsjax as rs

    problem, policy = workload(name, k)
    options = {
        "trace": {"trace": True},
        "checkpoints": {"checkpoints": np.arange(100, budget, 100)},
    }.get(option, {})

    def replicate(count):
        return rs.replicate(problem, policy, budget=budget, replications=count, key=0, **options)

    # The first call is as short as it can be while compiling the same program.
    compile_time, _ = best_of(1, lambda: replicate(min(replications, 256 * cores)))
    ready = time.time()
    seconds, reps = best_of(repeats, lambda: replicate(replications))
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(reps))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {
        "ns": seconds / (budget * replications) * 1e9,
        "pcs": reps["pcs"].mean,
        "first": compile_time,
        "ready": ready,
        "results_mb": kept / 1e6,
        "other_mb": (peak - kept) / 1e6,
        "backend": jax.default_backend(),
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


def pinned(command, cores=1):
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )  # fmt: skip
    return done.stdout


def apart(function, *arguments, **options):
    """Call one of the measurements above in a process of its own."""
    launched, call = time.time(), json.dumps([function.__name__, arguments, options])
    found = json.loads(
        pinned([sys.executable, __file__, call], options.get("cores", 1)).splitlines()[-1]
    )
    return found | {"since_launch": found.get("ready", launched) - launched}


def measure_c(folder, k, budget, replications):
    program, source = Path(folder) / "ocba", Path(__file__).with_name("ocba.c")
    subprocess.run(
        ["gcc", "-O3", "-march=native", "-ffast-math", source, "-o", program, "-lm"], check=True
    )
    runs = [pinned([program, k, budget, replications]).split() for _ in range(3)]
    return {"ns": min(float(ns) for _, ns in runs), "pcs": float(runs[0][0])}


def in_turns(measurements, figure="ns"):
    """Each measurement's best of five turns, so that a slow spell of the machine favours none."""
    turns = [{name: measure() for name, measure in measurements.items()} for _ in range(5)]
    return {
        name: min((turn[name] for turn in turns), key=lambda row: row[figure])
        for name in measurements
    }


def measure_two_cores(cores):
    """Time on one device over time on two, in adjacent pairs, since each core's speed drifts."""
    import jax

    jax.config.update("jax_num_cpu_devices", cores)
    import rsjax as rs

    def seconds(devices):
        options = {"budget": 1000, "replications": 10_000, "key": 0, "devices": devices}
        return best_of(1, lambda: rs.replicate(*workload("ocba", 10), **options))[0]

    ratios = [seconds(jax.devices()[:1]) / seconds(jax.devices()) for _ in range(41)][1:]
    return {"quartiles": np.percentile(ratios, [25, 50, 75]).tolist()}


def start_up(folder=None):
    """A first small result from a new process, with or without a cache of compiled programs."""
    return apart(measure_rsjax, "ocba", 10, 1000, 256, cores=2, repeats=1, cache=folder)


def table(caption, header, rows):
    print(f"{caption}\n\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    print(*(f"| {' | '.join(row)} |" for row in rows), "", sep="\n", flush=True)


def speed_table(caption, found):
    rows = [
        [
            name,
            f"{row['ns']:,.1f}",
            f"{row['ns'] / found['C']['ns']:,.2f}",
            f"{row['pcs']:.3f}",
            f"{row['first']:.1f}" if "first" in row else "",
        ]
        for name, row in found.items()
    ]
    table(caption, ["program", "ns an observation", "times C", "PCS", "first call, s"], rows)


def main():
    small, large = (10, 1000, 10_000), (100, 5000, 1024)
    with tempfile.TemporaryDirectory() as folder:
        c, rsjax = functools.partial(measure_c, folder), functools.partial(apart, measure_rsjax)
        found = in_turns(
            {
                "C": lambda: c(*small),
                "rsjax, OCBA": lambda: rsjax("ocba", *small),
                "rsjax, OCBA, two cores": lambda: rsjax("ocba", *small, cores=2),
                "rsjax, UOCBA on a nonlinear utility": lambda: rsjax("uocba", *small),
                "rsjax, the default policy": lambda: rsjax("default", *small),
                "NumPy over replications": lambda: apart(measure_numpy, 10, 1000, 2000),
                "sim-tools": lambda: apart(measure_sim_tools, 10, 1000, 10),
            }
        )
        backend = found["rsjax, OCBA"]["backend"]
        speed_table(
            f"k = 10, budget 1,000, 10,000 replications (2,000 for NumPy, 10 for sim-tools); "
            f"rsjax on the {backend}:",
            found,
        )
        wide = in_turns({"C": lambda: c(*large), "rsjax, OCBA": lambda: rsjax("ocba", *large)})
        speed_table("k = 100, budget 5,000, 1,024 replications:", wide)
        starts = in_turns({"cold": start_up, "cached": lambda: start_up(folder)}, "since_launch")

    low, middle, high = apart(measure_two_cores, cores=2)["quartiles"]
    eui = apart(measure_rsjax, "eui", 19, 1000, 512, repeats=2)
    halving = apart(measure_rsjax, "halving", 100_000, 2_000_000, 1, repeats=1)
    rows = [
        [
            "two cores over one, in 40 adjacent pairs of runs",
            f"median {middle:.2f} times; quartiles {low:.2f} and {high:.2f}",
        ],
        [
            "from starting Python to a first result, two cores",
            f"{starts['cold']['since_launch']:.1f} s",
        ],
        ["the same, from the persistent cache", f"{starts['cached']['since_launch']:.1f} s"],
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
        cells = (budget, replications, row["ns"], row["results_mb"], row["other_mb"])
        rows.append([option or "", *(f"{cell:,.0f}" for cell in cells)])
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
