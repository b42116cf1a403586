"""The figure and the page of one run."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftdrl.arrays import Array
from ftdrl.reports import summary
from ftdrl.reports.page import Section, render
from ftdrl.reports.panels import figure_of, panels
from ftdrl.runs.findings import Findings


def draw_run(findings: Findings, target: Any) -> Figure:
    given = panels(target, (2, 2), (11.0, 7.0))
    rounds = np.arange(1, len(findings.trace) + 1)
    for draw, axes in zip((_regret, _gaps, _delays, _times), given):
        draw(axes, findings, rounds)
        axes.set_xlabel("round")
        axes.grid(alpha=0.25)
    return figure_of(given[0])


def _regret(axes: Axes, findings: Findings, rounds: Array) -> None:
    stops, regrets, _, bounds, theorems = np.array(findings.prefixes, dtype=float).reshape(-1, 5).T
    curve = findings.regret_curve
    for values, style, name in ((theorems, ":", findings.theorem.name), (bounds, "--", findings.derived.name)):
        if np.isfinite(values).any():
            axes.plot(stops, values, style, color="C3", label=name)
    axes.plot(stops, regrets, "o-", color="C0", markersize=3, label="against each prefix's best point")
    axes.plot(rounds, curve, color="C7", linewidth=1, label="against the final best point")
    # Bounds can be far above the regret, which can be negative.
    scale = np.abs(curve[np.isfinite(curve)]).max(initial=0.0)
    if scale and np.nan_to_num([bounds, theorems]).max(initial=0.0) > 10 * scale:
        axes.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(scale) - 0.5))
    axes.set_title("Regret and its bounds")
    axes.legend(fontsize="small", loc="lower right", framealpha=0.7)


def _gaps(axes: Axes, findings: Findings, rounds: Array) -> None:
    trace, missed = findings.trace, ~findings.certified
    gaps, rhos = (np.where((values > 0) & np.isfinite(values), values, np.nan) for values in (trace.gaps, trace.rhos))
    # The start is exact, and would stretch the axis over ten empty decades.
    chosen = trace.known > 0 if trace.known.any() else rounds > 0
    axes.plot(rounds[chosen], gaps[chosen], ".", markersize=2.5, label="certified gap")
    axes.plot(rounds[chosen], rhos[chosen], color="C3", linewidth=1, label=r"$\rho_t$")
    if missed.any():
        axes.plot(
            rounds[missed], np.where(np.isnan(gaps), rhos, gaps)[missed], "x", color="C1", markersize=4, label="miss"
        )
    if np.isfinite([gaps[chosen], rhos[chosen]]).any():
        axes.set_yscale("log")
    axes.set_title(r"Certified gap against $\rho_t$")
    axes.legend(fontsize="small", loc="lower right", framealpha=0.7)


def _delays(axes: Axes, findings: Findings, rounds: Array) -> None:
    trace, never = findings.trace, np.isinf(findings.trace.delays)
    axes.plot(rounds, rounds - 1 - trace.known, color="C7", linewidth=0.6, alpha=0.6, label="feedback outstanding")
    axes.plot(rounds[~never], trace.delays[~never], ".", markersize=2.5, label="delay")
    if never.any():
        axes.plot(rounds[never], np.zeros(never.sum()), "x", color="C1", markersize=4, label="never arrived")
    axes.set_title("Delays")
    axes.margins(y=0.2)
    axes.set_ylim(bottom=-0.3)
    axes.legend(fontsize="small", loc="upper center", ncols=3)


def _times(axes: Axes, findings: Findings, rounds: Array) -> None:
    milliseconds = 1e3 * findings.trace.seconds
    width = max(1, rounds.size // 25)
    axes.semilogy(rounds, milliseconds, ".", markersize=2.5, label="each round")
    axes.semilogy(
        rounds[width - 1 :], np.convolve(milliseconds, np.ones(width) / width, "valid"), color="C1", label="moving mean"
    )
    axes.set(title="Time per round", ylabel="ms")
    axes.legend(fontsize="small", loc="upper right", framealpha=0.7)


def run_page(findings: Findings) -> str:
    options = findings.origin.get("options") or {}
    subject = [PurePath(str(name)).name for name in (findings.origin.get("problem"), options.get("data")) if name]
    sections = [
        Section(facts=summary.facts(findings)),
        Section("Round by round", figure=draw_run(findings, Figure(layout="constrained"))),
        Section("Checks", table=[summary.CHECK_HEADINGS, *summary.check_rows(findings.checks)]),
    ]
    if findings.notes or options:
        sections.append(Section("Input", findings.notes, [(name, str(value)) for name, value in options.items()]))
    return render(f"ftdrl run: {' on '.join(subject) or findings.method.algorithm}", sections)
