"""`NeuralPolicy`: a small network that learns what to sample and what to select."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from rsjax.engine.plan import Seed
from rsjax.numerics import random
from rsjax.numerics.arrays import as_count, as_size, lead
from rsjax.numerics.linalg import dot
from rsjax.numerics.normal import log_loss
from rsjax.ranking.score_policy import ScorePolicy
from rsjax.ranking.state import State
from rsjax.ranking.task import Task

_FORMAT, _VERSION = "rsjax-neural-policy", 1
_PRIOR_INPUTS, _CHOICE_INPUTS = 4, 5


class _Network(eqx.Module):
    """One hidden layer beside a linear map, for all alternatives at once. It starts at zero."""

    hidden: Float[Array, "inputs+1 width"]
    output: Float[Array, "inputs+1+width outputs"]

    def __init__(self, inputs: int, width: int, outputs: int, key: PRNGKeyArray) -> None:
        self.hidden = jax.random.normal(key, (inputs + 1, width)) / (inputs + 1) ** 0.5
        self.output = jnp.zeros((inputs + 1 + width, outputs))

    def __call__(self, features: Float[Array, "k inputs"]) -> Float[Array, "outputs k"]:
        x = jnp.column_stack([features, jnp.ones(len(features), features.dtype)])
        return dot(jnp.hstack([x, jnp.tanh(dot(x, self.hidden))]), self.output).T


class NeuralPolicy(ScorePolicy):
    """Two small networks, shared between the alternatives, for `rs.tune` to train on a class.

    The first learns a normal prior `N(m_i, s_i^2)` for each utility, from the alternative's noise,
    the spread of all estimates, and its row of `context` if the problem has one. With the estimate
    that gives a posterior, and the best posterior mean is selected. The second learns a correction
    `f` to the knowledge gradient of that posterior, and the policy samples the largest

        log KG_i + f(gap_i, posterior sd_i, n_i, budget left).

    Untrained, the prior is broad and `f` is 0. Trained with no context, it serves any k. It does as
    well as its training class matches your problem, and `prob_best` does not use its prior. The
    rule is rsjax's own.

    Args:
        key: An int seed or a JAX key, for the hidden layers.
        width: The hidden units of each network.
        n0: The first stage; see `ScorePolicy` for it and `batch`.
    """

    prior_network: _Network = eqx.field(kw_only=True)
    choice_network: _Network = eqx.field(kw_only=True)
    context_units: Float[Array, "2 m"] = eqx.field(kw_only=True)

    def __init__(
        self, key: Seed, width: int = 16, *, n0: int | None = None, batch: int = 1
    ) -> None:
        first, second = jax.random.split(random.as_key(key))
        self.prior_network = _Network(_PRIOR_INPUTS, as_size(width, "width"), 3, first)
        self.choice_network = _Network(_CHOICE_INPUTS, width, 1, second)
        self.context_units = jnp.zeros((2, 0))
        self.n0 = None if n0 is None else as_count(n0, "n0")
        self.n0_fraction, self.batch, self.rule = None, as_count(batch, "batch"), None

    def reading(self, context: Float[Array, "rows m"]) -> Self:
        """The policy with inputs for a context like this, and a new network for its prior."""
        spread = context.std(axis=0)
        units = jnp.stack([context.mean(axis=0), jnp.where(spread > 0, spread, 1)])
        width = self.prior_network.hidden.shape[1]
        network = _Network(_PRIOR_INPUTS + context.shape[1], width, 3, jax.random.key(0))
        return eqx.tree_at(lambda p: (p.prior_network, p.context_units), self, (network, units))

    def prepare(self, task: Task, budget: Array) -> Self:
        wanted, given = self.context_units.shape[1], flat_context(task).shape[1]
        if wanted and wanted != given:
            raise ValueError(
                f"This NeuralPolicy was trained with {wanted} numbers of context an alternative, "
                f"but the problem has {given}."
            )
        return super().prepare(task, budget)

    def posterior(self, task: Task, state: State) -> tuple[Array, Array, Array]:
        """Each signed utility's learnt posterior mean and variance, and its noise variance."""
        noise = state.working_variance
        counts, unit = state.counts.astype(task.dtype), jnp.sqrt(jnp.mean(noise))
        precision = counts / noise
        centre = jnp.sum(precision * state.value) / jnp.maximum(jnp.sum(precision), 1 / unit**2)
        spread = jnp.hypot(jnp.std(state.value), unit / 4)
        shared = [jnp.log(unit) / 4, jnp.log(spread / unit), jnp.log(task.size / 10.0)]
        features = jnp.column_stack(jnp.broadcast_arrays(jnp.log(noise / unit**2) / 2, *shared))
        if self.context_units.shape[1]:
            middle, scale = jax.lax.stop_gradient(self.context_units)
            features = jnp.hstack([features, (flat_context(task) - middle) / scale])
        gate, shift, widening = self.prior_network(features.astype(task.dtype))
        prior_mean = centre * (1 + gate) + unit * shift / 4
        variance = 1 / (precision + jnp.exp(-2 * jnp.clip(widening, -8, 8)) / spread**2)
        return prior_mean + variance * precision * (state.value - prior_mean), variance, noise

    def score(self, task: Task, state: State, key: PRNGKeyArray) -> Float[Array, " k"]:
        # The posterior is trained against the truth, and must not bend to suit the sampling.
        mean, variance, noise = jax.lax.stop_gradient(self.posterior(task, state))
        change = variance / jnp.sqrt(variance + noise / self.batch)
        gap, sd = lead(mean), jnp.sqrt(variance)
        left = jnp.maximum(state.budget - state.spent, 1) / state.budget
        counts = jnp.maximum(state.counts, 1) * task.size / state.budget
        inputs = [
            jnp.arcsinh(gap / sd),
            jnp.abs(gap) / change / 4,
            jnp.log(sd / change),
            jnp.log(counts),
            left,
        ]
        features = jnp.column_stack(jnp.broadcast_arrays(*inputs)).astype(task.dtype).clip(-20, 20)
        gradient = jnp.log(change / jnp.max(change)) + log_loss(jnp.abs(gap) / change)
        return gradient + self.choice_network(features)[0]

    def final_rule(self, task: Task) -> Callable[..., Array]:
        return lambda task, state, key: jnp.where(
            state.counts > 0, self.posterior(task, state)[0], -jnp.inf
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write a line of JSON with the version and the sizes, and then equinox's serialisation."""
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "width": self.prior_network.hidden.shape[1],
            "context": self.context_units.shape[1],
            "n0": None if self.n0 is None else int(self.n0),
            "batch": int(self.batch),
        }
        with Path(path).open("wb") as file:
            file.write(json.dumps(header).encode() + b"\n")
            eqx.tree_serialise_leaves(file, self._weights())

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """The policy that `save` wrote, in the present precision."""
        with Path(path).open("rb") as file:
            try:
                header = json.loads(file.readline(1000))
                name, version = header["format"], header["version"]
            except (ValueError, KeyError, TypeError):
                name = version = None
            if name != _FORMAT:
                raise ValueError(f"{path} is not a saved NeuralPolicy.")
            if version != _VERSION:
                raise ValueError(f"{path} has version {version}; this rsjax reads {_VERSION}.")
            blank = cls(0, header["width"], n0=header["n0"], batch=header["batch"])
            blank = blank.reading(jnp.zeros((1, header["context"])))
            try:
                weights = eqx.tree_deserialise_leaves(
                    file, blank._weights(), lambda f, like: jnp.asarray(np.load(f), like.dtype)
                )
            except (RuntimeError, ValueError, EOFError) as error:
                raise ValueError(f"{path} is damaged: its weights cannot be read.") from error
        return eqx.tree_at(cls._weights, blank, weights)

    def _weights(self) -> tuple[_Network, _Network, Array]:
        return self.prior_network, self.choice_network, self.context_units

    def _usual_first_stage(self, task: Task, equal_share: Array, xp: ModuleType) -> Array:
        return xp.minimum(5 if task.family.estimates_spread else 1, equal_share // 2)


def flat_context(task: Task) -> Float[Array, "k m"]:
    """The context as a row of numbers an alternative."""
    leaves = [jnp.reshape(leaf, (task.size, -1)) for leaf in jax.tree.leaves(task.context)]
    return jnp.hstack([jnp.zeros((task.size, 0)), *leaves]).astype(task.dtype)
