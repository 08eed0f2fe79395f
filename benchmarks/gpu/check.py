"""Compile every kind's program for an H100, with no card, and count what one step asks of it.

It fails on a conditional or a host callback inside a step, and on more launches or more loops of
unknown length than `recorded.json` has. `--record` writes that file instead.
"""

import argparse
import collections
import json
import re
import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies
from kinds import kinds

import rsjax as rs

RECORD = Path(__file__).with_name("recorded.json")
# XLA fuses by size. Launches set a card's pace at this one, and memory at much larger ones.
CHUNK = 16_384
KIB = 1024
# The card's published properties, in the form that XLA reads.
H100 = f"""
    platform_name: "CUDA"
    device_description_str: "NVIDIA H100 80GB HBM3"
    runtime_version {{ major: 12 minor: 9 }}
    dnn_version_info {{ major: 9 }}
    gpu_device_info {{
        cuda_compute_capability {{ major: 9 }}
        core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
        threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
        block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        registers_per_block_limit: 65536  registers_per_core_limit: 65536
        shared_memory_per_block: {48 * KIB}  shared_memory_per_block_optin: {227 * KIB}
        shared_memory_per_core: {228 * KIB}  l2_cache_size: {50 * KIB**2}
        device_memory_size: {79 * KIB**3}  memory_bandwidth: 3350000000000
    }}
"""


def compiled_text(problem, policy, budget):
    def metrics(seed):
        sizes = {"replications": CHUNK, "chunk_size": CHUNK}
        reps = rs.replicate(problem, policy, budget=budget, key=seed, **sizes)
        return [reps[name].mean for name in reps]

    (card,) = topologies.get_topology_desc(
        "h100", "cuda", target_config=H100, topology="1x1x1"
    ).devices
    seed = jax.ShapeDtypeStruct((), np.int32, sharding=jax.sharding.SingleDeviceSharding(card))
    return jax.jit(metrics).lower(seed).compile({"xla_gpu_autotune_level": 0}).as_text()


def census(text):
    """What the engine's step holds, its inner loops included, and the steps between two waits."""
    bodies = {}
    for block in text.split("\n}\n"):
        head, *lines = block[block.rfind("\n\n") + 1 :].strip().splitlines() or [""]
        bodies[head.split(" ")[0]] = lines

    def body_of(loop):
        return bodies[re.search(r"body=([^,\s]+)", loop)[1]]

    def count(lines):
        found = collections.Counter()
        for line in lines:
            if " while(" in line:
                found += count(body_of(line))
                found["loops of unknown length"] += "known_trip_count" not in line
            found["launches"] += bool(re.search(r" (fusion|custom-call|copy|sort)\(", line))
            found["conditionals"] += " conditional(" in line
            found["callbacks"] += bool(re.search(r'custom_call_target="[^"]*callback', line))
        return found

    loops = [line for lines in bodies.values() for line in lines if " while(" in line]
    (outer,) = (line for line in loops if re.search(r'op_name="[^"]*steps\)?/while"', line))
    inner = [line for line in loops if re.search(r'op_name="[^"]*/stride/while"', line)]
    if not inner:
        return count(body_of(outer)), 1
    stride = int(re.search(r'"known_trip_count":\{"n":"(\d+)"', inner[0])[1])
    found, rest = count(body_of(inner[0])), count(body_of(outer))
    # A period ends in one whole step, whose launches are shared.
    if inner[0] not in body_of(outer):
        stride += 1
        spread = found["launches"] * (stride - 2) + rest["launches"]
        found["launches"] = -(-spread // stride)
    return found, stride


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the kinds to compile; by default all")
    parser.add_argument("--record", action="store_true", help="accept the present counts")
    arguments, recorded, faults = parser.parse_args(), json.loads(RECORD.read_text()), []
    print("| problem | launches a step | inner loops of unknown length | steps in a stride |")
    print("| --- " * 4 + "|")
    for name, case in kinds().items():
        if arguments.names and name not in arguments.names:
            continue
        found, stride = census(compiled_text(*case))
        counts = {what: found[what] for what in ("launches", "loops of unknown length")}
        print(f"| {name} | {' | '.join(map(str, counts.values()))} | {stride} |", flush=True)
        if arguments.record:
            recorded[name] = counts | {"stride": stride}
            RECORD.write_text(json.dumps(recorded, indent=2) + "\n")
        limits = {"conditionals": 0, "callbacks": 0} | {
            what: recorded[name][what] for what in counts
        }
        faults += [
            f"{name}: {found[what]} {what} in a step, where at most {most} are allowed."
            for what, most in limits.items()
            if found[what] > most
        ]
        if stride < recorded[name]["stride"]:
            faults.append(f"{name}: the host is now asked every {stride} steps.")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
