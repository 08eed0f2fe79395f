"""What every plot shares. matplotlib is imported only when something is drawn."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from rsjax.display.tables import optional_import
from rsjax.numerics.normal import Z_95

Axes = Any

_LABELS = {
    "pcs": "probability of correct selection",
    "eoc": "expected opportunity cost",
    "pcd": "probability of correct decision",
    "imse": "integrated mean squared error",
    "reward": "reward a step",
    "regret": "regret a step",
    "samples": "observations used",
}


class Curve(Protocol):
    """Estimates with one entry a budget."""

    @property
    def mean(self) -> Array: ...
    @property
    def stderr(self) -> Array: ...


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    return ax


def panels(count: int, axes: Axes | None) -> list[Axes]:
    """The given axes, or those of a new figure with this many panels."""
    if axes is not None:
        if np.size(axes) != count:
            raise ValueError(f"ax must hold {count} axes, one a problem, not {np.size(axes)}.")
        return list(np.ravel(axes))
    rows = -(-count // 3)
    columns = -(-count // rows)
    pyplot = optional_import("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def legend(ax: Axes, **placement: object) -> None:
    """A legend whose names stay text: one with two dollar signs would be set as a formula."""
    for text in ax.legend(frameon=False, **placement).get_texts():
        text.set_parse_math(False)


def draw_curves(
    x: ArrayLike | None, curves: Mapping[str, Curve], metric: str, ax: Axes | None
) -> Axes:
    """Draw estimates against the budget, each with its 95% confidence band."""
    ax, order = axes_or_new(ax), np.argsort(np.asarray(x))
    x = np.asarray(x)[order]
    for label, estimate in curves.items():
        mean, margin = estimate.mean[order], Z_95 * estimate.stderr[order]
        (line,) = ax.plot(
            x, mean, marker="o" if len(x) < 20 else None, markersize=4, label=str(label)
        )
        ax.fill_between(x, mean - margin, mean + margin, color=line.get_color(), alpha=0.2, lw=0)
    if len(x) < 20 and x[0] > 0 and x[-1] >= 20 * x[0]:
        ax.set_xscale("log")
    ax.set(xlabel="budget", ylabel=_LABELS.get(metric, metric))
    legend(ax)
    return ax
