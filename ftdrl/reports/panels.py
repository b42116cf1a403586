"""Where a plot's panels go: onto the user's axes, or a new figure."""

from typing import Any

import numpy as np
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
