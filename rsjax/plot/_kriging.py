"""Plots of kriging models and designs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rsjax.display.axes import Axes, axes_or_new
from rsjax.display.tables import optional_import
from rsjax.kriging import BayesianKriging, OptimumResult, StochasticKriging, SurfaceResult
from rsjax.numerics.arrays import Numbers, as_floats
from rsjax.numerics.normal import Z_95
from rsjax.numerics.tracing.promotion import standard_promotion


@standard_promotion
def kriging_fit(
    model: Any,
    *,
    truth: Callable[..., Any] | None = None,
    bounds: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fit with its design points: a curve with a 95% band in 1-D, and contours in 2-D.

    Args:
        model: A kriging model, or the result of a design.
        truth: The true surface, a function of a point of shape `(d,)`, to draw in dashes.
        bounds: `(low, high)` for each dimension; by default the extent of the design.
        ax: The axes to draw on; by default new ones.
    """
    model = model.model if isinstance(model, SurfaceResult) else model
    if not isinstance(model, StochasticKriging | BayesianKriging):
        raise TypeError(
            f"model must be a kriging model or a design's result, not {type(model).__name__}."
        )
    x = np.asarray(model.x)
    size, (axes, points) = x.shape[1], _grid(x, bounds)
    mean, mse = map(np.asarray, model.predict(points))
    true = None
    if truth is not None:
        true = np.reshape([truth(point) for point in points.reshape(-1, size)], mean.shape)
    ax = axes_or_new(ax)
    if size == 1:
        _curve(ax, model, axes[0], mean, Z_95 * np.sqrt(mse), true)
        return ax
    filled = ax.contourf(*axes, mean, levels=14)
    ax.figure.colorbar(filled, ax=ax, label="prediction")
    if true is not None:
        ax.contour(*axes, true, filled.levels, colors="black", linewidths=0.5, linestyles="--")
    ax.plot(*x.T, "o", color="white", markeredgecolor="black", markersize=4, clip_on=False)
    ax.set(xlabel="x0", ylabel="x1")
    return ax


@standard_promotion
def kriging_surface(
    result: SurfaceResult,
    *,
    truth: Callable[..., float] | None = None,
    bounds: Numbers | None = None,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw three panels: a design's surface with any optimum, its noise, and its replications.

    Args:
        result: The result of a `Surface` in one or two dimensions.
        truth: The true surface, a function of a point of shape `(d,)`, to draw in dashes.
        bounds: `(low, high)` for each dimension; by default the extent of the design.
        axes: Three axes to draw on; by default new ones.
    """
    if not isinstance(result, SurfaceResult):
        raise TypeError(f"result must be a Surface's result, not {type(result).__name__}.")
    model, x, counts = result.model, np.asarray(result.x), np.asarray(result.counts)
    grid, points = _grid(x, bounds)
    if axes is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 3, figsize=(13, 3.6), sharex=True, layout="constrained")[1]
    if len(axes) != 3:
        raise ValueError(f"axes must be three axes, not {len(axes)}.")
    surface, noise, replications = axes
    kriging_fit(model, truth=truth, bounds=bounds, ax=surface)
    sd = np.sqrt(model.predict(points, noise=True)[2])
    if len(grid) == 1:
        noise.plot(grid[0], sd)
        noise.set(xlabel="x", ylabel="sd of one observation", ylim=(0, 1.1 * sd.max() or 1))
        replications.vlines(x[:, 0], 0, counts)
        replications.set(xlabel="x", ylabel="observations", ylim=(0, None))
        replications.locator_params(axis="y", integer=True)
    else:
        levels = np.linspace(0, 1.001 * sd.max() or 1, 15)
        filled = noise.contourf(*grid, sd, levels, cmap="magma")
        noise.figure.colorbar(filled, ax=noise, label="sd of one observation", format="%.2g")
        sizes = 15 + 120 * counts / counts.max()
        dots = replications.scatter(*x.T, sizes, counts, alpha=0.7, vmin=0, clip_on=False)
        bar = replications.figure.colorbar(dots, ax=replications, label="observations")
        bar.ax.locator_params(axis="y", integer=True)
        for ax in (noise, replications):
            ax.set(xlabel="x0", ylabel="x1")
    if isinstance(result, OptimumResult):
        place = (result.best[0], result.value if len(grid) == 1 else result.best[1])
        style = {"color": "gold", "markeredgecolor": "black", "markersize": 15, "zorder": 5}
        surface.plot(*place, "*", label="optimum", clip_on=False, **style)
        surface.legend(frameon=len(grid) > 1)
    for ax, title in zip(axes, ("Surface", "Noise", "Replications"), strict=True):
        ax.set_title(title)
    return axes


def _grid(x: np.ndarray, bounds: Numbers | None) -> tuple[list[np.ndarray], np.ndarray]:
    """The coordinates along each axis of a plot, and all their combinations."""
    size = x.shape[1]
    if size > 2:
        raise ValueError(
            f"Only 1 or 2 dimensions can be drawn, not {size}. Plot a slice of predict."
        )
    extent = np.column_stack([x.min(axis=0), x.max(axis=0)])
    box = extent if bounds is None else np.atleast_2d(as_floats(bounds, "bounds"))
    if box.shape != (size, 2):
        raise ValueError(f"bounds needs (low, high) for each of the {size} dimensions.")
    axes = [np.linspace(low, high, 400 if size == 1 else 70) for low, high in box]
    return axes, np.stack(np.meshgrid(*axes), axis=-1)


def _curve(ax: Axes, model: Any, grid: Any, mean: Any, margin: Any, true: Any) -> None:
    (line,) = ax.plot(grid, mean, label="prediction, 95% band")
    ax.fill_between(grid, mean - margin, mean + margin, color=line.get_color(), alpha=0.2, lw=0)
    if true is not None:
        ax.plot(grid, true, "--", color="black", lw=1, label="truth")
    present = np.isfinite(model.noise)
    x, y, noise = (np.asarray(values)[present] for values in (model.x, model.y, model.noise))
    style = {"fmt": "o", "color": "C3", "markersize": 3.5, "lw": 0.8}
    ax.errorbar(x[:, 0], y, Z_95 * np.sqrt(noise), label="design points", **style)
    ax.set(xlabel="x", ylabel="y")
    ax.legend(frameon=False)
