"""Draws the README's picture from the first table of docs/quality.md:  python benchmarks/picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
DELAY = "10"
# Each learner's column in the table, and its marker.
LEARNERS = {"ftdrl": (2, "o", "C0"), "river, SGD": (5, "x", "C1"), "river, AdaGrad": (6, "+", "C2")}
VOWPAL_WABBIT, WIDEST = 4, 1.5

table = (DOCS / "quality.md").read_text().split("| Stream |")[1].split("\n\n")[0]
cells = [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()[2:]]
rows = sorted((row for row in cells if row[1] == DELAY), key=lambda row: -float(row[2]) / float(row[VOWPAL_WABBIT]))

figure = Figure(figsize=(7.5, 3), layout="constrained")
axes = figure.subplots()
axes.axvline(1, color="black", linewidth=1, label="Vowpal Wabbit")
for name, (column, marker, colour) in LEARNERS.items():
    ratios = np.array([float(row[column]) / float(row[VOWPAL_WABBIT]) for row in rows])
    axes.plot(np.minimum(ratios, WIDEST), [row[0] for row in rows], marker, color=colour, label=name)
    for place in np.flatnonzero(ratios > WIDEST):
        axes.annotate(f" {ratios[place]:.0f}x", (WIDEST, place), (4, 0), textcoords="offset points", va="center")
axes.set(xlim=(0.5, WIDEST + 0.12), xlabel="Mean loss as a multiple of Vowpal Wabbit's. Less is better.")
axes.grid(axis="y", alpha=0.3)
figure.legend(loc="outside right center", frameon=False)
figure.savefig(DOCS / "quality.png", dpi=110)
