"""How a run ended: a code under `jit`, and an exception that names the cause outside it."""

import enum
import inspect
import warnings
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Int

from rsjax.display.tables import spelt_out
from rsjax.inference.joint import JointPosterior


class Status(enum.IntEnum):
    """The values of `result.status`. Anything but `OK` means that the result is void."""

    OK = 0
    NOT_FINITE = 1
    IMPOSSIBLE_OBSERVATION = 2
    BAD_ACTION = 3
    BAD_ESTIMATE = 4
    BAD_ARGUMENT = 5
    BAD_FIT = 6
    BAD_COST = 7

    @property
    def message(self) -> str:
        """What went wrong, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The run succeeded.",
    Status.NOT_FINITE: (
        "An observation was NaN or infinite. Check the simulator or the distribution's parameters."
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "An observation has zero probability under the model. Check that the problem's family, "
        "output_range or support covers what the source returns."
    ),
    Status.BAD_ACTION: "The policy asked for something outside the problem. Check its ask method.",
    Status.BAD_ESTIMATE: (
        "An estimate came out as NaN. Check that the utility or model is defined for everything "
        "that can be observed, and that the outputs fit the precision in use."
    ),
    Status.BAD_ARGUMENT: (
        "An argument was invalid, such as a budget below the first stage. Call once outside jit "
        "and vmap to learn which."
    ),
    Status.BAD_FIT: (
        "The fit of the family to an alternative's outputs did not converge. Take more "
        "observations of each, name parameters in known=, turn on jax_enable_x64, or model the "
        "outputs without a family: pass family=rs.Empirical."
    ),
    Status.BAD_COST: (
        "The cost of a run was negative or not finite, or no run costs anything. Check the "
        "function in costs=."
    ),
}


class ObservationError(ValueError):
    """An observation, or an estimate made from observations, that cannot be used."""


class SimulatorError(RuntimeError):
    """A Python simulator raised, returned no finite number, or lost its worker."""


class ReliabilityWarning(UserWarning):
    """There is a reason to doubt a result's probabilities and intervals, or an allocation."""


def status_of(posterior: JointPosterior) -> Int[Array, ""]:
    """Whether a model's conclusions can be used."""
    estimate = jnp.where(posterior.undefined.any(), Status.BAD_ESTIMATE.value, Status.OK.value)
    return jnp.where(posterior.converged, estimate, Status.BAD_FIT.value)


def warn_of(cautions: Iterable[str]) -> None:
    """Warn of each caution, at the line of the user's program that asked for the result."""
    depth, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("rsjax", "equinox"):
        depth, frame = depth + 1, frame.f_back
    for caution in cautions:
        warnings.warn(spelt_out(caution), ReliabilityWarning, stacklevel=depth)
