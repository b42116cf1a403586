"""Draws the README's picture from the two tables of streams in docs/quality.md:  python benchmarks/picture.py"""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# Each column that is drawn, with its name in the legend, its marker and its colour.
LEARNERS = {
    "Pool": ("ftdrl, Pool", "o", "C0"),
    "river SGD": ("river, SGD", "x", "C1"),
    "river AdaGrad": ("river, AdaGrad", "+", "C2"),
}
REFERENCE = "Vowpal Wabbit"
# A larger ratio is drawn here, with its value beside it.
WIDEST = 1.9
Row = dict[str, str]


def table_under(heading: str) -> list[Row]:
    section = (DOCS / "quality.md").read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    lines = [line.strip("|").split("|") for line in section.splitlines() if line.startswith("| ")]
    names, *rows = ([cell.strip() for cell in line] for line in lines)
    return [dict(zip(names, row)) for row in rows]


def ratio(row: Row, column: str) -> float:
    return float(row[column]) / float(row[REFERENCE])


def draw(axes: Axes, heading: str, title: str) -> None:
    cases = {f"{row['Stream']}, delay {row['Delay']}": row for row in table_under(heading) if row["Delay"].isdigit()}
    names = sorted(cases, key=lambda name: -ratio(cases[name], "Pool"))
    axes.axvline(1, color="black", linewidth=1, label=REFERENCE)
    for column, (label, marker, colour) in LEARNERS.items():
        ratios = [ratio(cases[name], column) for name in names]
        axes.plot([min(value, WIDEST) for value in ratios], names, marker, color=colour, label=label)
        for place, value in enumerate(ratios):
            if value > WIDEST:
                axes.annotate(f" {value:.0f}x", (WIDEST, place), (4, 0), textcoords="offset points", va="center")
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes.grid(axis="y", alpha=0.3)


figure = Figure(figsize=(7.5, 6.8), layout="constrained")
upper, lower = figure.subplots(2, sharex=True, height_ratios=(14, 11))
draw(upper, "Held-back streams", "Streams in time order that were held back")
draw(lower, "Tuned-on streams", "Streams in time order that ftdrl was tuned on")
lower.set(xlim=(0.4, WIDEST + 0.14), xlabel="Mean loss as a multiple of Vowpal Wabbit's. Less is better.")
figure.legend(*upper.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig(DOCS / "quality.png", dpi=110)
