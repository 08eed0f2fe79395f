"""The outcome of a selection."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rsjax.display.tables import Digits, digits_for
from rsjax.engine.actions import parse_index
from rsjax.engine.costs import costs_of
from rsjax.inference import chances
from rsjax.inference.baseline import against
from rsjax.inference.evidence import contenders
from rsjax.inference.inputs.error import advice
from rsjax.inference.joint import JointPosterior
from rsjax.numerics.arrays import as_floats, as_fraction, as_size, namespace, to_host
from rsjax.numerics.levels import as_level
from rsjax.ranking.result import ModelledResult
from rsjax.selection.allocation.further import further_runs
from rsjax.selection.gains import Gains


class SelectionResult(ModelledResult):
    """The selected alternative, and what was learnt about each.

    Attributes:
        best: The selected index; with `top=m`, the m indices, best first. -1 unless `ok`, and
            when nothing seems feasible.
        counts: The number of observations of each alternative.
        utilities: The estimated utilities; under a prior, their posterior means. Without one, an
            alternative with no observations has NaN.
        stderr: The standard error of each utility; infinite without enough data.
        guaranteed: For a procedure with a guarantee, whether it ran to its end, so that it holds.
        still_needed: If it did not, a rough estimate of the further budget that it needs.
        model: The model of the outputs: "Empirical", a family's name, or that of your own.
        feasible: With `subject_to`, whether each alternative seems to meet every constraint.
        constraints: Their estimated values, with a column each; feasible at zero or above.
        constraint_stderr: The standard errors of those.
        constraint_names: Their names.
        nearest_miss: If nothing seems feasible, the alternative that comes closest; else -1.
        proved: Under `Certify`, whether its guarantee is proved, and not only asymptotic.
        range_declared: Whether every range that this proof rests on was declared, and not only seen
            from zeros and ones; None if it rests on no range.
    """

    best: Int[Array, "*top"]
    utilities: Float[Array, " k"]
    stderr: Float[Array, " k"]
    _prob_best: Float[Array, " k"] | None = None
    guaranteed: Bool[Array, ""] | None = None
    still_needed: Float[Array, ""] | None = None
    feasible: Bool[Array, " k"] | None = None
    constraints: Float[Array, "k s"] | None = None
    constraint_stderr: Float[Array, "k s"] | None = None
    constraint_names: tuple[str, ...] = eqx.field(default=(), static=True)
    nearest_miss: Int[Array, ""] | None = None
    proved: Bool[Array, ""] | None = None
    range_declared: Bool[Array, ""] | None = None
    _feasibility: Float[Array, " k+1"] | None = None

    @property
    def prob_best(self) -> Float[Array, " k"]:
        """The posterior probability that each alternative is best (with `top=m`, in the best m).

        With constraints, that it is the best feasible one. It comes from 16,384 posterior draws,
        or fewer for many alternatives or a costly utility. Stacked replications use 1,024 each.
        They are made when it is first read.
        """
        return self._drawn_once(_prob_best) if self._prob_best is None else self._prob_best

    @property
    def prob_feasible(self) -> Float[Array, " k"]:
        """The posterior probability that each alternative meets every constraint."""
        return self._feasibility_and_none()[..., :-1]

    @property
    def prob_none_feasible(self) -> Float[Array, ""]:
        """The posterior probability that no alternative does."""
        return self._feasibility_and_none()[..., -1][()]

    def prob_good(self, delta: ArrayLike = 0.0) -> Float[Array, ""]:
        """The posterior probability that the selection is within `delta` of the best utility."""
        return self._from_posterior(_prob_good, as_floats(delta, "delta"), self.best)

    def interval(self, level: ArrayLike = 0.95) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The low and high ends of each utility's posterior interval. It need not be symmetric.

        Each interval holds by itself, not together with the others.
        """
        ends = self._interval_ends(level)[..., 0]
        xp = namespace(ends)
        # An estimate on a boundary, such as a chance of 0, lies outside its central interval.
        return xp.fmin(ends[..., 0, :], self.utilities), xp.fmax(ends[..., 1, :], self.utilities)

    def contenders(self, level: ArrayLike = 0.95) -> Bool[Array, " k"]:
        """Those not ruled out: a mask that holds the best with this confidence.

        One is ruled out when another is better, or a constraint is violated, by more standard
        errors than a Bonferroni bound allows. With `top=m`, m others must be better.
        """
        return self._from_posterior(
            _contenders, as_fraction(level, "level"), self.best, slight=True
        )

    def versus(self, baseline: str | int, level: ArrayLike = 0.95) -> Gains:
        """Each utility minus a baseline's, with intervals that all hold together with this chance.

        The baseline is a name or an index. The intervals are Dunnett's, with a variance for each
        difference, and they use any pairing. Constraints play no part.
        """
        index = parse_index(baseline, self.counts.shape[-1], "baseline", self.names)
        level = as_fraction(level, "level")
        found = self._from_posterior(_versus, (np.int32(index), level))
        low, high, chance = (found[..., row, :] for row in range(3))
        xp, utilities = namespace(found), self.utilities
        difference = xp.where(
            np.arange(utilities.shape[-1]) == index, 0, utilities - utilities[..., index, None]
        )
        low, high = xp.fmin(low, difference) + 0.0, xp.fmax(high, difference) + 0.0  # Not -0.
        return Gains(difference, low, high, chance, level, index, self.names)

    def order(self) -> Int[np.ndarray, " k"]:
        """The alternatives from best to worst: the selected first, and the infeasible last."""
        left_out = ~np.isin(np.arange(len(self.counts)), self.best)
        infeasible = left_out & (False if self.feasible is None else ~np.asarray(self.feasible))
        value = np.where(np.isnan(self.utilities), -np.inf, self._posterior.evidence.value[:, 0])
        return np.lexsort((-value, infeasible, left_out))

    def next_runs(self, n: float) -> Int[np.ndarray, " k"]:
        """How many of `n` more runs to give each alternative, to make the selection surest.

        Runs go to close rivals, and to constraints in doubt. Under common random numbers the
        contenders are brought level instead, since only shared replications pair. With costs, `n`
        is the amount to spend, and each run is weighed against its cost.
        """
        if not self._is_table():
            raise ValueError("next_runs takes one finished result, outside jit and vmap.")
        counts, errors = np.asarray(self.counts), [self.stderr, self.constraint_stderr]
        return further_runs(
            np.asarray(self._posterior.evidence.centre, float),
            np.column_stack([np.asarray(e, float) for e in errors if e is not None]),
            counts,
            np.isin(np.arange(len(counts)), self.best),
            as_size(n, "n", minimum=0) if self.costs is None else float(as_level(n, "n")),
            None if self._posterior.pairing is None else self._worth_running(),
            jax.device_get(self.costs),
            self._posterior.task.most_runs if self._posterior.has_task else None,
        )

    def _worth_running(self) -> Bool[np.ndarray, " k"]:
        contending = np.asarray(self.contenders())
        return (
            contending
            if contending.sum() > 1
            else np.isin(range(len(contending)), self.order()[:2])
        )

    def footnote(self) -> str:
        usual = "\n".join([super().footnote(), *self._advice()])
        if self.proved is None or not self.guaranteed:
            return usual
        line = "proved at every sample size" if self.proved else "asymptotic, as delta tends to 0"
        if self.warm_up is not None:
            line = "asymptotic, as the runs grow long beside their correlation"
        if self._posterior.inputs is not None:
            line = "asymptotic, as the inputs' data grow and delta tends to 0"
        if self.range_declared is not None and self.proved:
            seen = ", if the outputs are always 0 or 1, as has only been seen"
            line += ", for outputs in their declared range" if self.range_declared else seen
        return f"{usual}\nThe guarantee is {line}."

    def _advice(self) -> list[str]:
        posterior = self._posterior
        if not posterior.has_task or (inputs := posterior.task.inputs) is None:
            return []
        found, whole = to_host((posterior.inputs, posterior.evidence))
        assert found is not None
        if np.sum(self.contenders()) <= np.sum(self.best >= 0) and (
            np.min(self.best) < 0 or np.all(self.prob_feasible[self.best] >= 0.95)
        ):
            return ["The choice is settled, with the error of the fitted inputs counted."]
        labels = self.labels(len(self.counts))
        return [advice(inputs, whole, found, labels, np.ravel(self.best))]

    def _decisive(self) -> Bool[np.ndarray, "*runs k"]:
        size, best = self.counts.shape[-1], np.asarray(self.best)
        chosen = best if self.nearest_miss is None else np.where(best < 0, self.nearest_miss, best)
        return np.any(chosen.reshape(*self.counts.shape[:-1], -1, 1) == np.arange(size), axis=-2)

    def completed(self) -> Self:
        feasibility = None if self.feasible is None else self._feasibility_and_none()
        return dataclasses.replace(self, _prob_best=self.prob_best, _feasibility=feasibility)

    def title(self) -> str:
        labels, after = self.labels(len(self.counts)), f"after {int(self.samples):,} observations"
        costs = costs_of(self._posterior.task) if self._posterior.has_task else None
        if timed := costs is not None and costs.are_durations:
            after += f" in {float(self.spent):,.1f} seconds"
        elif self.costs is not None:
            after += f" that cost {float(self.spent):,.6g}"
        if self.guaranteed is not None and not self.guaranteed:
            needed = float(self.still_needed or 0)
            amount = f"{needed:,.0f} more are" if self.costs is None else f"{needed:,.3g} more is"
            amount = f"{needed:,.1f} more seconds of runs are" if timed else amount
            more = f"; about {amount} needed" * (needed > 0)
            more = "; no number of runs can give it with these data" if needed == np.inf else more
            after += f" (stopped early, so without the guarantee{more})"
        if self.nearest_miss is not None and self.best < 0:
            nearest = labels[int(self.nearest_miss)]
            return f"Nothing seems feasible {after}. The nearest miss is {nearest}"
        chosen = ", ".join(str(labels[index]) for index in np.atleast_1d(self.best))
        return f"Selected {chosen} {after}"

    def columns(self) -> Mapping[str, Any]:
        low, high = self.interval()
        series = {
            "warm_up": self.warm_up,
            "effective": np.asarray(self.effective_counts).round().astype(int),
        }
        columns = {
            "alternative": self.labels(len(self.counts)),
            "count": self.counts,
            **({} if self.failures is None else {"failed": self.failures}),
            **({} if self.warm_up is None else series),
            "utility": self.utilities,
            "stderr": self.stderr,
            "low": low,
            "high": high,
        }
        if self.constraints is not None:
            for name, column in zip(self.constraint_names, self.constraints.T, strict=True):
                columns[f"{name} margin"] = column
            columns["prob_feasible"] = self.prob_feasible
        return columns | {"prob_best": self.prob_best, "contender": self.contenders()}

    def _display_columns(self) -> Mapping[str, Any]:
        chance = "prob_best" if np.ndim(self.best) == 0 else f"prob_top_{len(self.best)}"
        columns, digits = dict(self.columns()), digits_for(self.utilities, self.stderr)
        columns |= {name: Digits(columns[name], digits) for name in ("utility", "low", "high")}
        return {chance if name == "prob_best" else name: x for name, x in columns.items()}

    def _feasibility_and_none(self) -> Float[Array, " k+1"]:
        if self._feasibility is not None:
            return self._feasibility
        return self._drawn_once(_feasibility)


def _prob_best(posterior: JointPosterior, own: None, argument: None, draws: int) -> Array:
    return chances.prob_best(posterior, draws)


def _prob_good(posterior: JointPosterior, best: Array, delta: Array, draws: int) -> Array:
    return chances.prob_good(posterior, best, delta, draws)


def _versus(
    posterior: JointPosterior, own: None, argument: tuple[Array, Array], draws: int
) -> Array:
    found = against(posterior, *argument, draws)
    return found.at[:2].set(jnp.sort(posterior.task.sign * found[:2], axis=0))


def _feasibility(posterior: JointPosterior, own: None, argument: None, draws: int) -> Array:
    return chances.feasibility(posterior, draws)


def _contenders(posterior: JointPosterior, best: Array, level: Array, draws: int) -> Array:
    mask = contenders(posterior.evidence, level, best.size, posterior.signed_ranks)
    return mask | jnp.any(jnp.arange(len(mask))[:, None] == best.ravel(), axis=1)
