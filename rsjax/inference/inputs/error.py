"""The inputs' part of the joint error, by the delta method: `g' I^-1 g / m` for each input.

See Cheng and Holland, "Sensitivity of Computer Simulation Experiments to Errors in Input Data".
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.inference.data import Data
from rsjax.inference.empirical.sharing import degrees_of_freedom
from rsjax.inference.estimand import Estimand
from rsjax.inference.evidence import Evidence
from rsjax.inference.inputs.gradients import Gradients, by_input, gradients
from rsjax.inference.inputs.layout import Inputs
from rsjax.inference.marginals import Marginals
from rsjax.inference.model import Affine
from rsjax.numerics.linalg import dot
from rsjax.numerics.roots import safe_sqrt
from rsjax.numerics.small_matrices import correlation_of, correlation_root


class InputError(NamedTuple):
    """What the inputs add to the errors of the signed criteria.

    Attributes:
        runs: The evidence without it.
        measured: The gradients, with their noise.
        variance: Each input's part of each variance, by its name.
        loadings: The objective's gradients, less their noise.
        lean: The skewness of each whole error, as `Marginals` takes it.
        stretch: What the utility's curvature adds to that, on one side.
    """

    runs: Evidence
    measured: Gradients
    variance: dict[str, Float[Array, "k c"]]
    loadings: Float[Array, "k p"]
    lean: Float[Array, "k c"]
    stretch: Float[Array, "k c"]


def with_inputs(
    task: Estimand,
    data: Data,
    runs: Evidence,
    within: Float[Array, "k c c"] | None,
    root: Float[Array, "k*c k*c"] | None,
) -> tuple[Evidence, Float[Array, "k*c k*c+p"], Float[Array, "k c c"] | None, InputError]:
    """The evidence, a root of all its correlations and those `within` each alternative.

    The arguments are the same of the runs alone, whose root is None unless they are paired.
    """
    assert task.inputs is not None
    measured, (size, width) = gradients(task, data), runs.value.shape
    if root is None:
        blocks = jnp.ones((size, 1, 1)) if within is None else jax.vmap(correlation_root)(within)
        diagonal = jnp.eye(size)[:, None, :, None] * blocks[:, :, None]
        root = diagonal.reshape(size * width, -1).astype(task.dtype)
    known = runs.error[:, 0] < jnp.inf
    feasible = known & (jnp.all(runs.value[:, 1:] >= 0, axis=1) | (not task.has_constraints))
    allowed = jnp.where(jnp.any(feasible), feasible, known)
    leader = jnp.argmax(jnp.where(allowed, runs.value[:, 0], -jnp.inf))
    loadings = _without_noise(task, measured, leader, dot(root[::width], root[leader * width]))
    variance = by_input(task, loadings**2)
    error = runs.error + jnp.sum(variance, axis=-1)
    total = jnp.where((error > 0) & (error < jnp.inf), error, 1)
    own = jnp.where(error < jnp.inf, runs.error / total, 1)
    shares, noise = variance / total[..., None], measured.noise / total[..., None]
    lean, inverse = _shapes(task, loadings)
    # Satterthwaite's degrees of freedom: the runs', the data's, and those of the squared gradients.
    doubt = (2 * shares + noise) * noise / np.bincount(task.inputs.owners)
    freedom = 1 / (own**2 / runs.freedom + jnp.sum(shares**2 * inverse + doubt, axis=-1))
    root = jnp.hstack(
        [
            safe_sqrt(own).reshape(-1, 1) * root,
            (loadings * jax.lax.rsqrt(total)[..., None]).reshape(size * width, -1),
        ]
    )
    evidence = runs._replace(error=error, freedom=jnp.maximum(freedom, 1), root=root[::width])
    # A bend b moves an interval's end by b z**2 / 2 of the inputs' error, as a lean does. It is
    # noisy, and measured only near the fit, so is not trusted to shorten the other end.
    leans = jnp.sum(shares**1.5 * lean, axis=-1), jnp.sum(shares, axis=-1) ** 1.5 * measured.bend
    named = {name: variance[..., number] for number, name in enumerate(task.inputs.names)}
    rows = root.reshape(size, width, -1)
    within = None if within is None else correlation_of(dot(rows, rows.swapaxes(1, 2)))
    return evidence, root, within, InputError(runs, measured, named, loadings[:, 0], *leans)


def marginal(task: Estimand, whole: Evidence, found: InputError, number: int) -> Affine:
    """One criterion's posterior: Student's t, which leans as the data's influences do."""
    centre, error, freedom, lean, stretch = (
        x[:, number] for x in (whole.centre, whole.error, whole.freedom, found.lean, found.stretch)
    )
    stderr = jnp.sqrt(jnp.where(error < jnp.inf, error, 0))
    signed = Marginals(centre, stderr, lean, freedom, 0 * stderr, None, stretch)
    return Affine(signed, 0 * stderr, task.signs[number] + 0 * stderr)


def _without_noise(
    task: Estimand, found: Gradients, leader: Int[Array, ""], pairing: Float[Array, " k"]
) -> Float[Array, "k c p"]:
    """The gradients, shortened so that their squares lose what noise adds on average.

    Their differences from the leader's decide the choice, and are shortened likewise. Under common
    random numbers the noises are taken to be as correlated as the estimates are.
    """
    assert task.inputs is not None

    def shortened(vectors: Array, square: Array) -> Array:
        present = by_input(task, vectors**2)
        ratio = jnp.clip(square / jnp.where(present > 0, present, 1), 0, 1)
        return vectors * safe_sqrt(ratio)[..., task.inputs.owners]  # type: ignore[union-attr]

    each = shortened(found.value, by_input(task, found.value**2) - found.noise)
    objective, noise = found.value[:, 0], found.noise[:, 0]
    noise += noise[leader] - 2 * pairing[:, None] * safe_sqrt(noise * noise[leader])
    square = by_input(task, (objective - objective[leader]) ** 2) - noise
    return each.at[:, 0].set(each[leader, 0] + shortened(each[:, 0] - each[leader, 0], square))


def _shapes(task: Estimand, loadings: Float[Array, "k c p"]) -> tuple[Array, Array]:
    """For each input's part, its lean and one over its degrees of freedom.

    They come from the influence of each real observation on the criteria. A family's variance
    does not come from their squares, so their kurtosis does not count.
    """
    assert task.inputs is not None
    found = []
    for number, profile in enumerate(task.inputs.profiles):
        size = task.inputs.sizes[number]
        psi = dot(loadings[..., task.inputs.owners == number], profile.T)
        square = jnp.mean(psi**2, axis=-1, keepdims=True)
        z = psi * jax.lax.rsqrt(jnp.where(square > 0, square, 1))
        lean = jnp.mean(z**3, axis=-1) / jnp.sqrt(size)
        kurtosis = jnp.mean(z**4, axis=-1) if task.inputs.resampled[number] else 0 * lean
        found.append((lean, 1 / degrees_of_freedom(size, kurtosis)))
    return tuple(jnp.stack(column, axis=-1) for column in zip(*found, strict=True))  # type: ignore[return-value]


def undrawn(names: Sequence[str], found: InputError) -> list[str]:
    """A caution for an input that no run has drawn from."""
    never = np.all(np.asarray(found.measured.draws) == 0, axis=0) & np.any(found.runs.counts)
    return [
        f"No run drew from the input {names[number]!r}, so its error is not counted. Call "
        f"inputs[{names[number]!r}].sample, on the simulator's own last argument."
        for number in np.flatnonzero(never).tolist()
    ]


def advice(
    inputs: Inputs,
    whole: Evidence,
    found: InputError,
    labels: Sequence[object],
    selected: Int[np.ndarray, " top"],
) -> str:
    """A sentence on whether more runs or more data would settle the closest question."""
    names, last, margins = inputs.names, selected[-1], np.asarray(whole.margins())
    leads = np.asarray(whole.leads(last)) if last >= 0 else np.full(len(labels), -np.inf)
    # How many deviates clear each one is: a rival by trailing or by being infeasible.
    worst = np.min(margins, axis=1, initial=np.inf)
    chosen = np.isin(np.arange(len(labels)), selected)
    one = int(np.argmin(np.where(chosen, worst, np.maximum(leads, -worst))))
    if margins.size and (chosen[one] or -worst[one] > leads[one]):
        number, question = 1 + int(np.argmin(margins[one])), f"whether {labels[one]} is feasible"
        runs = found.runs.error[one, number]
        parts = np.array([found.variance[name][one, number] for name in names])
    else:
        question, runs = f"{labels[last]} against {labels[one]}", found.runs.apart(last)[0][one]
        parts = np.bincount(inputs.owners, (found.loadings[one] - found.loadings[last]) ** 2)
    total, most = runs + np.sum(parts), int(np.argmax(parts))
    if not runs < np.sum(parts):
        share = runs / total if 0 < total < np.inf else 1
        return f"More runs would help most: they give {share:.0%} of the doubt about {question}."
    return (
        f"More data on {names[most]!r} would help most: it gives {parts[most] / total:.0%} of the "
        f"doubt about {question}, and more runs could remove only {runs / total:.0%}."
    )
