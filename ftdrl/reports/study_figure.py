"""The figure of a study."""

import math
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftdrl.reports import summary
from ftdrl.reports.panels import band, figure_of, legend, over_seeds, panels

# The labels of exact solves in a study of rho.
EXACT = (0.0, "0")
_EXACT_COLOUR = "C7"
_RHO_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")


def finished(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["error"] == ""]


def draw_study(vary: str, table: pd.DataFrame, curves: pd.DataFrame, target: Any) -> Figure:
    done = finished(table)
    if vary == "rho":
        given = panels(target, (2, 3), (12, 7))
        draws = [partial(_against_rho, done, *panel) for panel in _RHO_PANELS] + [partial(_trade_off, done)]
    else:
        given = panels(target, (1, 3), (12, 3.8))
        total = _against_eta if vary == "eta" else partial(_against_values, vary)
        draws = [
            partial(total, done, "regret", "Regret"),
            partial(_by_round, vary, curves),
            partial(total, done, "seconds", "Seconds a run"),
        ]
    for draw, axes in zip(draws, given):
        draw(axes)
    if len(done) < len(table) and (target is None or isinstance(target, Figure)):
        figure_of(given[0]).suptitle(_left_out(vary, table), color="C3", fontsize="medium", wrap=True)
    return figure_of(given[0])


def _left_out(vary: str, table: pd.DataFrame) -> str:
    counts = [
        f"{failed.sum()} of {len(failed)} at {vary} {summary.number(label)}"
        for label, failed in (table["error"] != "").groupby(table[vary], sort=False)
        if failed.any()
    ]
    return f"Failed cells are left out: {', '.join(counts)}"


def _against_values(vary: str, done: pd.DataFrame, column: str, title: str, axes: Axes) -> None:
    figures = over_seeds(done, vary, column).replace([math.inf, -math.inf], math.nan)
    if vary == "delay":
        band(axes, figures.index, figures)
        axes.set_xlabel("largest delay")
    else:
        names = [str(name).replace("$", r"\$") for name in figures.index]
        axes.barh(names, figures["mean"], xerr=figures["sem"], color=[f"C{i}" for i in range(len(figures))])
        axes.invert_yaxis()
    axes.set_title(title)


def _against_eta(done: pd.DataFrame, column: str, title: str, axes: Axes) -> None:
    """Constant rates are a curve. Each other rate is a level, with a mark at its median."""
    figures = over_seeds(done, "eta", column)
    rates = over_seeds(done, "eta", "median_eta")["mean"]
    constant = np.array([isinstance(label, float) for label in figures.index], dtype=bool)
    band(axes, rates[constant], figures[constant], label="constant")
    for number, label in enumerate(figures.index[~constant], start=1):
        if np.isfinite(level := figures.loc[label, "mean"]):
            axes.axhline(level, color=f"C{number}", linestyle="--", linewidth=1)
            axes.plot(rates[label], level, "D", color=f"C{number}", label=label)
    means = figures["mean"][np.isfinite(figures["mean"])]
    wide = len(means) and means.min() > 0 and means.max() > 10 * means.min()
    axes.set(
        title=title,
        xlabel=r"$\eta$",
        xscale="log" if np.isfinite(rates).any() else "linear",
        yscale="log" if wide else "linear",
    )
    legend(axes)


def _by_round(vary: str, curves: pd.DataFrame, axes: Axes) -> None:
    for label, part in curves.groupby(vary, sort=False):
        figures = over_seeds(part, "round", "regret")
        band(axes, figures.index, figures, "-", label=summary.number(label).replace("$", r"\$"))
    axes.set(title="Regret by round", xlabel="round")
    legend(axes)


# The column, the title, and what else is drawn.
_RHO_PANELS = (
    ("regret", "Regret", "exact"),
    ("regret", "Regret and its bound", "bound"),
    ("mean_gap", "Certified gap, mean", "rho"),
    ("iterations", "Solver iterations", "exact"),
    ("seconds", "Seconds a run", "exact"),
)


def _against_rho(done: pd.DataFrame, column: str, title: str, beside: str, axes: Axes) -> None:
    is_exact = done["rho"].isin(EXACT)
    loose = done[~is_exact]
    exact = done[is_exact]
    rhos = over_seeds(loose, "rho", "median_rho")["mean"]
    band(axes, rhos, over_seeds(loose, "rho", column), label="regret" if beside == "bound" else None)
    if beside == "exact" and np.isfinite(level := exact[column].mean()):
        axes.axhline(level, color=_EXACT_COLOUR, linestyle="--", linewidth=1, label="exact solves")
    if np.isfinite(marked := done["theorem_rho"].mean()) and marked > 0:
        axes.axvline(marked, color="C2", linestyle=":", label=r"the theorem's $\rho$")
    axes.set(title=title, xlabel=r"$\rho$", xscale="log" if len(rhos) else "linear")
    if beside == "bound":
        band(axes, rhos, over_seeds(loose, "rho", "bound"), "s--", color="C3", label="bound for the certified gaps")
        positive = len(loose) and (loose["regret"] > 0).all() and np.isfinite(loose["regret"]).any()
        axes.set_yscale("log" if positive else "symlog")
    if beside == "rho":
        axes.plot(rhos.sort_values(), rhos.sort_values(), color="C3", linewidth=1, label=r"$\rho$")
        axes.set_yscale("log" if len(rhos) else "linear")
    legend(axes)


def _trade_off(done: pd.DataFrame, axes: Axes) -> None:
    done = done[np.isfinite(done["regret"])]
    work = over_seeds(done, "rho", "seconds")
    regret = over_seeds(done, "rho", "regret")
    colours = cycle(_RHO_COLOURS)
    for label in work.index:
        name, colour = ("exact", _EXACT_COLOUR) if label in EXACT else (summary.number(label), next(colours))
        (x, dx) = work.loc[label]
        (y, dy) = regret.loc[label]
        axes.errorbar(x, y, dy, dx, "o", color=colour, markersize=5, label=name)
    axes.set(title=r"Regret against work, by $\rho$", xlabel="seconds a run")
    axes.locator_params(axis="x", nbins=4)  # Short times have long labels.
    axes.grid(alpha=0.25)
    legend(axes)
