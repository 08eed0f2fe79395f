"""A finished table whose runs share cases: seeds, instances, questions or blocks.

A run's pseudo-value is its alternative's estimate plus its influence on that estimate, so for a
mean it is the run itself. Errors come from the pseudo-values of whole cases, over all the rows.
Where alternatives have missed cases, `blocks.py` also adjusts the estimates for which they had.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.inference import records
from rsjax.inference.blocks import fit_blocks
from rsjax.inference.data import Data, Estimates, Paired, Rows, Scores
from rsjax.inference.estimand import Estimand
from rsjax.inference.joint import scores_of
from rsjax.inference.order_statistics import reads_order_statistics, roughness
from rsjax.inference.pairing import can_be_paired, influence_of, unshared_variance
from rsjax.numerics.tracing.compiling import Compiled

# The most estimates, and cells of estimates by cases, whose tables are made.
_MOST_ESTIMATES, _MOST_CELLS = 2048, 2**24


def with_cases(
    task: Estimand, data: Data, rows: Rows, cases: Int[np.ndarray, " n"]
) -> tuple[Data, list[str]]:
    """The data with what the shared cases say, and notes on anything that they changed."""
    cases, width = np.unique(cases, return_inverse=True)[1], len(task.signs)
    shape, cells = (task.size, cases.max() + 1), rows.alternative * (cases.max() + 1) + cases
    is_plain = len(np.unique(cells)) == len(cells) == np.prod(shape)
    if not can_be_paired(task):
        return data, _unpaired(is_plain, "This model, or a prior, takes runs as independent")
    if task.size * width > _MOST_ESTIMATES or width * np.prod(shape) > _MOST_CELLS:
        return data, _unpaired(False, "There are too many alternatives and cases to pair")
    (psi, rough), sizes = _influences(task, rows), np.bincount(cells, minlength=np.prod(shape))
    totals = np.stack([np.bincount(cells, column, len(sizes)) for column in psi.T])
    z = (totals / np.maximum(sizes, 1)).reshape(width, *shape)
    (own, scores), present = jax.device_get(_own_estimates(task, data)), sizes.reshape(shape) > 0
    apart = unshared_variance(scores, present.sum(axis=1)[:, None]) + np.zeros(own.value.shape)
    if is_plain:
        covariance = _of_full_table(z, rough) + np.diag(apart.ravel())
        return data._replace(paired=Paired(_correlation(covariance))), []
    # A constant for each alternative passes straight through the fit, so it is added afterwards.
    if (fit := fit_blocks(z, present)) is None:
        return data, _unpaired(False, "Too few cases are shared to pair the runs")
    n = np.bincount(rows.alternative)[:, None]
    shown = np.stack([np.bincount(rows.alternative, column**2) for column in psi.T], axis=1)
    # What the model allows for beyond the runs' own spread, as for a rate with no failure yet.
    unseen = np.maximum(own.variance - shown / (n * np.maximum(n - 1, 1)), apart)
    covariance = fit.covariance + np.diag(np.where(unseen < np.inf, unseen, 0).ravel())
    covariance += (rough := rough.reshape(len(covariance), -1)) @ rough.T
    ends = (-np.inf, np.inf) if scores is None else (scores.low, scores.high)
    adjusted = own._replace(
        value=np.clip(own.value + fit.means, *ends),
        variance=np.where(unseen < np.inf, np.diag(covariance).reshape(-1, width), np.inf),
        degrees_of_freedom=np.minimum(own.degrees_of_freedom, fit.freedom[:, None]),
        centre=np.clip(own.centre + fit.means, *ends),
    )
    notes = [
        f"The alternatives did not all have the same cases: {np.sum(~present):,} of their "
        f"{present.size:,} cells are empty. Each utility is adjusted, by least squares, for the "
        "cases that it missed. That supposes that a case moves all alternatives alike."
    ] * (not present.all())
    return data._replace(paired=Paired(_correlation(covariance), adjusted)), notes


def _of_full_table(
    z: Float[np.ndarray, "c k t"], rough: Float[np.ndarray, "k c shifts"]
) -> Float[np.ndarray, "k*c k*c"]:
    """The estimates' covariance when every alternative has had every case once."""
    rows = z.swapaxes(0, 1) / np.sqrt(z.shape[2] * max(z.shape[2] - 1, 1))
    # Only the correlation is kept, so a bend that all alternatives have must not add to it.
    sd = np.linalg.norm(rows, axis=2, keepdims=True)
    rough = rough - sd * np.mean(rough / np.where(sd > 0, sd, np.inf), axis=0)
    rows = np.concatenate([rows, rough], axis=2).reshape(sd.size, -1)
    return rows @ rows.T


def _unpaired(is_harmless: bool, reason: str) -> list[str]:
    return [
        f"{reason}, so each alternative is judged on its own runs. If some had easier cases, or "
        "the same case more than once, the result may be wrong."
    ] * (not is_harmless)


def _correlation(covariance: Float[np.ndarray, "m m"]) -> Float[Array, "m m"]:
    """`correlation_of` on the host, since that takes a slice for each of thousands of rows."""
    sd = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    found = np.clip(covariance / sd / sd[:, None], -1, 1)
    return jnp.asarray(np.where(np.eye(len(sd), dtype=bool), 1, found))


def _influences(
    task: Estimand, rows: Rows
) -> tuple[Float[np.ndarray, "n c"], Float[np.ndarray, "k c shifts"]]:
    """Each row's influence on its alternative's unsigned criteria, and any `roughness` of those."""
    is_rough = reads_order_statistics(task) and "smoothing" not in task.family.adjustments
    parts, rough, none = [], [], np.zeros((len(task.signs), 1))
    for index, own in enumerate(records.by_alternative(rows)):
        points, places = records.as_points(task, own)
        parts.append(np.asarray(_influence_of(task, points, np.int32(index)))[:, places].T)
        rough.append(_roughness(task, points, np.int32(index)) if is_rough else none)
    order = np.argsort(np.argsort(rows.alternative, stable=True))
    return np.concatenate(parts)[order], np.array(rough)


_influence_of, _roughness = Compiled(influence_of), Compiled(roughness)


@eqx.filter_jit
def _own_estimates(task: Estimand, data: Data) -> tuple[Estimates, Scores | None]:
    finished = task.family.finish(task, data)
    return task.family.estimates(task, finished), scores_of(task, finished)
