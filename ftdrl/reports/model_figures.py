"""The figures of a run's model: its score so far, and a portfolio's weights."""

import numpy as np
from matplotlib.figure import Figure

from ftdrl.guarantees.trace import spread_rounds
from ftdrl.models.scorecard import Scorecard
from ftdrl.numerics.arrays import Array

_SHOWN_ASSETS = 9
_POINTS = 400


def score_figure(card: Scorecard) -> Figure:
    figure = Figure((9.5, 3.4), layout="constrained")
    axes = figure.subplots()
    curves = np.array(card.curves)
    styles = (("learner", "C0", "-"), ("baseline", "C7", ":"), ("best fixed model", "C2", "--"))
    for curve, (name, colour, line) in zip(curves, styles):
        axes.plot(card.rounds, curve, line, color=colour, label=name)
    measure = card.scores[0].measure
    settled = curves[:, curves.shape[1] // 20 :]
    settled = settled[np.isfinite(settled)]
    if measure.startswith("Wealth"):
        if settled.size and settled.max() > 10 * settled.min() > 0:
            axes.set_yscale("log")
    elif settled.size and (spread := np.ptp(settled)):  # The first few rounds would flatten the rest.
        axes.set_ylim(settled.min() - 0.1 * spread, settled.max() + 0.15 * spread)
    axes.set(xlabel="round", ylabel=f"{measure}, so far")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def weights_figure(names: list[str], decisions: Array) -> Figure:
    figure = Figure((9.5, 3.4), layout="constrained")
    rounds = np.union1d(spread_rounds(len(decisions), _POINTS), [1])
    axes = figure.subplots()
    weights = decisions[rounds - 1]
    order = np.argsort(-weights.mean(axis=0), kind="stable")
    shown = order[:_SHOWN_ASSETS]
    others = order[_SHOWN_ASSETS:]
    layers = [*weights[:, shown].T, *[weights[:, others].sum(axis=1)] * bool(others.size)]
    colours = ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9", "0.8"]
    areas = axes.stackplot(rounds, *layers, colors=colours)
    axes.set(xlabel="round", ylabel="weight")
    axes.margins(0)
    labels = [names[asset][:30] for asset in shown] + [f"{others.size} others"] * bool(others.size)
    legend = figure.legend(areas, [""] * len(areas), loc="outside right upper", frameon=False)
    # Set afterwards, since a legend hides a name that starts with "_", and reads "$...$" as a formula.
    for text, label in zip(legend.get_texts(), labels):
        text.set(text=label, parse_math=False)
    return figure
