"""Plots for multi-attribute selection."""

from collections.abc import Mapping

import numpy as np

from rsjax.display.axes import Axes, axes_or_new, draw_curves
from rsjax.engine.estimates import Replications
from rsjax.multiattribute import MultiAttributeResult

__all__ = ["curves_by_stage", "measurements"]


def curves_by_stage(
    replications: Replications | Mapping[str, Replications],
    metric: str = "pcs",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a metric against the number of observations so far, with 95% confidence bands.

    Args:
        replications: What `rs.replicate(..., checkpoints=...)` returned, or several by name.
        metric: Such as `"pcs"` or `"eoc"`.
        ax: The axes to draw on; by default new ones.
    """
    named = replications if isinstance(replications, Mapping) else {metric: replications}
    if not named or not all(isinstance(entry, Replications) for entry in named.values()):
        raise TypeError("replications must be what rs.replicate returns, or a dict of such.")
    for label, entry in named.items():
        ax = draw_curves(entry.checkpoints, {label: entry.curves[metric]}, metric, ax)
    ax = axes_or_new(ax)
    ax.set(xlabel="observations so far", xscale="linear")
    return ax


def measurements(result: MultiAttributeResult, *, ax: Axes | None = None) -> Axes:
    """Draw one bar an alternative, split by the attribute measured. A star marks the selection.

    Args:
        result: The result of one run.
        ax: The axes to draw on; by default new ones.
    """
    if not isinstance(result, MultiAttributeResult) or np.ndim(result.counts) != 2:
        raise TypeError("result must be that of one run on an rs.MultiAttribute problem.")
    ax, counts, best = axes_or_new(ax), np.asarray(result.counts), int(result.best)
    positions, tops = np.arange(len(counts)), counts.cumsum(axis=1)
    for j, column in enumerate(counts.T):
        ax.bar(positions, column, bottom=tops[:, j] - column, label=f"attribute {j}")
    ax.plot(best, tops[best, -1] + 0.04 * tops.max(), "k*", markersize=10)
    if len(counts) <= 30:
        ax.set_xticks(positions, [str(label) for label in result.labels(len(counts))])
    ax.set(xlabel="alternative", ylabel="measurements")
    ax.locator_params(axis="y", integer=True)
    ax.legend(frameon=False)
    return ax
