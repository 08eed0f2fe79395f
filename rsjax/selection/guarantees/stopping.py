"""`GoodSelection`: a quick rule for ending a run."""

import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Bool, Float

from rsjax.engine.stopping import SPACING
from rsjax.inference.constants import is_unvarying, runs_to_trust
from rsjax.numerics.arrays import (
    as_floats,
    as_fraction,
    as_size,
    is_traced,
    namespace,
    require,
    to_host,
)
from rsjax.numerics.tracing.promotion import StandardPromotion
from rsjax.selection.result import SelectionResult

_erfc = np.vectorize(math.erfc, otypes=[float])


class GoodSelection(StandardPromotion, eqx.Module):
    """For `stop=`: end a run once the selection is probably within `delta` of the best.

    With `z` the standard errors by which each rival misses beating the selection by `delta`, and
    by which the selection meets each constraint, it stops when

        (1 + log n) sum of cdf(-z) <= 1 - probability.

    The sum bounds the posterior chance of a bad selection. Looking after every observation would
    make that chance too hopeful, so it is multiplied by about the number of independent looks in
    the selection's n observations. That factor was checked by counting, and is not proved. For a
    guarantee, at the price of more observations, use `Certify`. It waits for an alternative whose
    outputs have all been equal, until they are too many to hide much.

    Args:
        delta: The shortfall in utility that does not matter. With 0, ties never stop.
        probability: The target.
        n0: The observations that every alternative needs first, since early estimates of the
            variance are too rough to stop on.
    """

    delta: Float[Array, ""]
    probability: Float[Array, ""]
    n0: int = eqx.field(static=True)
    spacing: ClassVar[float] = SPACING
    """It is asked each time the run has grown by at most this share, so looking costs little."""

    def __init__(self, delta: ArrayLike = 0.0, probability: ArrayLike = 0.95, n0: int = 5) -> None:
        self.delta = as_floats(delta, "delta")
        require(self.delta, lambda x: x >= 0, "delta must not be negative")
        self.probability = as_fraction(probability, "probability")
        self.n0 = as_size(n0, "n0", minimum=0)

    def __call__(self, result: SelectionResult) -> bool | Bool[Array, ""]:
        if not isinstance(result, SelectionResult):
            raise TypeError("GoodSelection serves an rs.Selection.")
        evidence, best, task = to_host(
            (result._posterior.evidence, result.best, result._posterior.task)
        )
        xp, counts = namespace(evidence, self), evidence.counts
        unvarying = is_unvarying(task, evidence.error).any(axis=1)
        needed = xp.where(unvarying, runs_to_trust(1 - self.probability), 0).clip(self.n0)
        unsettled = result._posterior.unsettled(best)
        ready = ((counts >= needed) | result._posterior.complete).all() & (
            unsettled is None or ~unsettled.any()
        )
        # Where nothing seems feasible, `best` is -1.
        best, chosen = xp.ravel(best), (xp.arange(len(counts))[:, None] == best).any(axis=1)
        meets = _above(-evidence.margins())
        each = [_above(evidence.leads(one, self.delta)) for one in best]
        if (ranks := to_host(result._posterior.signed_ranks)) is not None:
            steps = ranks.discrete
            meets = xp.where(steps[:, 1:], ranks.average(ranks.values >= 0)[:, 1:], meets)
            each = [
                xp.where(steps[one, 0] & steps[:, 0], ranks.beats(one, self.delta), smooth)
                for one, smooth in zip(best, each, strict=True)
            ]
        beats = sum(each)
        # A rival must be both better and feasible, which is no likelier than either.
        threat = xp.minimum(xp.where(chosen.any(), beats, 1), meets.min(axis=1, initial=np.inf))
        risk = xp.where(chosen, (1 - meets).sum(axis=1), threat).sum()
        looks = 1 + xp.log(xp.where(chosen | ~chosen.any(), counts, 1).max(initial=1))
        verdict = ready & (looks * risk <= 1 - self.probability)
        return verdict if is_traced(verdict) else bool(verdict)


def _above(z: Array) -> Array:
    return (erfc if is_traced(z) else _erfc)(z / 2**0.5) / 2
