"""What a study found: the sentence, the table, the figure and the page."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftdrl.reports import summary
from ftdrl.reports.bands import band, legend, over_seeds
from ftdrl.reports.page import Section, render
from ftdrl.reports.terminal import aligned, printable

_EXACT = (0.0, "0")
_EXACT_COLOUR = "C7"
_RHO_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")
_SHOWN = {
    "bound": "bound",
    "mean_gap": "mean gap",
    "uncertified": "uncertified",
    "iterations": "iterations",
    "seconds": "seconds",
}


def _finished(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["error"] == ""]


def answer(vary: str, table: pd.DataFrame, threshold: float) -> str:
    done = _finished(table)
    finding = _finding(vary, done, threshold)
    if len(done) == len(table):
        return finding
    # The answer for rho is paired by seed, and the others are not.
    unpaired = vary != "rho" and done.groupby(vary)["seed"].apply(frozenset).nunique() > 1
    caveat = ", so the means are over different seeds" if unpaired else ""
    return f"{finding} {len(table) - len(done)} of {len(table)} cells failed{caveat}."


def _finding(vary: str, done: pd.DataFrame, threshold: float) -> str:
    if vary == "rho":
        return _rho_answer(done, threshold)
    regrets = over_seeds(done, vary, "regret")["mean"]
    if not np.isfinite(regrets).any():
        return "The regret is infinite throughout: some loss was infinite at a point played."
    if vary == "delay":
        low, high = regrets.index.min(), regrets.index.max()
        if low == high:
            return f"Mean regret is {regrets[low]:.4g} with delays up to {low}."
        return f"Mean regret is {regrets[low]:.4g} with delays up to {low}, and {regrets[high]:.4g} up to {high}."
    seconds = over_seeds(done, vary, "seconds")["mean"]
    best, quickest = regrets.idxmin(), seconds.idxmin()
    return (
        f"{best} has the least mean regret, {regrets[best]:.4g}; "
        f"{quickest} is the quickest, at {seconds[quickest]:.3g} s a run."
    )


def _rho_answer(done: pd.DataFrame, threshold: float) -> str:
    is_exact = done["rho"].isin(_EXACT)
    if not is_exact.any():
        return "No exact solve finished, so there is nothing to measure rho against."
    # Paired by seed, so a failed cell does not bias the comparison.
    pairs = done[~is_exact].merge(done[is_exact], on="seed", suffixes=("", "_exact"))
    means = pairs.groupby("rho")[["regret", "regret_exact", "seconds", "seconds_exact", "median_rho"]].mean()
    if means.empty or not np.isfinite(means["regret_exact"]).all():
        return "There are no exact solves with finite regret, and other values of rho, to compare."
    if not (means["regret_exact"].abs() > 1e-9).all():
        return "Exact solves have about zero regret, so a share of it means nothing; compare the regrets themselves."
    extra = (means["regret"] - means["regret_exact"]) / means["regret_exact"].abs()
    cheap, share = means[extra < threshold], f"{100 * threshold:g}%"
    if cheap.empty:
        return f"No rho tried costs under {share} more regret than exact solves; the least is {extra.min():+.2%}."
    label = cheap["median_rho"].idxmax()
    saved = 1 - means.loc[label, "seconds"] / means.loc[label, "seconds_exact"]
    time = f"saves {saved:.0%} of their time" if saved >= 0 else f"saves no time: it takes {-saved:.0%} longer"
    return (
        f"The largest rho tried that costs under {share} more regret than exact solves is {summary.number(label)} "
        f"({100 * extra[label]:+.2f}%), and it {time}."
    )


def study_rows(vary: str, table: pd.DataFrame) -> list[tuple[str, ...]]:
    done = _finished(table)
    regrets, cells = over_seeds(done, vary, "regret"), done.groupby(vary, sort=False)
    means, seeds = cells[list(_SHOWN)].mean(), cells.size()
    rows = [(vary, "regret", "std. error", *_SHOWN.values())]
    for label in table[vary].unique():
        if label not in regrets.index:
            rows.append((summary.number(label), "failed", "-", *["-"] * len(_SHOWN)))
            continue
        mean, error = regrets.loc[label]
        others = [f"{value:.0f}" if value >= 1e4 else f"{value:.4g}" for value in means.loc[label]]
        spread = f"{error:.2g}" if seeds.loc[label] > 1 else "-"
        rows.append((summary.number(label), f"{mean:.6g}", spread, *others))
    return rows


def _failures(vary: str, table: pd.DataFrame) -> list[str]:
    failed = table[table["error"] != ""]
    return [
        f"Failed at {vary} {summary.number(label)}, seed {seed}: {error}"
        for label, seed, error in failed[[vary, "seed", "error"]].to_numpy()
    ]


def study_text(vary: str, table: pd.DataFrame, sentence: str) -> str:
    return printable("\n".join([aligned(study_rows(vary, table)), *_failures(vary, table), "", sentence]))


def draw_study(figure: Figure, vary: str, table: pd.DataFrame, curves: pd.DataFrame) -> Figure:
    done = _finished(table)
    if len(done) < len(table):
        figure.suptitle(_left_out(vary, table), color="C3", fontsize="medium", wrap=True)
    if vary == "rho":
        figure.set_size_inches(12, 7)
        _draw_rho(figure.subplots(2, 3).ravel(), done)
        return figure
    figure.set_size_inches(12, 3.8)
    final, by_round, work = figure.subplots(1, 3)
    for axes, column, title in ((final, "regret", "Regret"), (work, "seconds", "Seconds a run")):
        figures = over_seeds(done, vary, column).replace([math.inf, -math.inf], math.nan)
        if vary == "delay":
            band(axes, figures.index, figures)
            axes.set_xlabel("largest delay")
        else:
            axes.barh(figures.index, figures["mean"], xerr=figures["sem"], color=[f"C{i}" for i in range(len(figures))])
            axes.invert_yaxis()
        axes.set_title(title)
    for label, part in curves.groupby(vary, sort=False):
        figures = over_seeds(part, "round", "regret")
        band(by_round, figures.index, figures, "-", label=str(label))
    by_round.set(title="Regret by round", xlabel="round")
    legend(by_round)
    return figure


def _left_out(vary: str, table: pd.DataFrame) -> str:
    counts = [
        f"{failed.sum()} of {len(failed)} at {vary} {summary.number(label)}"
        for label, failed in (table["error"] != "").groupby(table[vary], sort=False)
        if failed.any()
    ]
    return f"Failed cells are left out: {', '.join(counts)}"


def _draw_rho(panels: Any, done: pd.DataFrame) -> None:
    regret, bound, gap, iterations, seconds, trade = panels
    is_exact = done["rho"].isin(_EXACT)
    loose, exact = done[~is_exact], done[is_exact]
    rhos = over_seeds(loose, "rho", "median_rho")["mean"]
    for axes, column, title in (
        (regret, "regret", "Regret"),
        (bound, "regret", "Regret and its bound"),
        (gap, "mean_gap", "Certified gap, mean"),
        (iterations, "iterations", "Solver iterations"),
        (seconds, "seconds", "Seconds a run"),
    ):
        band(axes, rhos, over_seeds(loose, "rho", column), label="regret" if axes is bound else None)
        if axes not in (gap, bound) and np.isfinite(level := exact[column].mean()):
            axes.axhline(level, color=_EXACT_COLOUR, linestyle="--", linewidth=1, label="exact solves")
        if np.isfinite(marked := done["theorem_rho"].mean()) and marked > 0:
            axes.axvline(marked, color="C2", linestyle=":", label=r"the theorem's $\rho$")
        axes.set(title=title, xlabel=r"$\rho$", xscale="log" if len(rhos) else "linear")
    band(bound, rhos, over_seeds(loose, "rho", "bound"), "s--", color="C3", label="bound for the certified gaps")
    bound.set_yscale(
        "log" if len(loose) and (loose["regret"] > 0).all() and np.isfinite(loose["regret"]).any() else "symlog"
    )
    gap.plot(rhos.sort_values(), rhos.sort_values(), color="C3", linewidth=1, label=r"$\rho$")
    gap.set_yscale("log" if len(rhos) else "linear")
    for axes in panels[:5]:
        legend(axes)
    _draw_trade_off(trade, done)


def _draw_trade_off(axes: Axes, done: pd.DataFrame) -> None:
    done = done[np.isfinite(done["regret"])]
    work, regret = over_seeds(done, "rho", "seconds"), over_seeds(done, "rho", "regret")
    colours = cycle(_RHO_COLOURS)
    for label in work.index:
        name, colour = ("exact", _EXACT_COLOUR) if label in _EXACT else (summary.number(label), next(colours))
        (x, dx), (y, dy) = work.loc[label], regret.loc[label]
        axes.errorbar(x, y, dy, dx, "o", color=colour, markersize=5, label=name)
    axes.set(title=r"Regret against work, by $\rho$", xlabel="seconds a run")
    axes.locator_params(axis="x", nbins=4)  # Short times have long labels.
    axes.grid(alpha=0.25)
    legend(axes)


def study_page(
    vary: str, name: str, table: pd.DataFrame, curves: pd.DataFrame, sentence: str, settings: dict[str, Any]
) -> str:
    method = "Points are means over seeds, and bands are one standard error. A seed's cells have the same losses"
    method += "." if vary == "delay" else " and delays."
    sections = [
        Section(paragraphs=[sentence, *_failures(vary, table)]),
        Section("Figures", [method], figure=draw_study(Figure(layout="constrained"), vary, table, curves)),
        Section("Means", table=study_rows(vary, table)),
        Section("Settings", facts=[(key, str(value)[:200]) for key, value in settings.items()]),
    ]
    return render(f"ftdrl study of {vary}: {name}", sections)
