"""A totals row under a table reads like any other row, and would dwarf them."""

import math
import re

import numpy as np

from ftdrl.data.cells.text import folded
from ftdrl.data.messages import quoted
from ftdrl.data.table import Table

_TOTAL = re.compile(r"((grand |sub-?)?totals?|totale|totaal|sum|summe|gesamt|average|mean):?")
# With fewer rows, the last may equal the sum of the others by chance.
_FEWEST_ROWS = 6


def refuse_totals(table: Table) -> None:
    filled = [name for name, cells in table.columns.items() if folded(cells[-1]) and cells[-1] == cells[-1]]
    if not filled:
        return
    cells = table.columns[filled[0]]
    key = folded(cells[-1])
    if _TOTAL.fullmatch(key) and all(folded(cell) != key for cell in cells[:-1]):
        raise table.fault(-1, filled[0], f"{quoted(cells[-1])} marks a totals row, not data. Remove it.")
    if len(table) >= _FEWEST_ROWS and _ends_in_sums(table, filled):
        raise table.fault(-1, filled[0], "this is a totals row, the sum of those above. Remove it.")


def _ends_in_sums(table: Table, names: list[str]) -> bool:
    sums = 0
    for name in names:
        try:
            cells = table.columns[name]
            values = cells if cells.dtype.kind == "f" else np.array([float(cell or 0) for cell in cells.tolist()])
        except (ValueError, OverflowError):
            continue
        with np.errstate(all="ignore"):
            if not math.isclose(np.nansum(values[:-1]), values[-1], rel_tol=1e-6):
                return False
        sums += np.fmax.reduce(np.abs(values[:-1])) < abs(values[-1])
    return sums > 1
