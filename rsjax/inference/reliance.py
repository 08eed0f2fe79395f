"""What a procedure may rely on in a model. The layers above ask this, and never which model it is.

A user's model is promised nothing here, so it gets each procedure's general form.
"""

import enum
from typing import NamedTuple

import numpyro.distributions as dist

from rsjax.inference.diagnostics import misnamed
from rsjax.inference.estimand import Estimand
from rsjax.inference.parametric import wald

Declared = type[dist.Distribution] | None


class Pivot(enum.Enum):
    """The exact law of the utility's error over its standard error, whatever the truth is.

    Where there is one the posterior is symmetric, and Stein's first-stage variance is valid.
    """

    NONE = enum.auto()
    NORMAL = enum.auto()
    STUDENT = enum.auto()


def pivot(task: Estimand) -> Pivot:
    """The pivot that the model gives."""
    if not task.is_normal_mean:
        return Pivot.NONE
    return Pivot.STUDENT if task.family.estimates_spread else Pivot.NORMAL


def only_averages(task: Estimand) -> bool:
    """Whether the one estimate is a plain average: one run gives it, and it is free to read."""
    return task.is_sample_mean and not task.others


def runs_for_variance(task: Estimand) -> int:
    """The usual first stage of a procedure that stops on an estimated variance with no pivot."""
    return 30 if task.assumes_family else max(100, task.runs_for_tail)


class ThresholdTest(NamedTuple):
    """What a test of each estimate against a threshold may rely on.

    Attributes:
        family: The class that the outputs are said to have, if it is their mean that is judged.
            A source's own class counts where the model only averages them as normal.
        mismatch: A clause that says so, if the model contradicts the source to the test's harm.
    """

    family: Declared
    mismatch: str

    @classmethod
    def of(cls, task: Estimand, declared: Declared) -> "ThresholdTest":
        """That for a source which has `declared` its class, or has not."""
        if not task.is_normal_mean:
            return cls(task.mean_family, misnamed(task, declared))
        return cls(declared, "" if declared in wald.FAMILIES else misnamed(task, declared))

    @property
    def has_ratio(self) -> bool:
        """Whether Wald's likelihood ratio is exact."""
        return self.family in wald.FAMILIES

    @property
    def is_rate(self) -> bool:
        """Whether the outputs are said to be zeros and ones."""
        return self.family is dist.BernoulliProbs

    @property
    def spread_is_sound(self) -> bool:
        """Whether a few runs' spread can be believed, even if it is zero."""
        return self.family is dist.Normal
