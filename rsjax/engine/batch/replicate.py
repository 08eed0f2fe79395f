"""`replicate`: many independent runs as one compiled program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from rsjax.display.progress import progress_bar
from rsjax.engine.batch.batching import play_all
from rsjax.engine.batch.guard import is_differentiated, jumping_metrics, witness
from rsjax.engine.batch.programs import Device, Job
from rsjax.engine.batch.replications import Played, Replications
from rsjax.engine.batch.sizing import divide, usable_cores
from rsjax.engine.costs import costs_of
from rsjax.engine.faults import raise_on_failure
from rsjax.engine.keys import Keys
from rsjax.engine.limits import REPLICATIONS
from rsjax.engine.loop import play
from rsjax.engine.plan import Counts, Plan, Sampler, Seed, check_runnable, make_plan
from rsjax.engine.protocols import Policy, Problem, Result
from rsjax.engine.run import run
from rsjax.engine.status import warn_of
from rsjax.engine.stopping import Stopping, StoppingRule
from rsjax.numerics.arrays import as_size, cast_floats, concrete, is_traced, is_transformed
from rsjax.numerics.levels import as_level
from rsjax.numerics.random import as_key, fold_in, key_words
from rsjax.numerics.tracing.compiling import is_outermost
from rsjax.numerics.tracing.functions import Flat
from rsjax.numerics.tracing.promotion import standard_promotion


@standard_promotion
def replicate(
    problem: Problem | Sampler,
    policy: Policy | None = None,
    *,
    budget: ArrayLike | None = None,
    replications: int,
    key: Seed,
    checkpoints: Counts | None = None,
    trace: bool = False,
    stop: StoppingRule | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool | None = None,
) -> Replications:
    """Run a policy many times, and score each run against the truth.

    The runs are one compiled program, vmapped in chunks and spread over all cores or devices. It
    works under `jit` and `vmap`. A replication's random numbers depend only on the key and its
    index. A `PythonSimulator` is run one observation at a time. For a metric's slope, use
    `gradient`.

    Args:
        problem: A problem, or a jittable function from a key to a fresh one for each replication.
        policy: By default the recommended one.
        budget: As for `run`.
        replications: The number of runs.
        key: An int seed or a JAX key.
        checkpoints: Increasing parts of the budget after which to score each run on its way;
            the scores are in `.curves`.
        trace: Record every action and observation in `.results.trace`.
        stop: A jittable function of the current result that ends a run by returning True, such as
            `rs.selection.GoodSelection`. It is asked when `run` would ask it.
        chunk_size: Replications a device at a time; by default chosen for the back end.
        devices: By default all, including other hosts' under `jax.distributed`. A lone CPU
            device then uses every core; one that is named here uses one.
        progress: Whether to show a bar; by default, for long work on a terminal.

    Raises:
        ObservationError: A run met an unusable observation or estimate. Under `jit` or `vmap`,
            its metrics are NaN and its `status` is set instead.

    Example:
        >>> import rsjax as rs
        >>> problem = rs.catalog.normal_designs()
        >>> reps = rs.replicate(problem, rs.selection.OCBA(), budget=1000, replications=500, key=0)
        >>> bool(reps["pcs"].mean > 0.95), reps.results.counts.shape
        (True, (500, 10))
    """
    plan, example = make_plan(problem, policy, budget, trace=trace, stop=stop)
    check_runnable(example)
    count, words = REPLICATIONS.check(as_size(replications, "replications")), key_words(key)
    marks = None if checkpoints is None else _as_checkpoints(checkpoints, plan)
    if not example.source.jittable:
        if marks is not None or trace:
            raise ValueError("checkpoints and trace need a distribution or a JaxSimulator.")
        with progress_bar(count, "run", progress) as bar:
            found = _replicate_in_python(problem, policy, budget, stop, count, key, bar.update)
        return Replications(Played(*found, {}, None, words))
    if isinstance(plan.problem, Problem):  # Here it can still compute on the host.
        plan = plan._replace(problem=plan.problem.in_batch())
    plan = with_rule(plan, stop)
    job, chosen = Job(plan, words, marks), devices or jax.devices()
    size = None if chunk_size is None else as_size(chunk_size, "chunk_size")
    alone = not devices and len(chosen) == 1 and not is_transformed((plan, key))
    division = divide(job, count, chosen, usable_cores() if alone else 1, example.narrow, size)
    jumping, causes = jumping_metrics(plan.policy), (plan.policy, example.source)

    def played() -> Played:
        with progress_bar(count, "run", progress) as bar:
            outcome = play_all(job, count, division, chosen, bar.update)
        results = dataclasses.replace(outcome.result, names=example.source.names)
        if not is_traced(outcome):
            raise_on_failure(example, outcome.result, outcome.fault)
            warn_of(results.batch_cautions())
        moved = witness((outcome.result, causes))
        return Played(results, outcome.metrics, outcome.curves, marks, words, moved)

    if not is_outermost() and not is_transformed(None):  # Transformed, and yet about to compile.
        traced, names = jax.make_jaxpr(_metrics_of, return_shape=True)(Flat(job))
        if is_differentiated((causes, example.task, traced.consts)):
            return Replications._deferred(played, tuple(name for name in jumping if name in names))
    return Replications(played(), jumping)


def with_rule(plan: Plan, stop: StoppingRule | None) -> Plan:
    """The plan whose runs also end when `stop` says so."""
    return plan if stop is None else plan._replace(policy=Stopping(plan.policy, stop))


def _metrics_of(job: Flat) -> dict[str, Array]:
    return play(job.tree.plan, as_key(job.tree.words)).metrics


def _as_checkpoints(given: Counts, plan: Plan) -> Array:
    if is_traced(given):
        return jnp.asarray(given).astype(np.int32 if plan.funds is None else float)
    if plan.funds is None:
        marks = np.array(
            [as_size(mark, "each checkpoint", 0) for mark in np.ravel(given)], np.int32
        )
    else:
        marks = np.array([as_level(mark, "each checkpoint") for mark in np.ravel(given)])
    limit = concrete(plan.budget if plan.funds is None else plan.funds)
    if not len(marks) or np.any(np.diff(marks) <= 0) or (limit is not None and marks[-1] > limit):
        raise ValueError(f"checkpoints must increase and lie within the budget, but are {marks}.")
    return cast(Array, marks)


def _replicate_in_python(
    problem: Problem | Sampler,
    policy: Policy | None,
    budget: ArrayLike | None,
    stop: StoppingRule | None,
    count: int,
    key: Seed,
    advance: Callable[[int], object],
) -> tuple[Result, dict[str, Array]]:
    rows = []
    for index in range(count):
        own = fold_in(as_key(key), index)
        instance = problem if isinstance(problem, Problem) else problem(Keys.split(own).instance)
        result = run(instance, policy, budget=budget, key=own, stop=stop, progress=False)
        with jax.enable_x64(True):
            scores = cast_floats(instance, np.float64).score(None, cast_floats(result, np.float64))
            scores |= {} if costs_of(instance.task) is None else {"spent": result.spent}
            rows.append((result, {name: np.float64(value) for name, value in scores.items()}))
        advance(1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
