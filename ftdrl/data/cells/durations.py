"""Lengths of time: written out, as in "0 days 00:25:00" or "25min", or as numbers in a stated unit."""

import re

import numpy as np
import pandas as pd

from ftdrl.data.cells.text import folded, is_missing, tidy
from ftdrl.data.table import Table

NANOSECONDS = {"milliseconds": 1e6, "seconds": 1e9, "minutes": 60e9, "hours": 3600e9, "days": 86_400e9}
_UNIT_WORDS = re.compile(r"(?<![a-z])(ms|millis|(milli)?seconds?|secs?|s|minutes?|mins?|hours?|hrs?|h|days?)(?![a-z])")


def names_a_unit(name: str) -> bool:
    return _UNIT_WORDS.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) is not None


def read_durations(table: Table, name: str) -> np.ndarray | None:
    """In nanoseconds, with NaN where one is missing. None if the column does not hold durations."""
    column = table.column(name)
    if column.dtype.kind not in "OT":
        return None
    cells = column.tolist()
    present = [cell for cell in dict.fromkeys(cells) if not is_missing(folded(cell))]
    if 2 * sum(nanoseconds_in(cell) is not None for cell in present[:50]) <= len(present[:50]):
        return None
    lengths = {cell: nanoseconds_in(cell) for cell in present}
    values = [lengths.get(cell, np.nan) for cell in cells]
    problem = "{cell} is not a length of time, as the others are. Write it like 0 days 00:25:00."
    table.refuse(np.array([value is None for value in values]), name, problem)
    return np.array(values, dtype=float)


def nanoseconds_in(cell: object) -> float | None:
    text = tidy(cell)
    # pandas takes a bare number for nanoseconds, drops a decimal comma, and reads ISO 8601's months as minutes.
    if not re.search(r"\d ?[A-Za-z]|\d:\d", text) or re.search(r"\d,\d|^-?P[^T]*[MY]|\de[-+]?\d", text):
        return None
    try:
        return float(pd.Timedelta(text).as_unit("ns").value)
    except (ValueError, OverflowError):
        return None
