"""What is asked of XLA's CPU compiler, program by program. No option is set for the process."""

import functools
import os
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

Output = TypeVar("Output")
Options = dict[str, str | int | bool]

# XLA compiles in 32 parts, however few cores can take them, and each has a fixed cost.
_PARTS: Options = {"xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32)}
_FOR_LANES: Options = _PARTS | {
    # The first would split a step's microsecond kernels among threads, which doubles their time.
    # The second would remove the barriers with which the lanes keep a value from being repeated.
    # The third would make a small loop one kernel, and abort the process if that held a barrier.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
    "xla_cpu_prefer_vector_width": 512,
    # That library's calls cost more than a short reduction does, and stop fusion around it.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_FOR_BRIEF_WORK: Options = _PARTS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_LEVEL = "xla_backend_optimization_level"
# It is nearly twice as quick, where XLA still has it. It vectorises less, which one run can spare.
_OLDER_GENERATOR: Options = {"xla_cpu_use_fusion_emitters": False}


def _probe(options: Options) -> str | None:
    """A barrier as the CPU compiles it, or None if this version of XLA refuses an option."""
    barrier = jax.jit(jax.lax.optimization_barrier, compiler_options=options)
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            return barrier.lower(np.int32(0)).compile().as_text()
    except jax.errors.JaxRuntimeError:
        return None


@functools.cache
def options_for_lanes() -> Options | None:
    """The options that `lanes.Target.CPU` needs, if they have their effect."""
    return _FOR_LANES if "opt-barrier" in (_probe(_FOR_LANES) or "") else None


@functools.cache
def options_for_brief_work(level: int = 1) -> Options | None:
    """Options for a program that takes far longer to compile than to run.

    A level of optimisation that the process has chosen by then is left as it is.
    """
    if jax.default_backend() != "cpu":
        return None
    is_chosen = _LEVEL in os.environ.get("XLA_FLAGS", "")
    is_chosen |= jax.config.values.get("jax_disable_most_optimizations", False)
    options = _FOR_BRIEF_WORK if is_chosen else _FOR_BRIEF_WORK | {_LEVEL: level}
    return next(filter(_probe, (options | _OLDER_GENERATOR, options)), None)


def is_for_cpu() -> bool:
    """Whether a program traced now will presumably run on a CPU. Only speed may depend on it."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def is_outermost() -> bool:
    """Whether no transformation is running. Arguments cannot say: a closure may hold a tracer."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


class Compiled(Generic[Output]):
    """`eqx.filter_jit`, which compiles sooner when its caller says that the work is `brief`.

    If it is also `slight`, a few thousand operations, the code is not optimised at all.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        @functools.cache
        def quick(level: int) -> Callable[..., Output]:
            return eqx.filter_jit(function, compiler_options=options_for_brief_work(level))  # type: ignore[call-overload]

        self._usual, self._quick = eqx.filter_jit(function), quick

    def __call__(self, *arguments: PyTree, brief: bool = True, slight: bool = False) -> Output:
        # Only the outermost program may have options.
        is_quick = brief and is_outermost()
        return (self._quick(0 if slight else 1) if is_quick else self._usual)(*arguments)
