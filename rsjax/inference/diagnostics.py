"""Every reason to doubt a finished result, with its remedy. They are worked out on the host."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool

from rsjax.inference import misfit
from rsjax.inference.constants import is_unvarying, runs_to_trust
from rsjax.inference.empirical.model import LEAST_FOR_SHAPE, Empirical
from rsjax.inference.estimand import COCHRAN, LEAST_IN_TAIL, Estimand
from rsjax.inference.inputs.error import undrawn
from rsjax.inference.joint import JointPosterior
from rsjax.numerics.tracing.compiling import Compiled

_RARE_EVENTS = 3  # The rule of three: so few are what chance alone could hide.


class Subject(NamedTuple):
    """How a caution speaks of a result.

    Attributes:
        labels: What each alternative is called, its noun included.
        chance: The name of the probability that the result reports.
        promise: What to call a guarantee that the result gives; empty if there is none.
        normal: Whether the procedure takes the outputs to be normal, whatever the model is.
    """

    labels: Sequence[str]
    chance: str = "prob_best"
    promise: str = ""
    normal: bool = False


def cautions(
    posterior: JointPosterior, decisive: Bool[np.ndarray, " k"], subject: Subject
) -> list[str]:
    """The cautions of one result, whose decision rests on the errors of the `decisive`."""
    task, data = posterior.task, posterior.data
    # Arithmetic on JAX's arrays would compile a program for each operation.
    posterior = dataclasses.replace(posterior, evidence=jax.device_get(posterior.evidence))
    if task.most_runs:  # One that has had every case is known exactly.
        decisive = decisive & ~np.asarray(posterior.complete)
    return [
        *_assumed(task),
        *_infinite(posterior, subject),
        *_unvarying(posterior, subject),
        *_perfect_rate(posterior, subject),
        *_equal_differences(posterior, decisive, subject),
        *_thin_tail(posterior, decisive, subject),
        *_contradicted(posterior, decisive, subject),
        *(undrawn(task.inputs.names, posterior.inputs) if task.inputs and posterior.inputs else ()),
        *task.family.cautions(task, data, subject.labels),
    ]


def batch_cautions(
    posterior: JointPosterior, decisive: Callable[[], Bool[np.ndarray, "runs k"]]
) -> list[str]:
    """Those that counts alone can show, for stacked results, each with its share of the runs."""
    task, counts = posterior.task, posterior.evidence.counts
    found, tail = _assumed(task) + task.family.batch_cautions(posterior.data, decisive), _tail(task)
    if tail and (
        share := np.mean(np.any(decisive() & _too_few(np.asarray(counts), tail), axis=-1))
    ):
        found.append(
            f"In {100 * share:.3g}% of the runs, the decision rests on fewer than {LEAST_IN_TAIL} "
            "observations in the tail that the utility asks about, so their intervals and chances "
            f"may be too sure. {_more_for(tail)}"
        )
    if task.utility is not None and (share := np.mean(np.any(_is_infinite(posterior), axis=-1))):
        found.append(
            f"In {100 * share:.3g}% of the runs, a utility or its error was still infinite on an "
            "alternative's observations at the end. Raise the budget, or define the utility for "
            "such samples."
        )
    return found


_scores = Compiled(JointPosterior.scores)


def misnamed(task: Estimand, declared: type[dist.Distribution] | None) -> str:
    """A clause that says so, if the source declares one family and the model assumes another."""
    if declared is None or task.distribution is None or declared is task.distribution:
        return ""
    return f"The outputs are {declared.__name__}, but are modelled as {task.distribution.__name__}"


def _assumed(task: Estimand) -> list[str]:
    return [
        f"The outputs are taken as normal, because {task.assumption}. If they are not, the "
        "utilities may be wrong. Name the family with family=, which also ends this caution."
    ] * bool(task.assumption)


def _is_infinite(posterior: JointPosterior) -> Bool[np.ndarray, "*runs k"]:
    enough = np.asarray(posterior.evidence.counts) >= posterior.task.family.least_samples
    return enough & np.isinf(posterior.evidence.error).any(axis=-1)


def _infinite(posterior: JointPosterior, subject: Subject) -> list[str]:
    return [
        f"The utility of {subject.labels[index]} or its error is infinite on its "
        f"{int(posterior.evidence.counts[index]):,} observations. Take more of them, or define the "
        "utility for such samples."
        for index in np.flatnonzero(_is_infinite(posterior))[:1]
    ]


def _unvarying(posterior: JointPosterior, subject: Subject) -> list[str]:
    counts, task = np.asarray(posterior.evidence.counts), posterior.task
    flat = is_unvarying(jax.device_get(task), np.asarray(posterior.evidence.error)).any(axis=1)
    indices = np.flatnonzero(
        flat
        & ~np.asarray(posterior.complete)
        & ((counts < runs_to_trust()) | bool(subject.promise))
    )
    others = f", as were those of {len(indices) - 1:,} more" if len(indices) > 1 else ""
    return [
        f"The {counts[index]:,} outputs of {subject.labels[index]} were all equal{others}, so the "
        f"error is taken as 0, and {subject.promise or subject.chance} does not cover an event "
        f"that has not come up. It takes {runs_to_trust():.0f} equal outputs to show that such an "
        "event comes in under one run in 20. Take more, unless the output is known to be fixed."
        for index in indices[:1]
    ]


def _perfect_rate(posterior: JointPosterior, subject: Subject) -> list[str]:
    """A constraint that only a rate of exactly 0 or 1 meets. A beta posterior rules that out."""
    at_bound = (posterior.evidence.value == 0) & (posterior.evidence.error > 0)
    if not posterior.task.has_constraints or not at_bound[:, 1:].any():
        return []
    if (scores := jax.device_get(_scores(posterior))) is None:
        return []
    perfect = at_bound & scores.is_rate & (scores.high == 0)
    return [
        f"Every run of {subject.labels[index]} met {posterior.task.other_names[column]}, but no "
        "number of runs can show a rate of exactly 0 or 1, so prob_feasible and prob_best are 0. "
        "Ask for a rate that runs can show, such as 99%."
        for index, column in np.argwhere(perfect[:, 1:])[:1]
    ]


def _equal_differences(
    posterior: JointPosterior, decisive: np.ndarray, subject: Subject
) -> list[str]:
    """The same doubt as `_unvarying`'s, of the differences between paired runs."""
    found = posterior.evidence
    if posterior.pairing is None or not decisive.any():
        return []
    one, error = int(np.argmax(decisive)), found.error[:, 0]
    same = found.apart(one)[0] < np.finfo(error.dtype).eps ** 0.75 * error
    pairs = np.minimum(found.counts, found.counts[one])
    rivals = np.flatnonzero(same & (pairs < runs_to_trust()) & (np.arange(len(error)) != one))
    return [
        f"In all {pairs[other]:,} pairs, {subject.labels[one]} and {subject.labels[other]} differ "
        f"by the same amount, so {subject.chance} does not cover a case in which they would not. "
        "Take more, unless that difference is known to be fixed."
        for other in rivals[:1].tolist()
    ]


def _tail(task: Estimand) -> float | None:
    """The least chance beyond a level, from the array that follows the level under `jit`."""
    model = task.family
    named = isinstance(model, Empirical) and any(usage.reads_ranks for usage in task.surveys)
    return float(np.asarray(model.beyond).min()) if named else None  # type: ignore[attr-defined]


def _too_few(counts: np.ndarray, tail: float) -> np.ndarray:
    return (counts > 0) & (counts * tail < LEAST_IN_TAIL - 1e-3)


def _more_for(tail: float) -> str:
    return (
        f"Take at least {LEAST_IN_TAIL / tail:,.0f} of each contender, choose a milder level, or "
        "name a family= that fits."
    )


def _thin_tail(posterior: JointPosterior, decisive: np.ndarray, subject: Subject) -> list[str]:
    task, counts = posterior.task, np.asarray(posterior.evidence.counts)
    if not isinstance(task.family, Empirical) or not decisive.any():
        return []
    index = int(np.flatnonzero(decisive)[np.argmin(counts[decisive])])
    count, label, tail = counts[index], subject.labels[index], _tail(task)
    doubtful = f"Its interval and {subject.chance} may be too sure."
    if tail and _too_few(count, tail):
        return [
            f"Only about {count * tail:.2g} of the {count:,} observations of {label} lie in the "
            f"tail that the utility asks about. {doubtful} {_more_for(tail)}"
        ]
    if 0 < count < LEAST_FOR_SHAPE and any("variance" in usage.asks for usage in task.surveys):
        return [
            f"The utility of {label} reads a variance, from only {count} observations. {doubtful} "
            f"Take at least {LEAST_FOR_SHAPE} of each contender, or name a family= that fits."
        ]
    # A variance that rests on m outputs has about 2 m degrees of freedom.
    events = np.asarray(posterior.evidence.freedom[index]) / 2
    moments = [bool(u.asks & {"cdf", "expect", "cumulant", "variance"}) for u in task.surveys]
    rare = np.any(moments & (events < min(_RARE_EVENTS, count / 10)))
    return [
        f"The utility of {label} turns on outputs that have come up at most three times in its "
        f"{count:,} observations. {doubtful} Raise the budget, or name a family= that fits."
    ] * bool(rare)


def _contradicted(posterior: JointPosterior, decisive: np.ndarray, subject: Subject) -> list[str]:
    task, data = posterior.task, posterior.data
    if data.first_runs is None or task.width > 1:
        return []
    if subject.normal or (task.is_normal_mean and not task.paired):
        return _skewed_means(posterior, decisive, subject)
    unchecked = task.distribution in (None, dist.BernoulliProbs) or task.is_normal_mean
    if (
        unchecked
        or (worst := misfit.worst_misfit(task, data, misfit.first_samples(task, data))) is None
    ):
        return []
    return [
        f"The outputs do not look {task.family.name}, least of all those of "
        f"{subject.labels[worst]}, so the utilities, intervals and {subject.chance} may be wrong. "
        "Pass family=rs.Empirical, which assumes no family."
    ]


def _skewed_means(posterior: JointPosterior, decisive: np.ndarray, subject: Subject) -> list[str]:
    """A mean is harmed only by skew, and only while its sample is small; a promise, at any size."""
    task, data, scores = posterior.task, posterior.data, jax.device_get(_scores(posterior))
    rates = () if subject.normal or scores is None else np.flatnonzero(scores.is_rate[:, 0])
    samples = {i: y for i, y in misfit.first_samples(task, data).items() if i not in rates}
    if (worst := misfit.worst_misfit(task, data, samples, normal=True)) is None:
        return []
    skewness = np.mean(np.concatenate([((y - y.mean()) / y.std()) ** 3 for y in samples.values()]))
    fewest = 2 if subject.promise else np.min(data.counts, where=decisive, initial=2**31 - 1)
    claim = (
        f"{subject.promise} is for normal ones"
        if subject.promise
        else f"{subject.chance} may be too sure"
    )
    return [
        f"The outputs are skewed, most clearly those of {subject.labels[worst]}, with a skewness "
        f"of about {skewness:.1f}, so they do not look Normal, and {claim}. Let each observation "
        "average several runs, name a family= that fits, or use rs.selection.Certify."
    ] * bool(fewest < COCHRAN * skewness**2)
