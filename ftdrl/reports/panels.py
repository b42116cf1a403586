"""What the figures share: where their panels go, and means drawn with a band of one standard error."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftdrl.exceptions import FtdrlError


def panels(target: Any, shape: tuple[int, int], size: tuple[float, float]) -> list[Axes]:
    """`target` is some axes, perhaps too few for all the panels; a figure to fill; or None for a new pyplot figure."""
    if target is None:
        from matplotlib import pyplot

        target = pyplot.figure(layout="constrained")
    if isinstance(target, Figure):
        target.set_size_inches(*size)
        target = target.subplots(*shape)
    given = list(np.ravel(np.array(target, dtype=object)))
    if not 0 < len(given) <= shape[0] * shape[1] or not all(isinstance(axes, Axes) for axes in given):
        raise FtdrlError(f"ax must be one matplotlib Axes, or up to {shape[0] * shape[1]} of them.")
    return given


def figure_of(axes: Axes) -> Figure:
    figure: Any = axes.figure
    return figure.figure  # A subfigure's is the whole one.


def over_seeds(table: pd.DataFrame, by: str, column: str) -> pd.DataFrame:
    """The mean and standard error of a column for each value of `by`, in order of appearance."""
    with np.errstate(invalid="ignore"):
        return table.groupby(by, sort=False)[column].agg(["mean", "sem"]).fillna({"sem": 0.0})


def band(axes: Axes, x: Any, figures: pd.DataFrame, style: str = "o-", **look: Any) -> None:
    x = np.asarray(x, float)
    mean = figures["mean"].to_numpy(float)
    error = figures["sem"].to_numpy(float)
    keep = np.flatnonzero(np.isfinite(x) & np.isfinite(mean))
    keep = keep[np.argsort(x[keep])]
    if keep.size:
        (line,) = axes.plot(x[keep], mean[keep], style, markersize=4, **look)
        axes.fill_between(
            x[keep], (mean - error)[keep], (mean + error)[keep], color=line.get_color(), alpha=0.2, linewidth=0
        )
    axes.grid(alpha=0.25)


def legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.7)
