"""The sentence under a result's table that says what model it rests on."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from rsjax.inference.joint import JointPosterior

_ADJUSTMENTS = {
    "smoothing": "Quantiles are smoothed over nearby ranks.",
    "shared_tails": "Tails borrow their shape from the other alternatives.",
}


def model_line(
    posterior: JointPosterior, name: str, adjustments: Sequence[str], rates: Bool[np.ndarray, " c"]
) -> str:
    """The sentence, for a model of this name, under which some criteria may be `rates`."""
    if posterior.inputs is not None:
        return "Errors include those of the fitted inputs, by the delta method."
    if rates.all():
        return "Model: rates of zeros and ones, with beta posteriors."
    if posterior.warm_up is not None:
        return "Model: one long run of each, less its warm-up, with errors by batch means."
    if posterior.has_task:
        name += " (an assumed family)" if posterior.task.assumes_family else " (no family assumed)"
    lines = [f"Model: {name}."] + ["An output of zeros and ones is a rate."] * bool(rates.any())
    return " ".join(lines + [_ADJUSTMENTS.get(option, option) for option in adjustments])
