"""The final estimate of each cell's gap, and the probability that a system meets its thresholds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rsjax.engine.status import status_of
from rsjax.feasibility.model.choice import own_column
from rsjax.feasibility.task import FeasibilityTask
from rsjax.inference import records
from rsjax.inference.chances import all_met, prob_meets
from rsjax.inference.data import Data
from rsjax.inference.evidence import met
from rsjax.inference.joint import JointPosterior
from rsjax.inference.pairing import influences
from rsjax.numerics.small_matrices import correlation_of

_DRAWS = 2048


class Assessment(NamedTuple):
    """Each cell's count, gap and standard error, and each system's chance of being feasible."""

    counts: Int[Array, " cells"]
    gap: Float[Array, " cells"]
    stderr: Float[Array, " cells"]
    chance: Float[Array, " k"]
    status: Int[Array, ""] | int = 0
    posterior: JointPosterior | None = None


def assessed(task: FeasibilityTask, data: Data) -> Assessment:
    """What the model concludes from all the observations."""
    model = task.model
    posterior = JointPosterior.of(model, model.family.finish(model, data), compared=False)
    value, error = own_column(posterior.evidence.value), own_column(posterior.evidence.error)
    unknown = (data.counts == 0) | ((data.counts < task.least_samples) & ~jnp.isfinite(value))
    gap = jnp.where(unknown, 0, met(task.gap(..., value), error, task.threshold))
    each = prob_meets(posterior, range(len(model.signs)), task.threshold, -task.sign, _DRAWS)
    each = task.by_system(own_column(each))
    # Separate runs measure the constraints, unless one run gives them all.
    chance = all_met(each, _correlation(task, data)) if task.shares_runs else each.prod(axis=1)
    return Assessment(data.counts, gap, jnp.sqrt(error), chance, status_of(posterior), posterior)


def _correlation(task: FeasibilityTask, data: Data) -> Float[Array, "k s s"]:
    """That of a system's gaps, from their influence functions over its first runs."""
    runs, cells = records.first_runs(task.model, data), jnp.arange(task.cells)
    used = jnp.arange(task.model.head) < data.counts[:, None]
    psi = own_column(jax.vmap(lambda *row: influences(task.model, *row)[1])(runs, used, cells))
    psi = (task.sign[:, None] * psi).reshape(*task.shape, -1)
    return correlation_of(jnp.sum(psi[:, :, None] * psi[:, None], axis=-1))
