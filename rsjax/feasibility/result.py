"""The verdict on each system, how sure it is, and why sampling stopped."""

import enum
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax.engine.protocols import Result
from rsjax.engine.status import Status
from rsjax.feasibility.model.posterior import Assessment
from rsjax.feasibility.task import FeasibilityTask
from rsjax.inference import diagnostics
from rsjax.inference.criteria import closes_over_tracers
from rsjax.inference.joint import JointPosterior

_CLEAR = 8.0  # A verdict this many standard errors from its threshold survives a poor error.


class Reason(enum.IntEnum):
    """Why the sampling of a system stopped: the values of `result.reason`.

    Attributes:
        BUDGET: The policy would go on. The budget is spent, or the study is still running.
        COST: No further sampling is worth its cost (`BFD`).
        CONFIDENCE: The stated confidence is reached (`BK`).
        HORIZON: The system reached the limit of the program that `BFD` solved.
        FAULT: An observation was not finite, so the result is void.
    """

    BUDGET = 0
    COST = 1
    CONFIDENCE = 2
    HORIZON = 3
    FAULT = 4


class FeasibilityResult(Result):
    """What a feasibility policy decided.

    With s constraints, `counts`, `means` and `stderr` have shape `(k, s)`.

    Attributes:
        feasible: Whether each system is declared feasible.
        prob_feasible: The posterior probability that it is, under the model. The prior is `BFD`'s,
            or else the model's default. It allows for correlation between the outputs of a run.
        reason: Why its sampling stopped, as a `Reason`.
        counts: Its number of observations.
        means: The estimated mean, or utility; under `BFD`'s prior, its posterior mean.
        stderr: The standard error of that estimate; infinite while there is none.
        model: The model of the outputs: "Empirical", or a family's name.
    """

    feasible: Bool[Array, " k"]
    prob_feasible: Float[Array, " k"]
    reason: Int[Array, " k"]
    counts: Int[Array, " k"]
    means: Float[Array, " k"]
    stderr: Float[Array, " k"]
    model: str = eqx.field(default="Normal", static=True)
    _outputs: tuple[str, ...] | None = eqx.field(default=None, static=True)
    _posterior: JointPosterior | None = None
    _close: Bool[Array, " cells"] | None = None

    def cautions(self) -> list[str]:
        if self._posterior is None or not self._is_table():
            return []
        labels = [f"system {label}" for label in self.labels(len(self.feasible))]
        if self.counts.ndim == 2:
            labels = [f"{label} (constraint {j})" for label in labels for j in self._constraints]
        promised = bool(np.any(np.asarray(self.reason) == Reason.CONFIDENCE))
        subject = diagnostics.Subject(labels, "prob_feasible", "BK's confidence" * promised)
        with jax.enable_x64(self.means.dtype == np.float64):
            return diagnostics.cautions(self._posterior, np.asarray(self._close), subject)

    def batch_cautions(self) -> list[str]:
        if self._posterior is None:
            return []
        return diagnostics.batch_cautions(self._posterior, lambda: np.asarray(self._close))

    @property
    def _constraints(self) -> Sequence[object]:
        return self._outputs or range(self.counts.shape[-1])

    def title(self) -> str:
        found, total = int(np.sum(self.feasible)), len(self.feasible)
        return f"{found} of {total} systems feasible after {int(self.samples):,} observations"

    def columns(self) -> Mapping[str, object]:
        columns: dict[str, object] = {
            "system": self.labels(len(self.feasible)),
            "feasible": self.feasible,
            "prob_feasible": self.prob_feasible,
        }
        for name, values in {
            "count": self.counts,
            "mean": self.means,
            "stderr": self.stderr,
        }.items():
            if values.ndim == 1:
                columns[name] = values
            else:
                named = zip(self._constraints, np.asarray(values).T, strict=True)
                columns |= {f"{name}_{j}": column for j, column in named}
        columns["reason"] = [Reason(code).name.lower() for code in np.asarray(self.reason)]
        return columns


def summarise(
    task: FeasibilityTask,
    found: Assessment,
    *,
    meets: Bool[Array, " cells"],
    reason: Int[Array, " k"],
    valid: Bool[Array, ""],
) -> FeasibilityResult:
    """The result of an assessment and a policy's verdicts. Nothing is feasible in a void result."""
    posterior, status = found.posterior, jnp.where(valid, found.status, Status.BAD_ARGUMENT.value)
    finite = True if posterior is None else jnp.isfinite(posterior.data.means).all()
    sound, model = finite & (status == 0), task.model
    # Without an observation or a prior that leans, there is no ground to call a system feasible.
    meets = meets & ((found.counts > 0) | (found.gap != 0))
    kept = task.may_mislead and (task.cautious or model.tail) and not closes_over_tracers(model)
    return FeasibilityResult(
        feasible=task.by_system(meets).all(axis=1) & sound,
        prob_feasible=jnp.where(sound, found.chance, jnp.nan),
        reason=jnp.where(finite, reason, Reason.FAULT.value).astype(jnp.int32),
        counts=found.counts.reshape(task.shape),
        means=(task.threshold + task.sign * found.gap).reshape(task.shape),
        stderr=found.stderr.reshape(task.shape),
        model=model.family.name,
        _outputs=task.outputs,
        _posterior=posterior if kept else None,
        _close=jnp.abs(found.gap) < _CLEAR * found.stderr if kept else None,
        status=status,
    )
