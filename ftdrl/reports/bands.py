"""Means over seeds, drawn with a band of one standard error."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes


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
