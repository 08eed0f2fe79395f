"""What the policies that sample by a posterior share."""

import dataclasses
from types import ModuleType
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from rsjax.inference.choice import with_prior
from rsjax.inference.priors import JointPrior, Prior, as_prior
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.task import Task


class BayesianPolicy(ScorePolicy):
    """A `ScorePolicy` with a prior, and by default the shortest first stage that it needs."""

    prior: Prior | JointPrior = eqx.field(default=None, kw_only=True, converter=as_prior)
    supports_joint_prior: ClassVar[bool] = False

    @property
    def needs_family(self) -> bool:
        return bool(self.prior)

    def informed(self, task: Task) -> Task:
        if task.informed_by_policy or not self.prior:
            return task
        if isinstance(self.prior, JointPrior) and not self.supports_joint_prior:
            raise ValueError(
                f"{type(self).__name__} needs independent priors; a correlated one needs "
                "KnowledgeGradient, or belongs to the problem: Selection(prior=...)."
            )
        return dataclasses.replace(with_prior(task, self.prior), informed_by_policy=True)

    def _least(self, task: Task) -> int:
        task = self.informed(task)
        return task.family.least_samples if task.family.needs_data(task) else 0

    def _usual_first_stage(self, task: Task, equal_share: Array, xp: ModuleType) -> Array:
        # An estimated spread needs a few observations before it can be trusted.
        wanted = 0 if self._least(task) == 0 else 5 if task.family.estimates_spread else 2
        return xp.minimum(wanted, equal_share // 2)
