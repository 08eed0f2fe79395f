"""Writing observations down: one at a time as a run goes, or a finished table at once."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rsjax.inference.data import Data, Rows, Summary
from rsjax.inference.estimand import Estimand
from rsjax.inference.inputs.layout import KEPT_RUNS, outputs_in
from rsjax.inference.model import Follower, Index
from rsjax.numerics.arrays import Tree, put, take
from rsjax.numerics.tracing.control import like
from rsjax.stats.sketch import Points

_CHUNK = 8192  # One size for every table, so that a new file compiles nothing.
_MOST_EXPANDED = 5_000_000
_LEAST_ROOM = 128  # Few sizes of points, so that few programs are compiled.


def no_data(task: Estimand) -> Data:
    """The data before any observation."""
    blank = task.family.blank(task)
    summaries = jax.tree.map(lambda x: jnp.broadcast_to(x, (task.size, *x.shape)), blank)
    shape = (task.watched * task.head, task.width)
    room = jnp.full(shape, jnp.inf if task.paired else 0, task.dtype) if task.head else None
    reports = None
    if task.inputs is not None:
        reports = jnp.zeros((task.size * KEPT_RUNS, task.inputs.length(task.width)), task.dtype)
    return Data(summaries, task.family.start(task), room, input_runs=reports)


def learn(
    task: Estimand,
    data: Data,
    index: Int[Array, ""],
    y: Array,
    follower: Follower | None = None,
    draw: Int[Array, ""] | None = None,
    quiet: bool = False,
) -> tuple[Data, Summary, PyTree]:
    """Take an observation: the data, the summary yet to go in them, and the follower's view.

    Its `draw` says which runs it pairs with, if they may come in any order. It is `quiet` if no
    periodic refit can be due.
    """
    model, count = task.family, take(data.counts, index)
    if (reports := data.input_runs) is not None:
        place = jnp.where(count < KEPT_RUNS, index * KEPT_RUNS + count, len(reports))
        data = data._replace(input_runs=reports.at[place].set(y))
        y = outputs_in(task.inputs, task.outputs, y)
    data = with_first_runs(
        task, data, index, count if draw is None else jnp.where(draw < 0, count, draw), y
    )
    data = data._replace(memory=like(data.memory, model.observe(task, data.memory, index, y)))
    skips = quiet and model.refits_periodically(data)
    data, view = (data, None) if skips else model.refit(task, data, index, y, follower)
    return data, model.updated(task, take(data.summaries, index), index, y), view


def observed(task: Estimand, data: Data, index: Int[Array, ""], y: Array) -> Data:
    """The data with one more observation, when nothing reads the estimates before the end."""
    data, summary, _ = learn(task, data, index, y)
    return data._replace(summaries=put(data.summaries, index, summary))


def with_first_runs(task: Estimand, data: Data, index: Array, position: Array, y: Array) -> Data:
    """The data with those of some observations that are among an alternative's first."""
    if (runs := data.first_runs) is None:
        return data
    place = jnp.where(
        (position < task.head) & (index < task.watched), index * task.head + position, len(runs)
    )
    return data._replace(first_runs=runs.at[place].set(y.reshape(*place.shape, -1)))


def first_runs(task: Estimand, data: Data) -> Float[Array, "watched head d"] | None:
    """Each watched alternative's first observations, where the task keeps them."""
    return jax.tree.map(lambda x: x.reshape(task.watched, task.head, task.width), data.first_runs)


def of_table(task: Estimand, rows: Rows) -> Data:
    """The data of a finished table, in which every alternative has a row."""
    data = task.family.fit(task, rows) or _in_turn(task, rows)
    return data._replace(first_runs=_representatives(task, rows) if task.head else None)


def for_each_row(function: Callable[..., Array], task: Estimand, rows: Rows) -> np.ndarray:
    """`function(task, index, y)` for every row."""
    parts = [
        np.asarray(_mapped(function, task, index, y))[:size]
        for index, y, size in _chunks(task, rows)
    ]
    return np.concatenate(parts)


def _chunks(task: Estimand, rows: Rows) -> list[tuple[np.ndarray, np.ndarray, np.int32]]:
    shape = () if task.outputs is None else (task.width,)
    return [
        (
            np.resize(rows.alternative[first : first + _CHUNK].astype(np.int32), _CHUNK),
            np.resize(rows.values[first : first + _CHUNK], (_CHUNK, *shape)),
            np.int32(min(_CHUNK, len(rows.values) - first)),
        )
        for first in range(0, len(rows.values), _CHUNK)
    ]


@eqx.filter_jit
def _mapped(
    function: Callable[..., Array], task: Estimand, index: ArrayLike, y: ArrayLike
) -> Array:
    return jax.vmap(lambda *row: function(task, *row))(index, y)


def _in_turn(task: Estimand, rows: Rows) -> Data:
    repeats = np.round(rows.weights).astype(int)
    if np.any(repeats != rows.weights) or repeats.sum() > max(_MOST_EXPANDED, len(repeats)):
        raise ValueError(
            f"The {task.family.name} model takes runs one by one, so it cannot take these "
            "summaries. Leave out family=."
        )
    runs = Rows(*(np.repeat(column, repeats, axis=0) for column in rows))
    data = _start(task)
    for chunk in _chunks(task, runs):
        data = _observe_all(task, data, *chunk)
    return data


@eqx.filter_jit
def _start(task: Estimand) -> Data:
    data = no_data(task)._replace(first_runs=None)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), data)


@eqx.filter_jit
def _observe_all(task: Estimand, data: Data, index: PyTree, y: PyTree, size: ArrayLike) -> Data:
    return jax.lax.fori_loop(
        jnp.int32(0), size, lambda n, old: like(old, observed(task, old, index[n], y[n])), data
    )


def _representatives(task: Estimand, rows: Rows) -> Array:
    """Each alternative's runs at even ranks, whatever the table's order."""
    kept = np.zeros((task.watched, task.head, task.width))
    for index, own in zip(range(task.watched), by_alternative(rows), strict=False):
        size = min(task.head, round(own.weights.sum()))
        order = np.argsort(own.values[:, 0])
        ranks = (np.random.default_rng(0).permutation(size) + 0.5) / size
        below = np.cumsum(own.weights[order])
        chosen = order[np.searchsorted(below, ranks * below[-1])]
        kept[index, :size] = own.values[chosen]
    return jnp.asarray(kept.reshape(-1, task.width), task.dtype)


def by_alternative(rows: Rows) -> list[Rows]:
    """Each alternative's rows, in the table's order."""
    order = np.argsort(rows.alternative, stable=True)
    ends = np.cumsum(np.bincount(rows.alternative))
    return [Rows(*(column[part] for column in rows)) for part in np.split(order, ends[:-1])]


def as_points(task: Estimand, own: Rows) -> tuple[Points, Int[np.ndarray, " n"]]:
    """An alternative's distinct runs in order, and each row's place among them.

    So the order of the rows cannot even change the rounding.
    """
    runs = own.values[:, 0] if task.width == 1 else own.values
    runs, places = np.unique(runs, axis=0, return_inverse=True)
    runs, sizes = runs.reshape(len(runs), -1), np.bincount(places.ravel(), own.weights)
    room = _LEAST_ROOM
    while room < len(runs):
        room *= 8
    values = np.pad(runs.T, [(0, 0), (0, room - len(runs))], "edge")
    orders = None if task.outputs is None else np.argsort(values, stable=True).astype(np.int32)
    points = Points(values, np.pad(sizes, (0, room - len(runs))), np.False_, orders)  # type: ignore[arg-type]
    return points, places.ravel()


def by_quantity(
    task: Estimand, combine: Callable[[Array, Array], Array], kept: Tree, index: Index, new: Tree
) -> Tree:
    """What is `kept` for each quantity, with what is `new` of one alternative combined into it."""
    if task.quantities == 1:
        return jax.tree.map(combine, kept, new)
    row = index % task.quantities
    return put(kept, row, jax.tree.map(combine, take(kept, row), new))
