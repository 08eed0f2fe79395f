"""Plots of comparisons, replications and allocations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsjax.display.axes import Axes, axes_or_new, draw_curves
from rsjax.engine.compare import Comparison
from rsjax.engine.estimates import Replications

__all__ = ["allocation", "comparison", "curves"]


def comparison(table: Comparison, metric: str | None = None, ax: Axes | None = None) -> Axes:
    """A metric such as "pcs" or "eoc" against the budget, with 95% confidence bands."""
    return table.plot(metric, ax)


def curves(runs: Mapping[str, Replications], metric: str = "pcs", ax: Axes | None = None) -> Axes:
    """A metric at the checkpoints of named replications, with 95% confidence bands."""
    ax = axes_or_new(ax)
    for name, reps in runs.items():
        draw_curves(reps.checkpoints, {name: reps.curves[metric]}, metric, ax)
    ax.set_xlabel("observations")
    return ax


def allocation(allocations: Any, ax: Axes | None = None) -> Axes:
    """Each alternative's share of the budget, as bars.

    Args:
        allocations: An `Allocation`, a result with `counts`, replications of one, or weights; or
            a dict of any of these by name, to draw side by side.
        ax: The axes to draw on; by default new ones.
    """
    ax = axes_or_new(ax)
    named = allocations if isinstance(allocations, Mapping) else {None: allocations}
    width = 0.8 / len(named)
    for position, (name, given) in enumerate(named.items()):
        given = getattr(given, "results", given)
        sizes = np.asarray(getattr(given, "weights", getattr(given, "counts", given)), float)
        sizes = sizes.reshape(-1, sizes.shape[-1]).sum(axis=0)
        index = np.arange(len(sizes))
        ax.bar(index - 0.4 + (position + 0.5) * width, sizes / sizes.sum(), width, label=name)
        if len(sizes) <= 25:
            ax.set_xticks(index, getattr(given, "names", None))
    ax.set(xlabel="alternative", ylabel="share of the budget")
    if None not in named:
        ax.legend(frameon=False)
    return ax
