"""`run`: one policy, one problem, one result."""

import dataclasses
import functools
import os
from concurrent.futures import Executor
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, UInt32

from rsjax.engine.blocks import BlockPolicy
from rsjax.engine.costs import costs_of
from rsjax.engine.faults import raise_on_failure
from rsjax.engine.loop import Outcome, play
from rsjax.engine.plan import Plan, Seed, check_runnable, make_plan
from rsjax.engine.protocols import Policy, Problem
from rsjax.engine.status import warn_of
from rsjax.engine.stopping import StoppingRule
from rsjax.engine.study.failures import OnError, Remedy
from rsjax.engine.study.study import Study
from rsjax.engine.study.workers import Client, Driver
from rsjax.numerics.arrays import is_traced, is_transformed
from rsjax.numerics.random import as_key, key_words
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.numerics.tracing.precision import despite_stale_constants
from rsjax.numerics.tracing.promotion import standard_promotion


@Compiled
def _play_once(plan: Plan, words: UInt32[Array, "2"], devices: tuple[object, ...]) -> Outcome:
    return play(plan, as_key(words), devices=devices)


@standard_promotion
def run(
    problem: Problem,
    policy: Policy | None = None,
    *,
    budget: ArrayLike | None = None,
    key: Seed,
    trace: bool = False,
    path: str | os.PathLike | None = None,
    stop: StoppingRule | None = None,
    executor: Executor | Client | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    on_error: OnError = "raise",
    about: object = None,
    seconds: float | None = None,
) -> Any:
    """Spend a budget on a problem and return the decision.

    With a distribution or a `JaxSimulator` this is one compiled program, which works under `jit`
    and `vmap`. A `PythonSimulator`, `path`, `stop`, `seconds` or `on_error` makes it drive a
    `Study` instead.

    Args:
        problem: What to decide, and where observations come from.
        policy: By default the recommended one.
        budget: The number of observations, the first stage included; with `costs=`, the most to
            spend. With `seconds`, `stop` or a policy that stops by itself, an optional cap.
        seconds: The wall time after which no run starts. Those under way are waited for. Unless the
            problem has costs, each run's cost is its duration.
        key: An int seed or a JAX key.
        trace: Record every action and observation in `result.trace`.
        path: A journal to write, and to resume from if it exists.
        stop: A function of the current result that ends the run early by returning True.
        executor: An executor or a Dask `Client`, to run a `PythonSimulator` in parallel. Process
            pools must use "spawn".
        workers: How many observations to keep in flight; by default the executor's size, which
            is followed as it changes.
        progress: Whether to show a bar for a study; by default, for long work on a terminal.
        on_error: What to do when a run of the simulator fails: "raise", "retry" with new random
            numbers, or a number to record in its place (for several outputs, a dict or a tuple).
        about: Any JSON value to keep in the journal, for `rs.read_journal`.

    Returns:
        The result of the problem's kind. `print(result)` shows it as a table.

    Raises:
        ObservationError: An observation or an estimate was unusable. Under `jit` or `vmap`,
            `result.status` is set instead.
        SimulatorError: A `PythonSimulator` raised, returned NaN or lost its worker; or,
            whatever `on_error` says, it keeps failing.

    Example:
        >>> import numpyro.distributions as dist, numpy as np, rsjax as rs
        >>> problem = rs.Selection(dist.Normal(np.array([0.0, 1.0, 3.0]), 1.0))
        >>> int(rs.run(problem, rs.selection.OCBA(), budget=200, key=0).best)
        2
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a problem such as rs.Selection(...), not {problem!r}.")
    check_runnable(problem)
    if isinstance(executor, Client):  # A Dask client's own futures are of another kind.
        executor = executor.get_executor()
    if executor is not None and (problem.source.jittable or not hasattr(executor, "submit")):
        raise TypeError(
            "executor= takes a concurrent.futures.Executor or a Dask Client, and serves a "
            "PythonSimulator. Other sources are compiled, and rs.replicate spreads them over "
            "devices."
        )
    remedy = Remedy(on_error, problem)
    costs = costs_of(problem.task)
    is_open_ended = trace and costs is not None and costs.known is None
    needs_study = any(x is not None for x in (path, stop, seconds)) or not remedy.raises
    if needs_study or is_open_ended or not problem.source.jittable:
        study = Study(
            problem,
            policy,
            budget=budget,
            key=key,
            path=path,
            stop=stop,
            about=about,
            seconds=seconds,
        )
        Driver(study, progress, remedy).finish(executor, workers)
        return dataclasses.replace(study.result(), trace=study.trace if trace else None)
    plan, _ = make_plan(problem, policy, budget, trace=trace)
    shared = isinstance(plan.policy, BlockPolicy) and not is_transformed((plan, key))
    devices = tuple(jax.local_devices()) if shared else ()
    play_once = functools.partial(_play_once, brief=problem.narrow)
    outcome = despite_stale_constants(play_once, plan._replace(alone=True), key_words(key), devices)
    if not is_traced(outcome):
        raise_on_failure(problem, outcome.result, outcome.fault)
    result = dataclasses.replace(outcome.result, names=problem.source.names)
    warn_of(result.cautions())
    return result
