"""`analyze`: the decision that a table of finished runs supports."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Int

from rsjax.engine.limits import Limit
from rsjax.engine.protocols import Trace
from rsjax.engine.status import ObservationError, Status, warn_of
from rsjax.inference import records
from rsjax.inference.cases import with_cases
from rsjax.inference.choice import Known, Origin, Ranges, for_table, specified
from rsjax.inference.criteria import Criterion, NamedCriteria, named_criteria
from rsjax.inference.data import Data, Rows
from rsjax.inference.marginals import is_binary
from rsjax.inference.priors import Given
from rsjax.inference.series.model import as_series
from rsjax.inference.series.order import notes_on_order
from rsjax.inference.summaries import dispersed, for_moments
from rsjax.numerics.arrays import cast_floats, to_host
from rsjax.numerics.tracing.compiling import Compiled
from rsjax.numerics.tracing.precision import despite_stale_constants
from rsjax.numerics.tracing.promotion import standard_promotion
from rsjax.ranking.result import ModelledResult, summarise
from rsjax.ranking.task import Task
from rsjax.selection.problem import posed
from rsjax.selection.result import SelectionResult
from rsjax.stats.observed import Joint, Observed
from rsjax.tables import Runs, read_runs
from rsjax.tables.cells import folded
from rsjax.tables.runs import Names

_FEW_RUNS = 5
_ALTERNATIVES = Limit(
    10_000, "alternatives in a table", "Check that by= names the column of alternatives."
)
_RUNS = Limit(2**31 - 1, "runs in a table", "Check the column of counts or trials.")


@standard_promotion
def analyze(
    table: object,
    *,
    by: Names = None,
    output: Names = None,
    utility: Criterion | None = None,
    minimize: bool = False,
    subject_to: NamedCriteria = None,
    replication: str | None = None,
    top: int = 1,
    family: object = None,
    known: Known = (),
    prior: Given = None,
    output_range: Ranges = None,
    series: bool = False,
    warm_up: int | None = None,
    **reading: Any,
) -> SelectionResult:
    """Select the best alternative from runs that are already made. It computes in float64.

    Unless a family, a prior or an option of `rs.Empirical` says otherwise, each utility is exactly
    that of its alternative's rows, with NumPy's default quantile, and the best is selected.

    Args:
        table: A DataFrame, the path of a CSV, TSV or spreadsheet file, or `rs.tables.Runs`.
        by: The column, or columns, that name each row's alternative.
        output: The column that the utility is of. A utility or a constraint may also read any
            column by name, as `y["cost"]`.
        utility: As for `Selection`; by default the mean.
        minimize: Prefer the smallest utility.
        subject_to: Constraints by name, as for `Selection`.
        replication: A column of seeds, instances or blocks that the alternatives share, to pair
            their runs. A utility is adjusted for any such cases that its alternative missed.
        top: How many alternatives to select.
        family: As for `Selection`, as are `known`, `prior` and `output_range`.
        series: Take each alternative's rows, in order, as successive outputs of one long run, and
            judge its steady state.
        warm_up: How many rows of each such run to drop. By default that is found from them.
        **reading: `layout`, `sheet`, a summary's columns and the like; see `rs.tables.read_runs`.

    Raises:
        TableError: The table cannot be read, or can be read in two ways.

    Example:
        >>> table = {"plan": ["a", "b"] * 5, "cost": [3, 5, 4, 6, 3, 7, 2, 5, 3, 6]}
        >>> result = rs.analyze(table, minimize=True)
        >>> result.names[result.best], result.utilities.round(6).tolist()
        ('a', [3.0, 5.8])
    """
    constraints = named_criteria(subject_to, "subject_to", "constraint")
    criteria: dict[str, Any] = {"": utility, **constraints}
    with jax.enable_x64(True):
        asked = {name: _outputs_read(criterion) for name, criterion in criteria.items()}
    wanted = list(dict.fromkeys(name for names in asked.values() for name in names))
    main = output if output is not None else asked[""] or None
    runs = table if isinstance(table, Runs) else None
    runs = runs or read_runs(
        table, by=by, output=main, also=wanted, replication=replication, **reading
    )
    if (model := as_series(series, warm_up)) and runs.weights is not None:
        raise ValueError("series=True needs a row for each output, which a summary does not have.")
    _ALTERNATIVES.check(len(runs.names))
    counts = np.round(np.bincount(runs.index, runs.weights))
    _RUNS.check(int(counts.sum()))
    counts = counts.astype(np.int32)
    outputs = _as_asked(runs.outputs, wanted) if wanted else None
    if outputs is not None:
        criteria = {n: c if asked[n] else _OfOutput(c, outputs[0]) for n, c in criteria.items()}
    elif len(runs.outputs) > 1:
        outputs = runs.outputs
    if prior is not None and family is None and outputs is None and np.all(is_binary(runs.values)):
        family = dist.Bernoulli
    with jax.enable_x64(True):
        origin, goal = Origin(outputs, runs.paired, series=model), criteria.pop("")
        task = posed(len(runs.names), origin, goal, None, minimize, top, criteria)
        specify = functools.partial(specified, task, origin, known=known, prior=prior)
        task = specify(family, output_range=output_range)
        if runs.moments_only:
            task = for_moments(task, family is not None, specify)
        task = cast_floats(for_table(task), jnp.float64)
        result = despite_stale_constants(_decided, task, runs)
    notes = (*runs.notes, *result.notes, *_too_few(runs.names, counts))
    if runs.weights is None and not runs.paired:
        rows = Rows(runs.index, runs.values, np.ones(len(runs.index)))
        notes += tuple(notes_on_order(rows, runs.names, series))
    if series:
        result = dataclasses.replace(result, trace=Trace(runs.index, runs.values))  # type: ignore[arg-type]
    total = dict.fromkeys(("samples", "spent"), int(counts.sum()))
    result = dataclasses.replace(result, names=runs.names, counts=counts, notes=notes, **total)
    warn_of(result.cautions())
    return result


def _decided(task: Task, runs: Runs) -> SelectionResult:
    weights, names = np.ones(len(runs.index)) if runs.weights is None else runs.weights, runs.names
    rows = Rows(runs.index, runs.values, weights)
    if (refused := np.flatnonzero(~records.for_each_row(Task.accepts, task, rows))).size:
        y, name = np.squeeze(rows.values[refused[0]]), names[rows.alternative[refused[0]]]
        raise ObservationError(f"Observed {y} for {name}. {Status.IMPOSSIBLE_OBSERVATION.message}")
    if runs.dispersion is not None:
        rows = dispersed(task, rows, runs.dispersion)
    data, notes = records.of_table(task, rows), list[str]()
    if runs.paired:
        data, notes = with_cases(task, data, rows, runs.case_numbers())
    result = to_host(_summarised(task, data, brief=task.size <= 256))
    if np.any(undefined := result._undefined()):
        raise ObservationError(
            f"The utility, or a constraint, is NaN on the runs of {names[np.argmax(undefined)]}. "
            "Define it for such samples, or make more runs."
        )
    if not result.ok:
        raise ObservationError(Status(int(result.status)).message)
    result = dataclasses.replace(result, notes=tuple(notes))
    return _with_ties_broken(cast(SelectionResult, result), names)


@Compiled
def _summarised(task: Task, data: Data) -> ModelledResult:
    finished = task.family.finish(task, data)
    return summarise(task, finished, lambda found: found.value[:, 0], jax.random.key(0))


def _with_ties_broken(result: SelectionResult, names: tuple[str, ...]) -> SelectionResult:
    """Among equal estimates, prefer the better posterior mean and then the earlier name.

    So the order of the table does not decide.
    """
    found = result._posterior.evidence
    allowed = True if result.feasible is None else result.feasible
    if np.min(result.best) < 0:
        return result
    value = np.where(allowed, found.value[:, 0], -np.inf)
    centre, ranks = np.asarray(found.centre), result._posterior.ranked
    if ranks is not None:
        means = result._posterior.task.sign * ranks.average(ranks.values)
        centre = np.where(ranks.discrete, means, centre)
    centre = np.nan_to_num(centre[:, 0], posinf=0, neginf=0)
    centre = np.round(centre / (np.abs(centre).max() or 1), 12)  # Sums round by their order.
    order = np.lexsort((np.array(names), -centre, -value))
    best = order[: result.best.size].reshape(result.best.shape).astype(np.int32)
    return dataclasses.replace(result, best=cast(Array, best))


def _too_few(names: tuple[str, ...], counts: Int[np.ndarray, " k"]) -> list[str]:
    few = [names[index] for index in np.flatnonzero(counts < _FEW_RUNS)]
    others = f" and {len(few) - 5:,} more" if few[5:] else ""
    return [
        f"There are fewer than {_FEW_RUNS} runs of {', '.join(few[:5])}{others}, too few to judge "
        "how much they vary. Make more before relying on the intervals."
    ] * bool(few)


def _as_asked(found: tuple[str, ...], wanted: list[str]) -> tuple[str, ...]:
    """The outputs as the criteria spell them, which need not be as the headers do."""
    spelling = {folded(name): name for name in wanted}
    return tuple(name if name in wanted else spelling.get(folded(name), name) for name in found)


class _OfOutput(eqx.Module):
    """A criterion that was written for one output, among several."""

    criterion: Callable[..., ArrayLike] | None
    output: str = eqx.field(static=True)

    def __call__(self, y: Joint) -> ArrayLike:
        own = y[self.output]
        return own.mean if self.criterion is None else self.criterion(own)


class _Listener:
    """Stands in for several outputs, and notes the names that it is asked for."""

    def __init__(self, answer: object, names: list[str]) -> None:
        self.answer, self.names = answer, names

    def __getitem__(self, name: object) -> object:
        self.names += [name] if isinstance(name, str) else []
        return self.answer

    def expect(self, function: Callable[..., ArrayLike]) -> ArrayLike:
        return function(_Listener(jnp.ones(()), self.names))


def _outputs_read(criterion: Criterion | None) -> list[str]:
    """The columns that a criterion reads by name; none if it takes one output's distribution."""
    if not callable(criterion):
        return [criterion] if isinstance(criterion, str) else []
    names: list[str] = []

    def listen(ones: Array) -> object:
        return criterion(_Listener(Observed(ones, ones / 4, ones.sum()), names))

    # A criterion of one output fails here. A broken one fails again later, with its own message.
    with contextlib.suppress(Exception):
        jax.eval_shape(listen, np.ones(4))
    return list(dict.fromkeys(names))
