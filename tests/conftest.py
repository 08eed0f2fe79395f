"""Tests run in float32, JAX's default, unless they ask for `x64` or `precision`."""

import contextlib
import os

import jax
import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """Runs the test in both precisions, and gives the dtype."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def compilations():
    """`with compilations() as seen:` lists the programs that XLA compiles inside the block."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listener(event, duration, **details):
            if event == "/jax/core/compile/backend_compile_duration":
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listener)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listener)

    return watch


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()
