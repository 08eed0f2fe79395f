"""Several devices, several processes, other back ends, and the persistent cache."""

import functools
import json
import os
import re
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.engine.batch.programs import Job, Style, play_chunk
from rsjax.engine.plan import make_plan
from rsjax.numerics.random import key_words
from rsjax.numerics.tracing.functions import Flat
from tests.engine.kinds import small_problems

ROOT = Path(__file__).parents[3]


def start(script, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    # A proxy would carry loopback traffic off the machine.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.mark.slow
def test_every_kind_gives_the_same_results_on_four_devices():
    script = """
        import json, jax
        jax.config.update("jax_num_cpu_devices", 4)
        import rsjax as rs
        from tests.engine.kinds import small_problems
        found = {}
        for name, (problem, policy, budget) in small_problems().items():
            options = {"budget": budget, "replications": 13, "key": 0, "chunk_size": 2}
            reps = rs.replicate(problem, policy, **options)
            found[name] = {metric: reps[metric].values.tolist() for metric in reps}
        print(json.dumps([jax.device_count(), found]))
    """
    ((devices, found),) = finish(start(script))
    assert devices == 4
    for name, (problem, policy, budget) in small_problems().items():
        reps = rs.replicate(problem, policy, budget=budget, replications=13, key=0)
        for metric in reps:
            np.testing.assert_allclose(
                found[name][metric], reps[metric].values, rtol=1e-3, atol=1e-6
            )


@pytest.mark.slow
def test_two_processes_each_get_the_whole_result():
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo binds to the host's name, which is not a loopback address here.")
    script = """
        import json, sys, jax
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address, 2, int(sys.argv[2]),
            coordinator_bind_address=address, cluster_detection_method="deactivate",
        )
        import rsjax as rs
        problem, policy = rs.catalog.normal_designs(), rs.selection.OCBA()
        reps = rs.replicate(problem, policy, budget=99, replications=37, key=0)
        print(json.dumps([jax.device_count(), reps.results.counts.tolist()]))
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = finish(start(script, port, 0), start(script, port, 1))
    alone = rs.replicate(
        rs.catalog.normal_designs(), rs.selection.OCBA(), budget=99, replications=37, key=0
    )
    assert outputs == [[2, alone.results.counts.tolist()]] * 2


@pytest.mark.parametrize(
    "name",
    [
        "selection",
        "feasibility",
        "multiattribute",
        "bandit",
        pytest.param("surface", marks=pytest.mark.slow),
    ],
)
def test_the_program_lowers_for_accelerators_without_callbacks(name):
    problem, _, budget = small_problems()[name]
    job = Flat(Job(make_plan(problem, None, max(budget, 12))[0], key_words(0), None))

    def program(arrays, indices):
        outcome = functools.partial(play_chunk, style=Style())(
            jax.tree.unflatten(structure, arrays), indices
        )
        return jax.tree.leaves(outcome)

    arrays, structure = jax.tree.flatten(job)
    exported = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(
        arrays, np.arange(8, dtype=np.int32)
    )
    calls = re.findall(r"custom_call @(\S+?)\(", exported.mlir_module())
    assert exported.platforms == ("cuda", "tpu")
    assert not [name for name in calls if re.search("callback|lapack|cpu", name)]


@pytest.mark.slow
def test_import_is_inert_and_the_persistent_cache_serves_replicate(tmp_path):
    script = """
        import json, sys, jax
        settings = dict(jax.config.values)
        import rsjax as rs
        assert settings == {name: jax.config.values[name] for name in settings}
        assert not {"matplotlib", "pandas"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 1)  # This raises once a back end has started.
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        problem = rs.catalog.normal_designs()
        rs.replicate(problem, rs.selection.Equal(), budget=20, replications=4, key=0)
        kinds = ("/jax/compilation_cache/cache_hits", "/jax/compilation_cache/cache_misses")
        print(json.dumps([events.count(kind) for kind in kinds]))
    """
    (first,), (second,) = finish(start(script, tmp_path)), finish(start(script, tmp_path))
    assert first[1] > 0
    assert second == [sum(first), 0]
