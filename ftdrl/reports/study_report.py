"""What a study found: the sentence, the table, the figure and the page."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ftdrl.reports import summary
from ftdrl.reports.page import Section, render
from ftdrl.reports.panels import over_seeds
from ftdrl.reports.study_figure import EXACT, draw_study, finished
from ftdrl.reports.terminal import aligned, printable

_SHOWN = {
    "median_eta": "median eta",
    "bound": "bound",
    "mean_gap": "mean gap",
    "uncertified": "uncertified",
    "iterations": "iterations",
    "seconds": "seconds",
}


def answer(vary: str, table: pd.DataFrame, threshold: float) -> str:
    done = finished(table)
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
        return "No mean regret is finite, as no finite value was found for some loss at a point played."
    if vary == "delay":
        low = regrets.index.min()
        high = regrets.index.max()
        if low == high:
            return f"Mean regret is {regrets[low]:.4g} with delays up to {low}."
        return f"Mean regret is {regrets[low]:.4g} with delays up to {low}, and {regrets[high]:.4g} up to {high}."
    if vary == "eta":
        return _eta_answer(regrets)
    seconds = over_seeds(done, vary, "seconds")["mean"]
    best = regrets.idxmin()
    quickest = seconds.idxmin()
    return (
        f"{best} has the least mean regret, {regrets[best]:.4g}; "
        f"{quickest} is the quickest, at {seconds[quickest]:.3g} s a run."
    )


def _eta_answer(regrets: pd.Series) -> str:
    constant = regrets[[isinstance(label, float) for label in regrets.index]]
    others = [f"The {label} rate has {regret:.4g}." for label, regret in regrets.drop(constant.index).items()]
    if constant.empty:
        return " ".join(["Mean regret:", *others])
    best = constant.idxmin()
    edge = ", which is at the end of the grid" * (best in (min(constant.index), max(constant.index)))
    return " ".join([f"The best constant eta tried is {best:g}{edge}, with mean regret {constant.min():.4g}.", *others])


def _rho_answer(done: pd.DataFrame, threshold: float) -> str:
    is_exact = done["rho"].isin(EXACT)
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
    cheap = means[extra < threshold]
    share = f"{100 * threshold:g}%"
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
    done = finished(table)
    regrets = over_seeds(done, vary, "regret")
    cells = done.groupby(vary, sort=False)
    means = cells[list(_SHOWN)].mean()
    seeds = cells.size()
    rows = [(vary, "regret", "std. error", *_SHOWN.values())]
    for label in table[vary].unique():
        if label not in regrets.index:
            rows.append((summary.number(label), "failed", "-", *["-"] * len(_SHOWN)))
            continue
        mean, error = regrets.loc[label]
        others = ["-" if math.isnan(v) else f"{v:.0f}" if v >= 1e4 else f"{v:.4g}" for v in means.loc[label]]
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


def study_page(
    vary: str, name: str, table: pd.DataFrame, curves: pd.DataFrame, sentence: str, settings: dict[str, Any]
) -> str:
    method = "Points are means over seeds, and bands are one standard error. A seed's cells have the same losses"
    method += "." if vary == "delay" else " and delays."
    sections = [
        Section(paragraphs=[sentence, *_failures(vary, table)]),
        Section("Figures", [method], figure=draw_study(vary, table, curves, Figure(layout="constrained"))),
        Section("Means", table=study_rows(vary, table)),
        Section("Settings", facts=[(key, str(value)[:200]) for key, value in settings.items()]),
    ]
    return render(f"ftdrl study of {vary}: {name}", sections)
