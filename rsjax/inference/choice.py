"""Choosing the model of a problem's outputs, and giving it a prior."""

import dataclasses
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from rsjax.inference.criteria import check_criteria
from rsjax.inference.empirical.model import Empirical
from rsjax.inference.estimand import Estimand
from rsjax.inference.inputs.layout import MOST_ESTIMATES, Inputs
from rsjax.inference.model import Model
from rsjax.inference.order_statistics import reads_order_statistics
from rsjax.inference.pairing import can_be_paired
from rsjax.inference.parametric.closed_forms import CLOSED_FORMS
from rsjax.inference.parametric.correlated import CorrelatedNormal
from rsjax.inference.parametric.families import Family
from rsjax.inference.parametric.likelihood import family_for
from rsjax.inference.parametric.sample_mean import SampleMean
from rsjax.inference.priors import Given, JointPrior, Prior, as_prior
from rsjax.inference.series.model import Series
from rsjax.numerics.arrays import as_floats, cast_floats, changed, is_traced, one_each
from rsjax.stats.distributions import Parameters, check_range, family_class, parameter_names
from rsjax.stats.information import may_jump
from rsjax.stats.observed import Names
from rsjax.stats.usage import usage_of

Known = str | Iterable[str] | Mapping[str, ArrayLike] | None
Range = tuple[float, float]
Ranges = Range | Mapping[str, Range] | None
AnyTask = TypeVar("AnyTask", bound=Estimand)

# How many first runs are kept: to test a family, to test a normal mean, and to measure pairing.
_HEAD, _MEANS_HEAD, _PAIRED_HEAD = 256, 64, 512
_UNPLANNED_HEAD = 1024
# The most estimates that are paired, in one run and in each of many; and the most runs kept for it.
MOST_PAIRED, MOST_PAIRED_IN_BATCH, _MOST_CELLS = 2048, 256, 2**24
_LEADERS_SHARES = 16  # Few leaders get more than this many equal shares of a budget.


class Origin(NamedTuple):
    """What a source says of its observations.

    Attributes:
        outputs: Their names; None for one number.
        common_random_numbers: Whether observation j of every alternative shares its randomness.
        is_distribution: Whether the source is a numpyro distribution.
        family: Its class, if named parameters describe it.
        parameters: Those parameters.
        series: The model, if each alternative's observations are successive outputs of one run.
        cases: The size of the set of cases that the alternatives share; 0 if there is none.
        repeats: Whether those come round again.
        inputs: The simulator's fitted inputs.
    """

    outputs: Names = None
    common_random_numbers: bool = False
    is_distribution: bool = False
    family: type[dist.Distribution] | None = None
    parameters: Parameters | None = None
    series: Series | None = None
    cases: int = 0
    repeats: bool = False
    inputs: Inputs | None = None


UNCHOSEN = Empirical()
"""What a task holds until `specified` has chosen its model."""


def specified(
    task: AnyTask,
    origin: Origin,
    family: object = None,
    known: Known = (),
    prior: Given = None,
    output_range: Ranges = None,
) -> AnyTask:
    """The task under all that the user said of the outputs, with every criterion checked."""
    given = as_prior(prior)
    of_families = {"prior=": given, "family=": family not in (None, Empirical), "known=": known}
    if origin.inputs is not None:
        if named := [name for name, is_given in of_families.items() if is_given]:
            raise ValueError(f"{named[0]} is about the outputs, and cannot go with inputs=.")
        task = _few_enough(dataclasses.replace(task, inputs=origin.inputs))
        family = Empirical if task.utility is not None or task.others else family
    if origin.series is not None:
        unsupported = of_families | {
            "output_range=": output_range is not None,
            "common_random_numbers= or replication=": origin.common_random_numbers,
        }
        if named := [name for name, is_given in unsupported.items() if is_given]:
            raise ValueError(f"A series cannot take {named[0]}, which is for independent runs.")
        family = origin.series
    if family is None and not origin.is_distribution and origin.outputs is None:
        family = _implied_family(given)
    task = _modelled(task, origin, family, known)
    if given and task.outputs is None:
        task = with_parameters(task, origin, family is not None, "prior=")
    task = dataclasses.replace(
        with_prior(task, given), ranges=_as_ranges(output_range, task.outputs)
    )
    check_criteria(cast_floats(task, jnp.result_type(float)))
    if task.paired and not can_be_paired(task):
        task = _unpaired(task, f"the {task.family.name} model, which makes its own draws")
    return task


def _modelled(task: AnyTask, origin: Origin, family: object, known: Known = ()) -> AnyTask:
    """The task under the model that the user named, or else the one that assumes least."""
    known = (known,) if isinstance(known, str) else known or ()
    numbers, crn = range(1 + len(task.others)), origin.common_random_numbers
    surveys = tuple(usage_of(task.criterion_of(0, number), origin.outputs) for number in numbers)
    task = dataclasses.replace(
        task, surveys=surveys, output_names=origin.outputs, common_random_numbers=crn
    )
    task = dataclasses.replace(task, cases=origin.cases, repeats=origin.repeats)
    task = _within_limit(dataclasses.replace(task, paired=crn, head=_PAIRED_HEAD * crn))
    named, plain_mean = family is not None, task.utility is None and not task.others
    family = family if named else origin.family
    if family is None and origin.outputs is None and not origin.is_distribution:
        obstacle = next((f"the utility needs one: {u.obstacle}" for u in surveys if u.obstacle), "")
        reason = obstacle or ("known= names a normal's parameter" if known else "")
        if plain_mean or reason:
            family = dist.Normal
            task = dataclasses.replace(task, assumption=reason * (not plain_mean))
    family = Empirical if family is None else family
    model = family() if isinstance(family, type) and issubclass(family, Model) else family
    if isinstance(model, Model) and not isinstance(model, Family):
        if known:
            raise ValueError(f"known= names a family's parameters, and {model.name} has none.")
        return _prepared(dataclasses.replace(task, family=model, known={}))
    kind = model.distribution if isinstance(model, Family) else family_class(model)
    if origin.outputs is not None:
        raise ValueError(f"{kind.__name__} models one output. Several need family=rs.Empirical.")
    estimator = family_for(kind, known)
    given = origin.parameters or {} if origin.family is kind else {}
    if plain_mean and not (named or known or given):
        estimator = SampleMean(kind, estimator.free)
    # A family that is only assumed is checked against the first observations at the end. The plain
    # mean needs no such check: its estimate is sound whatever the outputs are.
    checked = not given and (named or not plain_mean) and kind is not dist.BernoulliProbs
    return dataclasses.replace(
        task,
        family=estimator,
        known=_known_values(kind, estimator.free, known, given, task.size),
        jumps=any(may_jump(task.criterion_of(0, number), kind) for number in numbers),
        head=task.head or _HEAD * checked,
    )


def _within_limit(task: AnyTask, most: int = MOST_PAIRED) -> AnyTask:
    estimates = task.size * len(task.surveys)
    if estimates <= most:
        return task
    return _unpaired(task, f"{estimates:,} estimates, as the limit is {most:,}")


def _unpaired(task: AnyTask, obstacle: str) -> AnyTask:
    """The task with its runs taken as independent, which errs on the safe side."""
    if task.cases:
        raise ValueError(f"Cases cannot be paired with {obstacle}. Leave out one or the other.")
    return dataclasses.replace(task, paired=False, head=0) if task.paired else task


def with_room(task: AnyTask, budget: int | None, runs: int | None = None) -> AnyTask:
    """The task with room to pair so many `runs` of one alternative, or what a budget may give it.

    The sizes are few, so that most changes of budget compile nothing.
    """
    if not task.paired:
        return task
    if runs is None:
        shares = min(task.size, _LEADERS_SHARES)
        runs = _UNPLANNED_HEAD if budget is None else budget * shares // task.size
        runs = task.most_runs if budget is None and task.most_runs else runs
    head = max(1 << max(runs - 1, 0).bit_length(), _PAIRED_HEAD)
    head = min(head, task.most_runs or head, max(_MOST_CELLS // (task.size * task.width), 2))
    return task if head == task.head else dataclasses.replace(task, head=head)


def _few_enough(task: AnyTask) -> AnyTask:
    if task.inputs and (size := task.size * (1 + len(task.others))) > MOST_ESTIMATES:
        raise ValueError(
            f"With inputs=, the limit is {MOST_ESTIMATES} alternatives times criteria, not "
            f"{size:,}. Screen them with fixed inputs first."
        )
    return task


def _prepared(task: AnyTask) -> AnyTask:
    return dataclasses.replace(task, family=task.family.prepare(task))


def with_prior(task: AnyTask, prior: Prior | JointPrior) -> AnyTask:
    """The task under a prior, or an error that says why it cannot be honoured."""
    if not prior:
        return task
    if task.prior:
        raise ValueError("Both the problem and the policy have a prior=. Keep the problem's.")
    family = task.family
    if not isinstance(family, Family):
        raise ValueError(
            f"prior= is over a family's parameters, which the {family.name} model does not have. "
            "Name a family, or leave out the prior."
        )
    task = _unpaired(task, "prior=")  # The pairing is of the samples' own errors.
    if isinstance(prior, Prior):
        bound = prior.bound(family.distribution, family.free, task.size)
        return dataclasses.replace(
            task, family=family_for(family.distribution, task.known), prior=bound
        )
    if not task.is_normal_mean or task.others:
        raise ValueError("A correlated prior serves only the mean of a normal family.")
    if len(prior.mean) != task.size:
        raise ValueError(f"The prior covers {len(prior.mean)} alternatives, not {task.size}.")
    return dataclasses.replace(
        task, family=CorrelatedNormal("scale" not in task.known), prior=prior
    )


def _implied_family(prior: Prior | JointPrior) -> type | None:
    """The family that a prior speaks of, where nothing else names one: a beta is for a rate."""
    kinds = dict(prior.families) if isinstance(prior, Prior) else {}
    return dist.BernoulliProbs if kinds.get("") is dist.Beta or "probs" in kinds else None


def takes_scale(task: Estimand, origin: Origin, family: object, known: Container[str]) -> bool:
    """Whether `for_thresholds` takes the outputs as normal, so that a scale can be `known`."""
    by_default = family is None and (origin.family in (None, dist.Normal) or "scale" in known)
    return task.utility is None and (family is dist.Normal or by_default)


def for_thresholds(task: AnyTask, origin: Origin, family: object, known: Known) -> AnyTask:
    """`specified`, where each output is judged by itself, so that no pairing matters."""
    origin = origin._replace(outputs=None)
    if takes_scale(task, origin, family, tuple(known or ())):
        own = origin.family is dist.Normal
        origin = origin if own else Origin(None, origin.common_random_numbers)
    elif task.utility is None and family is None and not known:
        # A mean needs no search for an estimate, which a short first stage would fail.
        family = origin.family if origin.family in CLOSED_FORMS else Empirical
    task = specified(task, origin, family, known)
    task = dataclasses.replace(task, paired=False, head=task.head * (not task.paired))
    return checking_normality(task, origin) if task.is_normal_mean and not known else task


def with_parameters(task: AnyTask, origin: Origin, named: bool, needer: str) -> AnyTask:
    """The task under a model with parameters, which `needer` works on: by default the normal."""
    if origin.inputs is not None:
        raise ValueError(f"{needer} works on a family of outputs, and cannot go with inputs=.")
    if not isinstance(task.family, Empirical):
        return task
    if origin.series is not None:
        raise ValueError(f"{needer} is for independent runs, and cannot take a series.")
    if named or origin.outputs is not None:
        raise ValueError(
            f"{needer} works on a family's parameters, which rs.Empirical does not have. Name a "
            "family, or leave out any prior=."
        )
    reason = f"{needer} works on a family's parameters"
    return dataclasses.replace(_modelled(task, origin, dist.Normal), assumption=reason)


def for_screening(task: AnyTask) -> AnyTask:
    """The task for a procedure that keeps only sample means and variances."""
    family = task.family
    if not isinstance(family, Family):
        if not isinstance(family, Empirical) and type(family).updated is Model.updated:
            return task
    elif task.is_normal_mean or (task.prior and family.keeps_only_moments):
        return task
    if task.prior:
        raise ValueError(
            f"A prior on the {family.name} family cannot be honoured by screening means."
        )
    return dataclasses.replace(task, family=family_for(dist.Normal, ()), known={})


def unshared(task: AnyTask) -> AnyTask:
    """The task for a promise about each quantile. Among lumps, sharing can move one a long way."""
    model = task.family
    if not isinstance(model, Empirical) or not reads_order_statistics(task):
        return task
    own = changed(model, shared_tails=bool(model.shared_tails))
    return dataclasses.replace(task, family=own)


def checking_normality(task: AnyTask, origin: Origin) -> AnyTask:
    """The task with the first runs that a test of normality needs, unless that is known."""
    known = origin.family is dist.Normal
    return task if known or task.head else dataclasses.replace(task, head=_MEANS_HEAD)


def unchecked(task: AnyTask, keep_normality: bool = False) -> AnyTask:
    """The task without the first runs that only cautions read; or with `checking_normality`'s."""
    task = task if task.cases else _within_limit(task, MOST_PAIRED_IN_BATCH)
    needed = task.paired or task.all_watched or (keep_normality and task.head == _MEANS_HEAD)
    return task if needed or not task.head else dataclasses.replace(task, head=0)


def for_stack(task: AnyTask) -> AnyTask:
    """The task with only those first runs that each of many results keeps."""
    return dataclasses.replace(task, head=min(task.head, _MEANS_HEAD)) if task.paired else task


def for_table(task: AnyTask) -> AnyTask:
    """The task for a finished table, whose estimates are by default its own."""
    if task.paired:  # All of its rows are paired, so first runs only serve to test a family.
        checked = task.assumes_family and not task.is_normal_mean
        task = dataclasses.replace(task, paired=False, head=_HEAD * checked)
    if not isinstance(model := task.family, Empirical):
        return task
    if isinstance(model, Series):
        return dataclasses.replace(task, family=changed(model, sampled=False))
    options = {name: bool(getattr(model, name)) for name in ("smoothing", "shared_tails")}
    return dataclasses.replace(task, family=changed(model, **options))


def resized(task: AnyTask, size: int) -> AnyTask:
    """The task for another number of alternatives, all with the same known values and prior."""
    _few_enough(dataclasses.replace(task, size=size))
    if not is_traced(task.known) and any(np.ptp(values) for values in task.known.values()):
        raise ValueError("known= differs between alternatives, so a new one would have none.")
    typical = task.prior.typical.values() if isinstance(task.prior, Prior) else ()
    if isinstance(task.prior, JointPrior) or any(values.ndim > 1 for values in typical):
        raise ValueError("prior= differs between alternatives, so a new one would have none.")
    known = jax.tree.map(lambda values: one_each(values[:1], size, "known"), task.known)
    return _within_limit(dataclasses.replace(task, size=size, known=known))


def _as_ranges(given: Ranges, outputs: Names) -> Float[Array, "d 2"] | None:
    """`output_range=` with a row an output; an output that has none gets the whole line."""
    if given is None:
        return None
    names = outputs or ("",)
    if isinstance(given, Mapping) and not set(given) <= set(outputs or ()):
        raise ValueError(
            f"output_range names {list(given)}, but the outputs are {list(outputs or ())}."
        )
    table = np.tile([-np.inf, np.inf], (len(names), 1))
    for name, ends in (
        given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    ).items():
        pair = as_floats(ends, "output_range")
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"output_range must be (low, high) with low < high, not {ends!r}.")
        table[names.index(name)] = pair
    return table  # type: ignore[return-value]


def _known_values(
    model: type[dist.Distribution],
    free: tuple[str, ...],
    known: Known,
    given: Parameters,
    size: int,
) -> Parameters:
    values = {}
    for name in parameter_names(model):
        if name in free:
            continue
        if isinstance(known, Mapping) and name in known:
            label = f"known[{name!r}]"
            values[name] = one_each(as_floats(known[name], label), size, label)
            check_range(model, name, values[name], label)
        elif name in given:
            values[name] = given[name]
        else:
            raise ValueError(
                f"The source does not say what {name} is. Give its value: known={{{name!r}: ...}}."
            )
    return values
